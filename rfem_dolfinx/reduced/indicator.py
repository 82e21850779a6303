"""The error indicator: what a reduced solution tells of its own error, at no cost in the mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.reduced.sketches.region_means import LEVELS, UNRESOLVED
from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace
from rfem_dolfinx.reduced.transport import ProjectedTransport

# The differences that make two fields unlike, in the features of `RegionMeans.summarise`,
_UNLIKE = np.array([1.5, 1.5, 0.5, 1.0, 1.0, 0.3, 1.5])
# and in the indicator's logarithm.
_UNLIKE_INDICATOR = 1.0
# The same for the logarithm of a Péclet number, or for the number itself if it is below 1.
_UNLIKE_PECLET = 0.5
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


@dataclass(frozen=True)
class Indicator:
    """The sum of two estimates. Audits find the ratio of the error itself to that sum.

    - The basis is in order of importance. The Galerkin correction by its second half is about the
      error of the first half alone.
    - Within a region, the solution should bend around the field's variation, and cannot. To first
      order that error is the relative variance there, times the solution's local slope, which
      grows as the region softens.

    Attributes:
        subspace: The lift and the basis. All else is the same on every rank.
        gram: The mass matrix of the basis, the lift less the offset, and the constants.
        offset: The sketch's offset in each component.
        ends: Shape ``(2, components)``: the least and the greatest fixed Dirichlet value.
        holds: Shape ``(components, places)``: which of the subspace's places give the others.
        level_is_free: Whether a multiple of a field has the same relative error.
        transport: The solver's, if it has one.
    """

    subspace: Subspace
    gram: np.ndarray
    offset: np.ndarray
    ends: np.ndarray
    holds: np.ndarray
    level_is_free: bool
    transport: ProjectedTransport | None = None

    @classmethod
    def of(cls, system: FullSystem, solver: ReducedSolver, level_is_free: bool) -> "Indicator":
        """Return the indicator of a system's sketch. Collective."""
        subspace = solver.subspace
        ranks, gram = system.ranks, np.zeros((subspace.width + 1 + system.block,) * 2)
        for first in range(0, len(system.free), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            offset = system.offset[part]
            ones = np.eye(system.block)[(first + np.arange(len(offset))) % system.block]
            rows = np.column_stack([subspace.basis[part], subspace.lift[part] - offset, ones])
            gram += rows.T @ (system.mass[part, None] * rows)
        offset = ranks.max(system.offset.reshape(-1, system.block).max(axis=0, initial=-np.inf))
        dofs, places = system.lifted or (system.held[:0], system.held[:0])
        ends = system.ranges(system.boundary[None, None], np.setdiff1d(system.held, dofs))[:, 0, 0]
        holds = np.array(
            [np.isin(subspace.places, places[dofs % system.block == k]) for k in range(len(offset))]
        )
        holds = np.any(ranks.gather(holds), axis=0)
        return cls(subspace, ranks.sum(gram), offset, ends, holds, level_is_free, solver.transport)

    def __call__(self, block: Block, found: ReducedSolution) -> Indicated:
        """Return the indicators of a block's reduced solutions."""
        features, shifts = np.ascontiguousarray(found.sketched.features), self._fixed_shifts
        if places := self.subspace.places:
            values = block.constants(places)[:, None]
            low = np.minimum(self.ends[0], np.where(self.holds, values, np.inf).min(axis=2))
            high = np.maximum(self.ends[1], np.where(self.holds, values, -np.inf).max(axis=2))
            shifts = self._shifts(low, high)
        size, arrays = self.subspace.size, (found.coordinates, self.gram, self.offset, shifts)
        errors, sizes, features = _indicate(*arrays, (size + 1) // 2, size, features, self._unlike)
        if self.transport is not None:
            numbers = self.transport.peclet_numbers(block)
            features = np.hstack([features, np.arcsinh(numbers) / _UNLIKE_PECLET])
        return Indicated(errors, sizes, features)

    @cached_property
    def _unlike(self) -> np.ndarray:
        unlike = _UNLIKE.copy()
        if self.level_is_free:
            unlike[LEVELS] = _UNLIKE_FREE_LEVEL
        return unlike

    @cached_property
    def _fixed_shifts(self) -> np.ndarray:
        return self._shifts(*self.ends[:, None])

    def _shifts(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return `Layout.offsets` less the sketch's own, or NaN where that is the mean."""
        with np.errstate(invalid="ignore"):
            return np.asarray((low + high) / 2 - self.offset)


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
