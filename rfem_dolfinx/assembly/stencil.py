"""The stored map from cell weights to a matrix's values."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import sparse

from rfem_dolfinx.assembly.entries import slots_in
from rfem_dolfinx.assembly.scatter import Scatter, scatters
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of, triangle
from rfem_dolfinx.kernels.simd import clear
from rfem_dolfinx.linalg.pattern import Pattern

# An entry below this share of both its diagonal entries is a rounded zero, as across the
# hypotenuse of a right triangle.
_ROUNDED_ZERO = 4e-15


class Stencil:
    """This rank's unassembled matrix: the sum over its owned cells, on all its dofs.

    Attributes:
        pattern: Its pattern.
    """

    def __init__(self, system: FullSystem) -> None:
        """Find the pattern, and sum the fixed cell matrices. Collective."""
        self._dofs = dofs = system.terms.dofs
        every = list(zip(system.terms.matrices, system.ignores_constants))
        if system.fixed is not None:
            every.append((system.fixed, system.fixed_ignores_constants))
        kept = np.logical_or.reduce([_significant(each, dofs.shape[1]) for each, _ in every])
        # One entry of the cells at a time, to save memory.
        corners = np.ascontiguousarray(dofs.T)
        pairs = [(corners[i], corners[j]) for i, j in zip(*triangle(len(corners)))]
        below = sparse.csr_array((len(system.free),) * 2, dtype=bool)
        for (i, j), used in zip(pairs, kept.T):
            if (used := used & (i != j)).any():
                at = np.maximum(i, j)[used], np.minimum(i, j)[used]
                below += sparse.csr_array((used[used], at), below.shape)
        starts, columns = below.indptr.astype(np.int64), below.indices.astype(np.int32)
        ignores = all(each for _, each in every)
        stiffnesses = np.sum([_is_stiffness(each, dofs.shape[1]) for each, _ in every], axis=0)
        scaled = not system.ranks.any((stiffnesses > 1).any())
        sums: Literal["zero", "stored"] = "zero" if ignores else "stored"
        self.pattern = Pattern(starts, columns, system.block, sums, scaled=scaled)
        # A rounded zero is added to the diagonal of its row, where it is lost in the rounding.
        slots, self._slots = slots_in(self.pattern), np.empty(kept.shape, np.int32)
        for column, pair in zip(self._slots.T, pairs):
            column[:] = slots(*pair)
        self._entries, self._sums = self._scatters(every[: len(system.terms.matrices)])
        self._fixed = None
        if system.fixed is not None:
            self._fixed = self.values_of(system.fixed, None, system.fixed_ignores_constants)

    def fill(self, weights: list[np.ndarray], rows: Sequence[int], values: np.ndarray) -> None:
        """Do as `Matrices.fill`, given a block's weights."""
        if self._fixed is None:
            clear(values)
        else:
            values[:] = self._fixed
        for scatter in self._entries + self._sums:
            scatter.add(weights, rows, values)

    def row_sums(self, weights: list[np.ndarray]) -> np.ndarray:
        """Return the stored row sums for a block's weights, in one row if they are all alike."""
        sums = self.pattern.sums
        fixed = (
            np.zeros((1, sums.stop - sums.start)) if self._fixed is None else self._fixed[sums].T
        )
        if not self._sums:
            return fixed
        result, values = np.empty((len(weights[0]), fixed.size)), np.empty((sums.stop, 1))
        for row in range(len(result)):
            values[sums] = fixed.T
            for scatter in self._sums:
                scatter.add(weights, [row], values)
            result[row] = values[sums, 0]
        return result

    def values_of(
        self, matrices: np.ndarray, weights: np.ndarray | None, ignores_constants: bool = True
    ) -> np.ndarray:
        """Return the values, in one column, of any packed cell matrices on this pattern."""
        values = np.zeros((self.pattern.length, 1))
        row = np.ones(len(matrices)) if weights is None else weights
        entries, sums = self._scatters([(matrices, ignores_constants)])
        for scatter in entries + sums:
            scatter.add([row[None]], [0], values)
        return values

    def _scatters(
        self, terms: list[tuple[np.ndarray, bool]]
    ) -> tuple[list[Scatter], list[Scatter]]:
        """Return the way of some terms' entries, and of the row sums that are not zero."""
        entries = scatters(self._slots, {at: matrices for at, (matrices, _) in enumerate(terms)})
        summed = {at: matrices for at, (matrices, ignores) in enumerate(terms) if not ignores}
        if not summed:
            return entries, []
        (cells, corners), block = self._dofs.shape, self.pattern.block
        i, j = triangle(corners)
        sums = np.zeros((len(i), corners, block))
        sums[np.arange(len(i)), i, j % block] = sums[np.arange(len(i)), j, i % block] = 1.0
        slots = self.pattern.sums.start + self._dofs[:, :, None] * block + np.arange(block)
        summed = {at: matrices @ sums.reshape(len(i), -1) for at, matrices in summed.items()}
        return entries, scatters(slots.reshape(cells, corners * block), summed)


def _is_stiffness(matrices: np.ndarray, corners: int) -> np.ndarray:
    """Tell which packed cell matrices are neither zero nor like a mass, which resists constants."""
    traces = matrices[:, diagonal_of(corners)].sum(axis=1)
    totals = 2 * matrices.sum(axis=1) - traces
    return np.asarray(matrices.any(axis=1) & ~((traces > 0) & (2 * totals > traces)))


def _significant(matrices: np.ndarray, corners: int) -> np.ndarray:
    """Tell which entries of packed cell matrices are more than rounded zeros."""
    own = _ROUNDED_ZERO * np.abs(matrices[:, diagonal_of(corners)])
    kept = np.empty(matrices.shape, dtype=bool)
    for entry, (i, j) in enumerate(zip(*triangle(corners))):
        kept[:, entry] = np.abs(matrices[:, entry]) > np.minimum(own[:, i], own[:, j])
    return kept
