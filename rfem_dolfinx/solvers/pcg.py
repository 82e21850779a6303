"""Conjugate gradients on the distributed system, with the basis as a coarse space."""

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels import dense_cholesky, ssor_cg, tall_skinny
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.solvers.stopping import Monitor, ratio
from rfem_dolfinx.solvers.whole_system import condition_of_mesh

# The over-relaxation of the sweeps, and the weight of the coarse solve beside them: the pair that
# took the fewest steps on solids.
_RELAXATION = 1.3
_COARSE_WEIGHT = 0.6
# A tolerance this far above what rounding may do can bear a first residual from the stored matrix.
_ROUNDING_MARGIN = 10.0


class Krylov:
    """The work arrays of the iteration. Each has a row for each dof and a column for each lane.

    Float32 fits twice the fields in a register, and so halves the time. The solution and the
    first residual are in float64, so that rounding spoils only a share of the correction.

    Attributes:
        solution: The solutions less the offset, after `run`.
        iterations: How many the latest run took.
    """

    def __init__(self, system: FullSystem, basis: np.ndarray, lanes: int, dtype: type) -> None:
        """Allocate. ``basis`` is float32, and may have no columns."""
        self._system, self._basis, self._width = system, np.ascontiguousarray(basis), (0,) * lanes
        size, self._rounding = len(system.free), float(np.finfo(dtype).epsneg)
        self._values = aligned(system.stencil.length, lanes, dtype)
        # Several to an allocation, which is then large enough to be given huge pages.
        self.solution, self._first = aligned(2 * size, lanes).reshape(2, size, lanes)
        work = aligned(5 * size, lanes, dtype).reshape(5, size, lanes)
        self._residual, self._inverse, self._z, self._product, self._direction = work
        self._scaled, self._coarse = aligned(2 * size, lanes, np.float32).reshape(2, size, lanes)
        self.iterations = 0

    def run(
        self,
        weights: list[np.ndarray],
        loads: np.ndarray,
        guesses: np.ndarray,
        offset: np.ndarray,
        systems: np.ndarray | None,
        safety_factor: np.ndarray,
        rtol: float,
        budget: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate on ``A (u - offset) = load``.

        Args:
            weights: The fields' weights.
            loads: The unassembled loads: a row for each lane, or one for all.
            guesses: The first guesses, a row for each lane.
            offset: The constant that is taken out of the solutions.
            systems: The sketched systems, if there is a basis.
            safety_factor: By how much each lane must undercut ``rtol``, for hidden errors.
            rtol: The tolerance.
            budget: The most iterations worth taking.

        Returns:
            Which lanes have converged, and which of those are free enough of rounding.
        """
        system, width, ranks = self._system, self._width, self._system.ranks
        direction, product, lanes = self._direction, self._product, len(self._width)
        factor = (
            None if systems is None else dense_cholesky.factorise(systems, self._basis.shape[1])
        )
        condition = safety_factor * condition_of_mesh(system)
        careful = rtol < _ROUNDING_MARGIN * self._rounding * condition.max()
        unit, spoiled = self._prepare(weights, loads, guesses, offset, careful)
        alpha, before = np.zeros((2, lanes))
        monitor = Monitor(rtol, safety_factor, budget)
        while True:
            rho, scale = self._precondition(alpha, factor)
            ssor_cg.turn(product, self._coarse, scale, ratio(rho, before), direction, width)
            system.update_ghosts(direction)
            system.centre(direction)
            curvature, diagonal = ranks.sum(
                system.stencil.multiply_both(self._values, direction, product)
            )
            system.add_to_owners(product)
            alpha = ratio(rho, curvature)
            squares = ssor_cg.advance(
                alpha * unit, direction, self.solution, offset, system.mass, width
            )
            moved, solved = np.sqrt(ranks.sum(squares))
            if monitor.stops(moved, solved, rho, curvature, diagonal):
                break
            before = rho
        self.iterations = monitor.count
        return monitor.done, monitor.done & monitor.is_clean(self._rounding, condition, spoiled)

    def _prepare(
        self,
        weights: list[np.ndarray],
        loads: np.ndarray,
        guesses: np.ndarray,
        offset: np.ndarray,
        careful: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Assemble the matrices and the first residuals.

        Returns:
            Each residual's unit, and the share of the solution that its rounding may spoil.
        """
        system, stencil, first = self._system, self._system.stencil, self._first
        stencil.assemble(weights, self._values)
        self._inverse[:] = self._values[len(stencil.columns) :]
        system.add_to_owners(self._inverse)
        ssor_cg.to_lanes(guesses, offset, self.solution, self._width)
        spoiled = np.zeros(len(self._width))
        if self._values.dtype == np.float64:
            stencil.multiply(self._values, self.solution, first)
        elif careful:
            stencil.multiply_by_cells(weights, self.solution, first)
        else:
            energy, diagonal = system.ranks.sum(
                stencil.multiply_both(self._values, self.solution, first)
            )
            spoiled = self._rounding * ratio(diagonal, np.abs(energy))
        np.subtract(loads.T, first, out=first)
        system.assembled(first)
        unit = np.sqrt(system.ranks.sum(np.einsum("il,il->l", first, first)))
        shrink = ratio(np.ones_like(unit), unit)
        ssor_cg.begin(
            first, shrink, system.active, _RELAXATION, self._residual, self._inverse, self._width
        )
        self._direction[:] = self._product[:] = 0.0
        return unit, spoiled

    def _precondition(
        self, alpha: np.ndarray, factor: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update the residual, and apply the smoother and the coarse solve to it.

        Returns:
            The residual's squared norm in the preconditioner, and the scale of the coarse part.
        """
        system, width, residual = self._system, self._width, self._residual
        matrix = system.stencil.starts, system.stencil.columns, self._values, self._inverse
        arrays = system.active, alpha.astype(residual.dtype), self._product, residual, self._z
        size = system.ranks.sum(ssor_cg.forward(*matrix, *arrays, width))
        scale = np.sqrt(size)  # Keeps the residual in the range of float32, whatever its units.
        shrink = ratio(np.ones_like(scale), scale)
        ssor_cg.backward(*matrix, self._product, residual, shrink, self._scaled, width)
        if factor is not None:
            projected = system.ranks.sum(tall_skinny.restrict(self._basis, self._scaled))
            solved = _COARSE_WEIGHT * dense_cholesky.substitute(factor, projected)
            tall_skinny.prolong(self._basis, solved, self._coarse)
            size = size * (1.0 + (projected * solved).sum(axis=0))
        return size, scale
