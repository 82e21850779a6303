"""What kind of matrices a term has: symmetric, definite, or a multiple of another term's."""

import numpy as np

from rfem_dolfinx.kernels.simd import bare_kernel, kernel
from rfem_dolfinx.parallel.comm import Ranks

# Differences below this share of a cell's largest entry are rounding.
ROUNDING = 1e-10
# A tensor is a multiple of another if it misses that by under this share of its largest entry.
_PARALLEL = 1e-13


def pack_symmetric(matrices: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the packed symmetric parts of cell matrices, and whether any has another part."""
    cells, nd, _ = matrices.shape
    packed = np.empty((cells, nd * (nd + 1) // 2))
    return packed, _pack(matrices, packed)


@bare_kernel
def _pack(matrices: np.ndarray, packed: np.ndarray) -> bool:
    cells, nd, _ = matrices.shape
    skew = False
    for cell in range(cells):
        largest, gap, k = 0.0, 0.0, 0
        for i in range(nd):
            for j in range(i + 1):
                below, above = matrices[cell, i, j], matrices[cell, j, i]
                packed[cell, k] = 0.5 * (below + above)
                largest, gap = max(largest, abs(below)), max(gap, abs(below - above))
                k += 1
        skew |= gap > ROUNDING * largest
    return skew


def survey(packed: np.ndarray, nd: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Examine packed cell matrices.

    Returns:
        Each cell's largest entry, and the number of cells that are not positive semidefinite, not
        negative semidefinite, and not zero on constants.
    """
    largest, counts = np.zeros(len(packed)), np.zeros(3, np.int64)
    _survey(packed, block, np.empty((nd, nd)), largest, counts)
    return largest, counts


@bare_kernel
def _survey(
    packed: np.ndarray, block: int, work: np.ndarray, largest: np.ndarray, counts: np.ndarray
) -> None:
    nd = len(work)
    for cell in range(len(packed)):
        for k in range(packed.shape[1]):
            largest[cell] = max(largest[cell], abs(packed[cell, k]))
        if largest[cell] == 0.0:
            continue
        for side in range(2):
            scale, definite = (1 - 2 * side) / largest[cell], True
            for i in range(nd):
                for j in range(i + 1):
                    entry = scale * packed[cell, i * (i + 1) // 2 + j] + (i == j) * ROUNDING * nd
                    for k in range(j):
                        entry -= work[i, k] * work[j, k] * work[k, k]
                    work[i, j] = entry if j < i else 1.0 / entry
                if not work[i, i] > 0.0:
                    definite = False
                    break
            counts[side] += not definite
        worst = 0.0
        for i in range(nd):
            for component in range(block):
                total = 0.0
                for j in range(component, nd, block):
                    total += packed[cell, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]
                worst = max(worst, abs(total))
        counts[2] += worst > 1e-13 * nd * largest[cell]


def multiple(first: np.ndarray, second: np.ndarray, ranks: Ranks) -> float | None:
    """Return c if ``second`` is c times ``first`` in every cell, else None."""
    scale = float(ranks.max(np.abs(first[:64]).max(initial=0.0)))
    rows = slice(0, 64) if scale else slice(None)  # A few cells settle most cases.
    scale = scale or float(ranks.max(np.abs(first).max(initial=0.0)))
    unit = first[rows] / scale
    factor = float(ranks.sum(np.vdot(unit, second[rows])) / ranks.sum(np.vdot(unit, unit)) / scale)
    for part in (rows, slice(None)):
        gap = np.abs(second[part] - factor * first[part]).max(axis=1, initial=0.0)
        if ranks.any((gap > _PARALLEL * np.abs(second[part]).max(axis=1, initial=0.0)).any()):
            return None
    return float(f"{factor:.14g}") if factor else None


@kernel
def cell_ratios(base: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return, for each cell, the c for which ``other`` is c times ``base``, or NaN if none.

    Where ``base`` is zero and ``other`` is not, it is infinite.
    """
    ratios = np.zeros(len(base))
    for cell in range(len(base)):
        pivot, largest = 0, 0.0
        for k in range(base.shape[1]):
            if abs(base[cell, k]) > abs(base[cell, pivot]):
                pivot = k
            largest = max(largest, abs(other[cell, k]))
        if base[cell, pivot] == 0.0:
            ratios[cell] = np.inf if largest else 0.0
            continue
        ratio = other[cell, pivot] / base[cell, pivot]
        ratios[cell] = ratio
        for k in range(base.shape[1]):
            if abs(other[cell, k] - ratio * base[cell, k]) > _PARALLEL * largest:
                ratios[cell] = np.nan
    return ratios
