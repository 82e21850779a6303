"""The entries of a matrix that cells couple."""

import numpy as np

from rfem_dolfinx.kernels import native


def cell_pattern(dofs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a `Pattern`'s starts and unsorted columns, and the slot of each cell's entries."""
    cells, nd = dofs.shape
    slots = np.empty((cells, nd * (nd + 1) // 2), np.int32)
    starts, columns = np.zeros(size + 1, np.int64), np.empty(slots.size, np.int32)
    work = np.zeros_like(starts), np.full(size, -1, np.int32), np.empty(dofs.size, np.int32)
    given = cells, nd, size, np.ascontiguousarray(dofs, np.int32)
    native.call(native.library("cell_pattern").fill_pattern, *given, starts, columns, slots, *work)
    return starts, columns[: starts[-1]].copy(), slots
