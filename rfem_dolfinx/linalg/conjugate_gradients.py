"""Conjugate gradients on one block of systems, one to a lane.

The curvature follows from the cycle's own sums, as in Chronopoulos and Gear, J. Comput. Appl. Math.
25 (1989), so that the product with the matrix can wait for the next sweep.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from rfem_dolfinx.kernels.multigrid import addresses
from rfem_dolfinx.kernels.simd import aligned, clear
from rfem_dolfinx.linalg.aggregation import Grid
from rfem_dolfinx.linalg.hierarchy import Hierarchy
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.protocol import Norm
from rfem_dolfinx.linalg.stopping import Aim, GaussRadau, Monitor, Spectrum, Step
from rfem_dolfinx.linalg.v_cycle import VCycle

# A new start, from the true residual, is made only if the last has cut the error by this factor.
_PROGRESS = 0.5


class ConjugateGradients:
    """The work arrays of one thread. On a distributed layout, every method is collective.

    Attributes:
        numbers: Its own room for a block's matrices.
        lanes: How many systems it takes.
    """

    # Its vectors, and those of the cycle on all grids.
    VECTORS = 10

    def __init__(
        self, grids: list[Grid], layout: Layout, width: int, lanes: int, dtype: type
    ) -> None:
        """Allocate for ``lanes`` systems, with one matrix or with as many."""
        self._grid, self._layout, size = grids[0], layout, grids[0].pattern.size
        self.numbers, self.lanes = Hierarchy(grids, layout, width, dtype), lanes
        self._cycle = VCycle(grids, layout, lanes, dtype)
        self._run = self.numbers.kernels("conjugate_gradients", lanes)
        self._sweeps = self.numbers.kernels("cycle", lanes)
        work = aligned(4 * size, lanes, dtype).reshape(4, size, lanes)
        self._guess, self._force, self._direction, self._correction = work
        self._lengths, self._rounding = aligned(2, lanes, dtype), float(np.finfo(dtype).eps)
        self._null: np.ndarray | None = None
        if layout.null is not None:
            weighted = layout.null.vectors.T * self._grid.mass
            gram = layout.ranks.sum(weighted @ layout.null.vectors)
            self._null = np.linalg.solve(np.linalg.cholesky(gram), weighted).astype(dtype)

    def solve(
        self,
        numbers: Hierarchy,
        spectrum: Spectrum,
        loads: list[np.ndarray],
        solutions: list[np.ndarray],
        aim: Aim,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve a solution for each lane.

        Args:
            numbers: The matrices.
            spectrum: Their eigenvalues. It has a ``lowest`` for each lane, or NaN to leave it be.
            loads: A row for each lane.
            solutions: The same.
            aim: When to stop.

        Returns:
            A bound on each lane's relative error, and whether it has run out of steps.
        """
        rule, wanted, first = GaussRadau(spectrum.lowest), spectrum.lowest > 0, True
        errors, spent = np.full(len(wanted), np.inf), np.zeros(len(wanted), dtype=bool)
        while wanted.any():
            units, sums = self._start(numbers, loads, solutions)
            rule = GaussRadau(rule.node)
            monitor = Monitor(rule, spectrum, aim, self._rounding, sums)
            for step in self._steps(numbers, aim.norm):
                if monitor.stops(step, wanted):
                    break
            found = monitor.errors
            self._finish(solutions, units, wanted & ~np.isnan(found))
            again = (found < _PROGRESS * errors) | (first & ~np.isnan(found))
            errors, spent = np.where(wanted, found, errors), spent | monitor.spent
            wanted, first = wanted & again & ~spent & (found > aim.rtol), False
        return np.where(np.isnan(errors), np.inf, errors), spent

    def probe(
        self, numbers: Hierarchy, rule: GaussRadau, wanted: np.ndarray, share: float, budget: int
    ) -> np.ndarray:
        """Show a rule the low eigenvalues, and tell for which lanes the budget was enough.

        The load is white noise, which has about as much of each eigenvector. Once its squared
        residual is down to some ``share``, the steps have met all of them but that share.
        """
        pattern, first = self._grid.pattern, None
        noise = np.random.default_rng(self._layout.ranks.rank).standard_normal(pattern.size)
        loads = np.multiply(np.sqrt(numbers.values[0][pattern.diagonal].T), noise, order="C")
        rows = [loads[lane % len(loads)] for lane in range(self.lanes)]
        self._start(numbers, rows, [np.zeros(pattern.size)] * self.lanes)
        for step in islice(self._steps(numbers, "L2"), budget):
            rule.step(step.alpha, step.beta)
            first = step.rho if first is None else first
            found = step.after <= share * first
            if not (wanted & ~found & (step.alpha > 0)).any():
                break
        return np.asarray(found)

    def _start(
        self, numbers: Hierarchy, loads: list[np.ndarray], solutions: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the guesses' residuals. Return each lane's unit, and the totals of ``residual``."""
        layout, run, pattern, right = self._layout, self._run, self._grid.pattern, self._cycle.right
        rows, peaks = (addresses(solutions), addresses(loads)), np.empty((2, len(loads)))
        for each, peak in zip(rows, peaks):
            run.peaks(pattern.size, each, peak)
        peaks = layout.ranks.max(np.where(np.isnan(peaks), np.inf, peaks))
        # A power of two, so that scaling rounds nothing.
        units = np.ldexp(1.0, np.frexp(np.maximum(peaks[0], peaks[1] * numbers.softest))[1])
        for each, out in zip(rows, (self._guess, right)):
            run.to_lanes(pattern.size, each, 1 / units, out)
        layout.update_ghosts(self._guess)
        values, sums = numbers.values[0], np.empty((3, len(loads)))
        row_sums = values[pattern.sums] if pattern.row_sums == "stored" else None
        matrix = self._grid.record, values, pattern.row_sums is not None, row_sums
        run.residual(*matrix, self._guess, self._force, right, sums)
        if layout.ranks.size > 1 or layout.null is not None:
            layout.assembled(right)
        for each in (self._direction, self._correction, self._cycle.product):
            clear(each)
        return units, layout.ranks.sum(sums)

    def _steps(self, numbers: Hierarchy, norm: Norm) -> Iterator[Step]:
        """Take steps for ever. Each ends halfway through the next cycle, which gives its rho."""
        cycle, lengths, total = self._cycle, self._lengths, np.empty(self.lanes)
        force = self._force if norm == "energy" else None
        vectors = self._direction, self._correction, self._guess, force
        rho = cycle.down(self._sweeps, numbers, None)
        beta = curvature = np.zeros(self.lanes)
        floor, moving = self._rounding**2 * rho, rho > 0
        while True:
            energy, diagonal = cycle.up(self._sweeps, numbers)
            curvature = energy - beta * beta * curvature
            # A lane that is down to rounding stands still, while it waits for the others.
            moving = moving & (rho > floor) & (curvature > 0)
            lengths[:] = alpha, beta = np.where(moving, (rho / curvature, beta), 0.0)
            self._run.advance(self._grid.record, cycle.z, lengths, *vectors, total)
            size = self._layout.ranks.sum(total) - (self._null_part() if force is None else 0.0)
            after = cycle.down(self._sweeps, numbers, lengths)
            yield Step(alpha, beta, rho, diagonal, size, after)
            rho, beta = after, after / rho

    def _null_part(self) -> np.ndarray | float:
        """Return the squared L2 norm of the solution's part in the null space."""
        if self._null is None:
            return 0.0
        parts = (self._null @ self._guess).astype(float) + self._null @ self._correction
        return np.asarray(np.square(self._layout.ranks.sum(parts)).sum(axis=0))

    def _finish(self, solutions: list[np.ndarray], units: np.ndarray, kept: np.ndarray) -> None:
        """Write the lanes that are ``kept`` into their rows."""
        rows = addresses(row if keep else None for row, keep in zip(solutions, kept))
        vectors = self._guess, self._correction
        self._run.from_lanes(len(self._guess), self._grid.unknown, *vectors, units, rows)
        for lane in np.flatnonzero(kept) if self._null is not None else ():
            self._layout.centre(solutions[lane][:, None])
