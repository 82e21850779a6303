"""Products of the basis with a few columns: the coarse solve's way down, and back up.

All arrays are C-contiguous, and those with a row for each dof are float32. BLAS would repack the
basis at each call, which takes as long as the product.
"""

from typing import Any

import numpy as np

from rfem_dolfinx.kernels.simd import Width, kernel, load, prefetch, splat, store

# This many rows of the basis stay in the first-level cache, and are summed in float32.
_SLAB = 64


def restrict(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``basis.T @ columns``, in float64."""
    if columns.shape[1] == 1:
        return np.asarray(basis.T @ columns, dtype=np.float64)
    totals = np.zeros((basis.shape[1] + 3, columns.shape[1]))
    _restrict(basis, columns, totals, (0,) * columns.shape[1])
    return totals[:-3]


def prolong(basis: np.ndarray, coordinates: np.ndarray, out: np.ndarray) -> None:
    """Set ``out = basis @ coordinates``."""
    coordinates = coordinates.astype(np.float32, order="C")
    if out.shape[1] == 1:
        np.matmul(basis, coordinates, out=out)
    else:
        _prolong(basis, coordinates, out, (0,) * out.shape[1])


@kernel
def _four_sums(
    basis: np.ndarray, starts: Any, stride: int, ahead: int, rows: np.ndarray, width: Width
) -> Any:
    """Return the sum of ``basis.flat[start + k * stride] * rows[k]``, for each of four starts."""
    a = b = c = d = splat(np.float32(0.0), width)
    for k in range(len(rows)):
        prefetch(basis, ahead + 4 * k)
        row = load(rows, k * len(width), width)
        a += row * basis.flat[np.uint64(starts[0] + k * stride)]
        b += row * basis.flat[np.uint64(starts[1] + k * stride)]
        c += row * basis.flat[np.uint64(starts[2] + k * stride)]
        d += row * basis.flat[np.uint64(starts[3] + k * stride)]
    return a, b, c, d


@kernel
def _four(first: int, count: int, step: int, base: int) -> tuple[int, int, int, int]:
    """Return four offsets in a row. The last one repeats where they run out."""
    at, last = base + first * step, base + (count - 1) * step
    return at, min(at + step, last), min(at + 2 * step, last), min(at + 3 * step, last)


@kernel
def _restrict(basis: np.ndarray, columns: np.ndarray, totals: np.ndarray, width: Width) -> None:
    (dofs, size), lanes = basis.shape, len(width)
    for first in range(0, dofs, _SLAB):
        slab = columns[first : first + _SLAB]
        for j in range(0, size, 4):
            starts, ahead = _four(j, size, 1, first * size), (first + _SLAB) * size + j * _SLAB
            for i, part in enumerate(_four_sums(basis, starts, size, ahead, slab, width)):
                store(totals, (j + i) * lanes, load(totals, (j + i) * lanes, width) + part)


@kernel
def _prolong(basis: np.ndarray, coordinates: np.ndarray, out: np.ndarray, width: Width) -> None:
    (dofs, size), lanes = basis.shape, len(width)
    for dof in range(0, dofs, 4):
        starts, ahead = _four(dof, dofs, size, 0), (dof + 12) * size
        for i, part in enumerate(_four_sums(basis, starts, 1, ahead, coordinates, width)):
            store(out, min(dof + i, dofs - 1) * lanes, part)
