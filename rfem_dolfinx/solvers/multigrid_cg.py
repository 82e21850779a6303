"""Conjugate gradients with a V-cycle, on one block of systems of a `WholeSystem`.

The curvature follows from the cycle's own sums, as in Chronopoulos and Gear, J. Comput. Appl. Math.
25 (1989), so that the product with the matrix can wait for the next sweep.
"""

import numpy as np

from rfem_dolfinx.kernels import lanes as io
from rfem_dolfinx.kernels.differences import subtract_product
from rfem_dolfinx.kernels.gauss_seidel import advance
from rfem_dolfinx.kernels.simd import Width, aligned, read_only
from rfem_dolfinx.solvers.aggregation import Grid
from rfem_dolfinx.solvers.protocol import Systems
from rfem_dolfinx.solvers.stopping import Monitor, ratio
from rfem_dolfinx.solvers.v_cycle import VCycle
from rfem_dolfinx.solvers.whole_system import WholeSystem

# Beyond this, or its inverse, on the diagonal, the products of an iteration may escape float32.
_SINGLE_RANGE = 1e20
# How often to start, each time from a residual in float64, before rounding is held to have won.
_MOST_STARTS = 3


class MultigridCG:
    """The work arrays of one thread."""

    def __init__(
        self, system: WholeSystem, grids: list[Grid], matrices: int, lanes: int, dtype: type
    ) -> None:
        """Allocate for ``lanes`` systems, of one field or of as many."""
        self._system, self._dtype = system, dtype
        self._width, self._wide = (0,) * matrices, (0,) * lanes
        self._rounding = float(np.finfo(dtype).epsneg)
        self._cycle = VCycle(grids, system.cells, matrices, lanes, dtype)
        size = len(system.free)
        self._state, self._residual = aligned(2 * size, lanes).reshape(2, size, lanes)
        self._work = aligned(4 * size, lanes, dtype).reshape(4, size, lanes)
        self._held = np.flatnonzero(~system.unknown)
        self._in_range = np.ones(matrices, dtype=bool)

    def set_up(self, weights: list[np.ndarray], fields: list[int]) -> None:
        """Assemble a matrix for each of some fields."""
        self._cycle.set_up(weights, fields)
        if self._dtype is np.float32:
            peaks = np.empty(len(fields))
            io.peak(self._cycle.top.inverse, 0, peaks, self._width)
            self._in_range = (peaks < _SINGLE_RANGE) & (peaks > 1 / _SINGLE_RANGE)

    def solve(
        self, systems: Systems, pairs: np.ndarray, safety: np.ndarray, rtol: float, budget: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve a solution for each lane. ``pairs`` are numbered ``field * loads + load``.

        Returns:
            Which have reached ``rtol``, and which others might in a higher precision.
        """
        size = len(self._state)
        targets = tuple((pairs * size).tolist())
        sources = tuple((pairs * size % systems.loads.size).tolist())
        condition = safety * self._system.spread
        for _ in range(_MOST_STARTS):
            unit, cancellation = self._start(systems, sources, targets)
            monitor = Monitor(rtol, safety, budget)
            self._iterate(monitor, unit)
            self._finish(systems, targets, np.where(monitor.lost | ~self._in_range, 0.0, unit))
            # The entries' own rounding counts as much as they cancel, and no new start mends it.
            floor = self._rounding * cancellation
            done = monitor.done & self._in_range & (floor <= 0.5 * rtol)
            clean = done & monitor.is_clean(self._rounding, condition, 0.0)
            if (clean == done).all():
                break
        return clean, ~clean & (monitor.done | monitor.lost | ~self._in_range)

    def _start(
        self, systems: Systems, sources: Width, targets: Width
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the first residuals. Return their units, and how much the energies cancel."""
        system, top = self._system, self._cycle.top
        state, residual = self._state, self._residual
        io.to_lanes(read_only(systems.solutions), targets, state, 0)
        io.to_lanes(read_only(systems.loads), sources, residual, 0)
        row_sums = top.values[len(system.columns) + len(state) :]
        # Differences alone do not see the offset.
        shifted = state - systems.offset[:, None] if len(row_sums) else state
        energies = np.empty((2, len(targets)))
        matrix = system.starts, system.columns, top.values, row_sums
        shapes = (0,) * system.block, self._width, self._wide
        subtract_product(*matrix, shifted, residual, energies, *shapes)
        if system.mean is not None:
            residual -= np.outer(system.mean, residual.sum(axis=0))
        residual[self._held] = 0.0
        unit = np.empty(len(targets))
        io.peak(residual, 0, unit, self._wide)
        shrink = ratio(np.ones(len(unit)), unit)
        io.scale(residual, shrink, top.right, self._wide)
        io.scale(state, shrink, self._work[0], self._wide)
        self._work[1:] = 0.0
        return unit, ratio(energies[1], np.abs(energies[0]))

    def _iterate(self, monitor: Monitor, unit: np.ndarray) -> None:
        system, cycle = self._system, self._cycle
        guess, product, direction, correction = self._work
        steps: np.ndarray | None = None
        before, curvature = np.zeros((2, len(unit)))
        sums = np.empty((3, len(unit)))
        while True:
            rho, energy, diagonal = cycle.apply(product, steps)
            beta = ratio(rho, before)
            curvature = energy - beta * beta * curvature
            alpha = ratio(rho, curvature)
            steps = np.array([alpha, beta], self._dtype)
            advance(cycle.top.x, steps, direction, correction, guess, system.mass, sums, self._wide)
            length, solved, mean = sums
            if system.mean is not None:
                solved = np.maximum(solved - mean * mean, 0.0)
            moved = alpha * np.sqrt(length)
            if monitor.stops(moved, np.sqrt(solved), rho + 0.0 * unit, curvature, diagonal):
                return
            before = rho

    def _finish(self, systems: Systems, targets: Width, unit: np.ndarray) -> None:
        """Add the corrections to the solutions, but for those of unit zero."""
        system, step = self._system, self._residual
        io.scale(self._work[3], unit, step, self._wide)
        step[:, np.flatnonzero(unit == 0)] = 0.0
        if system.mean is not None:
            step -= system.mean @ step + system.mean @ (self._state - systems.offset[:, None])
        io.add_to_rows(step, self._state, systems.solutions, targets)
