"""The error indicator: what a reduced solution tells of its own error, at no cost in the mesh."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.reduced.sketches.region_means import LEVELS, UNRESOLVED
from rfem_dolfinx.reduced.solver import ReducedSolution
from rfem_dolfinx.reduced.subspace import Subspace

# The differences that make two fields unlike, in the features of `RegionMeans.summarise`,
_UNLIKE = np.array([1.5, 1.5, 0.5, 1.0, 1.0, 0.3, 1.5])
# and in the indicator's logarithm.
_UNLIKE_INDICATOR = 1.0
# Where a field's level only scales its solution, it matters only near the ends of float32's range.
_UNLIKE_FREE_LEVEL = 15.0
# The least indicator: the rounding of a basis that is kept in 16 bits, with a margin.
_FLOOR = 1e-3
_ROWS_AT_ONCE = 16384


@dataclass(frozen=True)
class Indicated:
    """The indicators of a block.

    Attributes:
        errors: Each field's indicator of its relative error, at its worst load.
        sizes: Shape ``(fields, loads)``: what the solutions' errors are measured against.
        features: A row for each field. Fields are alike if their rows are within 1 of each other.
    """

    errors: np.ndarray
    sizes: np.ndarray
    features: np.ndarray


class Indicator:
    """The sum of two estimates. Audits find the ratio of the error itself to that sum.

    - The basis is in order of importance. The Galerkin correction by its second half is about the
      error of the first half alone.
    - Within a region, the solution should bend around the field's variation, and cannot. To first
      order that error is the relative variance there, times the solution's local slope, which
      grows as the region softens.
    """

    def __init__(self, system: FullSystem, subspace: Subspace, level_is_free: bool) -> None:
        """Form the mass matrix of the basis, the lift less the offset, and the constants.

        ``level_is_free`` tells that a multiple of a field has the same relative error.
        """
        self._unlike = _UNLIKE.copy()
        if level_is_free:
            self._unlike[LEVELS] = _UNLIKE_FREE_LEVEL
        gram = np.zeros((subspace.width + 1 + system.block,) * 2)
        for first in range(0, len(system.free), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            offset = system.offset[part]
            ones = np.eye(system.block)[(first + np.arange(len(offset))) % system.block]
            rows = np.column_stack([subspace.basis[part], subspace.lift[part] - offset, ones])
            gram += rows.T @ (system.mass[part, None] * rows)
        self._gram = system.ranks.sum(gram)
        self._tail = (subspace.size + 1) // 2, subspace.size
        nodes = system.offset.reshape(-1, system.block)
        self._offset = system.ranks.max(nodes.max(axis=0, initial=-np.inf))
        # For each component, the ends of its fixed Dirichlet values, and the places of the others.
        dofs, places = system.lifted or (system.held[:0], system.held[:0])
        self._ends = system.ranges(system.boundary[None, None], np.setdiff1d(system.held, dofs))[
            :, 0
        ]
        self._places = [
            np.unique(
                np.concatenate(system.ranks.gather(np.unique(places[dofs % system.block == k])))
            )
            for k in range(system.block if system.lifted else 0)
        ]
        self._fixed_shifts = self._shifts(self._ends)

    def __call__(self, block: Block, found: ReducedSolution) -> Indicated:
        """Return the indicators of a block's reduced solutions."""
        features, shifts = np.ascontiguousarray(found.sketched.features), self._fixed_shifts
        if self._places:
            ends = self._ends.repeat(len(block), axis=1)
            for low, high, places in zip(ends[0].T, ends[1].T, self._places):
                values = block.constants(places)
                np.minimum(low, values.min(axis=1, initial=np.inf), out=low)
                np.maximum(high, values.max(axis=1, initial=-np.inf), out=high)
            shifts = self._shifts(ends)
        arrays = found.coordinates, self._gram, self._offset, shifts
        return Indicated(*_indicate(*arrays, *self._tail, features, self._unlike))

    def _shifts(self, ends: np.ndarray) -> np.ndarray:
        """Return `Layout.offsets` less the sketch's own, or NaN where that is the mean."""
        with np.errstate(invalid="ignore"):
            return np.asarray(ends.mean(axis=0) - self._offset)


@kernel
def _indicate(
    coordinates: np.ndarray,
    gram: np.ndarray,
    offset: np.ndarray,
    shifts: np.ndarray,
    start: int,
    stop: int,
    by_term: np.ndarray,
    unlike: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, loads, width = coordinates.shape
    errors, features = np.zeros(count), np.full((count, UNRESOLVED + 1), -np.inf)
    sizes = np.empty((count, loads))
    for row in range(count):
        for load in range(loads):
            r = coordinates[row, load]
            shifted, tail = gram[width, width], 0.0
            for i in range(width):
                shifted += r[i] * (
                    _dot(gram[i, :i], r) * 2 + gram[i, i] * r[i] + 2 * gram[i, width]
                )
                if start <= i < stop:
                    tail += r[i] * (_dot(gram[i, start:i], r[start:]) * 2 + gram[i, i] * r[i])
            whole = varying = shifted
            for k in range(len(offset)):
                one = gram[width + 1 + k]
                total, volume = _dot(r, one) + one[width], one[width + 1 + k]
                shift = shifts[row % len(shifts), k]
                shift = total / volume if np.isnan(shift) else shift
                whole += offset[k] * (offset[k] * volume + 2 * total)
                varying += shift * (shift * volume - 2 * total)
            sizes[row, load] = np.sqrt(min(abs(whole), abs(varying)))
            if tail > 0.0:
                errors[row] = max(errors[row], np.sqrt(tail) / max(sizes[row, load], 1e-300))
        unresolved = 0.0
        for term in range(by_term.shape[1]):
            unresolved = np.maximum(unresolved, by_term[row, term, UNRESOLVED])
            for k in range(UNRESOLVED):
                features[row, k] = max(features[row, k], by_term[row, term, k] / unlike[k])
        errors[row] += _FLOOR + unresolved
        features[row, UNRESOLVED] = np.log(errors[row]) / _UNLIKE_INDICATOR
    return errors, sizes, features


@kernel
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total
