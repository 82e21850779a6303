"""Conjugate gradients on one block of systems, one to a lane.

The curvature follows from the cycle's own sums, as in Chronopoulos and Gear, J. Comput. Appl. Math.
25 (1989), so that the product with the matrix can wait for the next sweep.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.kernels.multigrid import record
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg.aggregation import Grid
from rfem_dolfinx.linalg.hierarchy import Hierarchy
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.protocol import Norm
from rfem_dolfinx.linalg.stopping import GaussRadau
from rfem_dolfinx.linalg.v_cycle import VCycle

# A new start, from the true residual, is made only if the last has cut the error by this factor.
_PROGRESS = 0.5
# The chance that a random load hides some eigenvector from `lowest_eigenvalue` is about this.
_CHANCE = 1e-2


@dataclass(frozen=True)
class Aim:
    """What to iterate for: a relative error in a norm, within a budget of steps."""

    rtol: float
    norm: Norm
    budget: int


class ConjugateGradients:
    """The work arrays of one thread. On a distributed layout, every method is collective.

    Attributes:
        numbers: Its own room for a block's matrices.
        steps: How many it has taken in all.
    """

    # Its vectors, and those of the cycle on all grids.
    VECTORS = 10

    def __init__(
        self, grids: list[Grid], layout: Layout, width: int, lanes: int, dtype: type
    ) -> None:
        """Allocate for ``lanes`` systems, with one matrix or with as many."""
        self._grid, self._layout, size = grids[0], layout, grids[0].pattern.size
        self.numbers = Hierarchy(grids, layout, width, dtype)
        self._cycle = VCycle(grids, layout, lanes, dtype)
        self._run = self.numbers.kernels("conjugate_gradients", lanes)
        self._sweeps = self.numbers.kernels("cycle", lanes)
        work = aligned(4 * size, lanes, dtype).reshape(4, size, lanes)
        self._guess, self._force, self._direction, self._correction = work
        self._lengths, self._rounding = aligned(2, lanes, dtype), float(np.finfo(dtype).epsneg)
        self._null = None
        if layout.null is not None:
            weighted = layout.null.vectors.T * self._grid.mass
            gram = layout.ranks.sum(weighted @ layout.null.vectors)
            self._null = np.linalg.solve(np.linalg.cholesky(gram), weighted).astype(dtype)
        self.steps = 0

    def solve(
        self,
        numbers: Hierarchy,
        lowest: np.ndarray,
        loads: list[np.ndarray],
        solutions: list[np.ndarray],
        aim: Aim,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve a solution for each lane.

        Args:
            numbers: The matrices.
            lowest: For each lane, a lower estimate of the preconditioned matrix's eigenvalues, or
                NaN if the lane is to be left alone.
            loads: A row for each lane.
            solutions: The same.
            aim: When to stop.

        Returns:
            A bound on each lane's relative error, and whether it has run out of steps.
        """
        errors, spent = np.full(len(lowest), np.inf), np.zeros(len(lowest), dtype=bool)
        wanted, first = lowest > 0, True
        while wanted.any():
            units, sums = self._start(numbers, loads, solutions)
            rule = GaussRadau(lowest)
            found, spent_now = self._iterate(numbers, rule, sums, wanted, aim)
            self._finish(solutions, units, wanted & ~np.isnan(found))
            again = (found < _PROGRESS * errors) | (first & ~np.isnan(found))
            errors, spent = np.where(wanted, found, errors), spent | spent_now
            wanted, lowest, first = wanted & again & ~spent & (found > aim.rtol), rule.node, False
        return np.where(np.isnan(errors), np.inf, errors), spent

    def lowest_eigenvalue(self, budget: int) -> float:
        """Return that of the first of `numbers`, preconditioned, or NaN if it takes too many steps.

        White noise has about an equal share of each eigenvector. Once its residual is far below
        that share, the steps have met them all.
        """
        layout, numbers, pattern = self._layout, self.numbers, self._grid.pattern
        noise = np.random.default_rng(layout.ranks.rank).standard_normal(pattern.size)
        load = noise * np.sqrt(np.abs(numbers.values[0][pattern.diagonal, 0]))
        lanes = self._guess.shape[1]
        self._start(numbers, [load] * lanes, [np.zeros(pattern.size)] * lanes)
        rule, first = GaussRadau(np.zeros(lanes)), None
        for _, (alpha, beta, rho, _, _) in zip(range(budget), self._steps(numbers, False)):
            first = rho[0] if first is None else first
            if rho[0] <= first * _CHANCE**2 / max(layout.unknowns, 1):
                return rule.lowest_ritz_value() if first > 0 else 1.0
            if not alpha[0] > 0:
                break
            rule.step(alpha, beta, rho)
        return np.nan

    def _start(
        self, numbers: Hierarchy, loads: list[np.ndarray], solutions: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the guesses' residuals. Return each lane's unit, and the totals of ``residual``."""
        layout, run, pattern, right = self._layout, self._run, self._grid.pattern, self._cycle.right
        rows, peaks = (record(*solutions), record(*loads)), np.empty((2, len(loads)))
        for each, peak in zip(rows, peaks):
            run.peaks(pattern.size, each, peak)
        peaks = layout.ranks.max(np.where(np.isnan(peaks), np.inf, peaks))
        # A power of two, so that scaling rounds nothing.
        units = np.ldexp(1.0, np.frexp(np.maximum(peaks[0], peaks[1] * numbers.softest))[1])
        for each, out in zip(rows, (self._guess, right)):
            run.to_lanes(pattern.size, each, 1 / units, out)
        layout.update_ghosts(self._guess)
        values, sums = numbers.values[0], np.empty((3, len(loads)))
        known = (
            pattern.row_sums is not None,
            values[pattern.sums] if pattern.row_sums == "stored" else None,
        )
        run.residual(self._grid.record, values, *known, self._guess, self._force, right, sums)
        if layout.ranks.size > 1 or layout.null is not None:
            layout.assembled(right)
        self._direction[:] = self._correction[:] = self._cycle.product[:] = 0.0
        return units, layout.ranks.sum(sums)

    def _steps(self, numbers: Hierarchy, in_energy: bool) -> Iterator[tuple[np.ndarray, ...]]:
        """Take steps, and after each yield alpha, beta, rho, ``z D z``, and ``advance``'s total."""
        cycle, lengths, total = self._cycle, None, np.empty(self._guess.shape[1])
        vectors = self._direction, self._correction, self._guess, self._force if in_energy else None
        before = curvature = floor = np.zeros(len(total))
        moving = np.ones(len(total), dtype=bool)
        while True:
            rho, energy, diagonal = cycle.apply(self._sweeps, numbers, lengths)
            if lengths is None:
                floor, before = self._rounding**2 * rho, np.full(len(total), np.inf)
            beta = rho / before
            curvature = energy - beta * beta * curvature
            # A lane that is down to rounding stands still, while it waits for the others.
            moving = moving & (rho > floor) & (curvature > 0)
            alpha, beta = np.where(moving, (rho / curvature, beta), 0.0)
            lengths, before = self._lengths, rho
            lengths[:] = alpha, beta
            self._run.advance(self._grid.record, cycle.z, lengths, *vectors, total)
            self.steps += 1
            yield alpha, beta, rho, diagonal, self._layout.ranks.sum(total)

    def _iterate(
        self, numbers: Hierarchy, rule: GaussRadau, sums: np.ndarray, wanted: np.ndarray, aim: Aim
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate until each lane meets the aim, rounding or the budget. Return as `solve` does.

        The error is NaN where the iteration has broken down.
        """
        energy, gross, level = sums
        in_energy, rounding = aim.norm == "energy", self._rounding
        energy = energy - rounding * (np.abs(energy) + np.sqrt(gross * level))
        gained = direction = travelled = np.zeros(len(wanted))
        spent = np.zeros(len(wanted), dtype=bool)
        for count, (alpha, beta, rho, diagonal, total) in enumerate(
            self._steps(numbers, in_energy)
        ):
            bound = np.where(alpha > 0, rule.step(alpha, beta, rho), np.abs(rho) / rule.node)
            gap, gained = np.sqrt(bound), gained + alpha * rho
            direction = np.sqrt(np.abs(diagonal)) + beta * direction
            travelled = travelled + alpha * direction
            # A rounded entry exerts a force in proportion to what it multiplies: the guess's
            # differences, and the whole of each step. The guess itself is rounded too.
            reach = np.sqrt(numbers.condition / rule.node)
            noise = rounding * (reach * (np.sqrt(gross) + travelled) + np.sqrt(level))
            if in_energy:
                square = energy + 2 * total + gained
            else:
                square = (total - self._null_part()) * rule.node / numbers.compliance
            error = gap + noise
            error = np.where(error == 0, 0.0, error / np.fmax(np.sqrt(square) - error, 0.0))
            waiting = wanted & ~spent & (error > aim.rtol) & (gap > noise) & (alpha > 0)
            if count == 0:
                first = rho
            if 4 * count >= aim.budget:
                # It is given up if twice the rate so far would not do.
                hope = gap * (rho / first) ** (aim.budget / count - 1) <= aim.rtol * np.sqrt(square)
                spent |= waiting & (~hope | (count >= aim.budget))
                waiting &= ~spent
            if not waiting.any():
                break
        return np.where(np.isfinite(total + rho), error, np.nan), spent

    def _null_part(self) -> np.ndarray | float:
        """Return the squared L2 norm of the solution's part in the null space."""
        if self._null is None:
            return 0.0
        parts = (self._null @ self._guess).astype(float) + self._null @ self._correction
        return np.asarray(np.square(self._layout.ranks.sum(parts)).sum(axis=0))

    def _finish(self, solutions: list[np.ndarray], units: np.ndarray, kept: np.ndarray) -> None:
        """Write the lanes that are ``kept`` into their rows."""
        rows = record(*(row if keep else 0 for row, keep in zip(solutions, kept)))
        vectors = self._guess, self._correction
        self._run.from_lanes(len(self._guess), self._grid.unknown, *vectors, units, rows)
        for lane in np.flatnonzero(kept) if self._null is not None else ():
            self._layout.centre(solutions[lane][:, None])
