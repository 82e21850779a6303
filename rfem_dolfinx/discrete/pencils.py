"""How far from singular a weighted sum of a cell's matrices is, their common kernel aside."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.kernels.simd import kernel

# A pivot below this share of a cell's largest entry is rounding, and belongs to the kernel.
_KERNEL = 1e-12


@dataclass(frozen=True)
class CellPencils:
    """The coupled terms' matrices in every cell, where no one cell's can stand for all.

    Attributes:
        matrices: For each term, the packed lower triangles, with a row for each cell.
        definite: Whether each term is positive semidefinite. Those span what a sum must cover.
    """

    matrices: tuple[np.ndarray, ...]
    definite: tuple[bool, ...]

    def restricted(self, cells: np.ndarray) -> "CellPencils":
        """Return the matrices of some of the cells."""
        return replace(self, matrices=tuple(each[cells] for each in self.matrices))

    def least_pivots(self, weights: np.ndarray) -> np.ndarray:
        """Return the least pivot of each cell's sum, relative to a typical one, in weights' units.

        It is positive if the sum is definite, and infinite in a cell that has no terms.
        """
        sizes, typical = self._scales
        weights = np.where(sizes > 0, weights, 0.0)
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(weights / (np.abs(weights) * sizes).sum(axis=0))
            size = (math.isqrt(8 * typical.shape[1] + 1) - 1) // 2
            least = _least_ratios(self._sum(shares), typical, np.empty((2, size, size)))
            return np.where(sizes.any(axis=0), least * np.abs(weights).max(axis=0), np.inf)

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Each matrix's largest entry, and the mean of the definite ones, scaled by that."""
        sizes = np.array([np.abs(each).max(axis=1) for each in self.matrices])
        counted = (sizes > 0) & np.array(self.definite)[:, None]
        shares = counted / np.where(counted, sizes * counted.sum(axis=0), 1.0)
        return sizes, self._sum(shares)

    def _sum(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(sum(share[:, None] * each for share, each in zip(shares, self.matrices)))


@kernel
def least_pivots(weights: np.ndarray, pencil: np.ndarray) -> np.ndarray:
    """Return the least pivot of ``sum(weights[t, cell] * pencil[t])`` in each cell."""
    terms, size, _ = pencil.shape
    least, matrix = np.full(weights.shape[1], np.inf), np.empty((size, size))
    for cell in range(len(least)):
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for term in range(terms):
                    entry += weights[term, cell] * pencil[term, i, j]
                for k in range(j):
                    entry -= matrix[i, k] * matrix[j, k] / matrix[k, k]
                matrix[i, j] = entry
            if not matrix[i, i] >= least[cell]:
                least[cell] = matrix[i, i]
            if not least[cell] > 0:
                break
    return least


@kernel
def _least_ratios(packed: np.ndarray, typical: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Eliminate both matrices of a cell at the second's pivots, and return their least ratio."""
    size, least = work.shape[1], np.ones(len(packed))
    own, other = work[0], work[1]
    for cell in range(len(packed)):
        for i in range(size):
            for j in range(i + 1):
                own[i, j] = own[j, i] = packed[cell, i * (i + 1) // 2 + j]
                other[i, j] = other[j, i] = typical[cell, i * (i + 1) // 2 + j]
        for _ in range(size):
            k = 0
            for i in range(size):
                k = i if other[i, i] > other[k, k] else k
            if not other[k, k] > _KERNEL:
                break
            least[cell] = min(least[cell], own[k, k] / other[k, k])
            if not own[k, k] > 0:
                break
            for matrix in (own, other):
                for i in range(size):
                    factor = matrix[i, k] / matrix[k, k] if i != k else 0.0
                    for j in range(size):
                        matrix[i, j] -= factor * matrix[k, j]
                for j in range(size):
                    matrix[k, j] = matrix[j, k] = 0.0
        # What is left is on the kernel of the definite terms, which an indefinite one may not feel.
        for i in range(size):
            if own[i, i] < -math.sqrt(_KERNEL):
                least[cell] = min(least[cell], own[i, i])
            for j in range(i):
                if abs(own[i, j]) > math.sqrt(_KERNEL):
                    least[cell] = min(least[cell], -abs(own[i, j]))
    return least
