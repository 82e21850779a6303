"""The entries of a matrix that cells couple."""

import numpy as np

from rfem_dolfinx.kernels.simd import bare_kernel


def cell_pattern(dofs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a `Pattern`'s starts and unsorted columns, and the slot of each cell's entries."""
    cells, nd = dofs.shape
    slots = np.empty((cells, nd * (nd + 1) // 2), np.int32)
    starts, columns = np.zeros(size + 1, np.int64), np.empty(slots.size, np.uint32)
    work = np.zeros_like(starts), np.full(size, -1, np.int64), *np.empty((2, dofs.size), np.int32)
    _fill_pattern(dofs, starts, columns, slots, *work)
    return starts, columns[: starts[-1]].copy(), slots


@bare_kernel
def _fill_pattern(
    dofs: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    slots: np.ndarray,
    ends: np.ndarray,
    latest: np.ndarray,
    cell_at: np.ndarray,
    corner_at: np.ndarray,
) -> None:
    (cells, nd), size = dofs.shape, len(latest)
    # List the (cell, corner) pairs at each dof.
    for cell in range(cells):
        for i in range(nd):
            ends[dofs[cell, i] + 1] += 1
    for dof in range(size):
        ends[dof + 1] += ends[dof]
    for cell in range(cells):
        for i in range(nd):
            at = ends[dofs[cell, i]]
            cell_at[at], corner_at[at] = cell, i
            ends[dofs[cell, i]] += 1
    count, at = 0, 0
    for row in range(size):
        while at < ends[row]:
            cell, i = cell_at[at], corner_at[at]
            for j in range(nd):
                column, high = dofs[cell, j], max(i, j)
                if column < row:
                    if latest[column] < starts[row]:
                        latest[column], columns[count] = count, column
                        count += 1
                    slots[cell, high * (high + 1) // 2 + min(i, j)] = latest[column]
            at += 1
        starts[row + 1] = count
    for cell in range(cells):
        for i in range(nd):
            slots[cell, i * (i + 3) // 2] = count + dofs[cell, i]
