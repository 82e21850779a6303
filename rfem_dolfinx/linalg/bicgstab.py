"""BiCGStab on one block of coercive systems, one to a lane.

A matrix is *coercive* if its symmetric part H is positive definite. An error e and its residual r
then have ``e' H e = e' r``, so the error's norm in H is at most the residual's in the inverse of H.
A V-cycle M for H gives that norm, to within the lowest eigenvalue of H against M.

The bound takes the true residual, and owes nothing to the steps. Those are van der Vorst's, SIAM J.
Sci. Stat. Comput. 13 (1992), with incomplete factors of the whole matrix, which follow a flow as a
cycle for H cannot.
"""

import numpy as np

from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg.aggregation import Grid
from rfem_dolfinx.linalg.hierarchy import Hierarchy
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.stopping import Aim, Spectrum
from rfem_dolfinx.linalg.v_cycle import VCycle

# The steps see the residual's plain norm, and not the bound's. So they aim this far inside it.
_INSIDE = 0.3
# An incomplete factorisation may lose a pivot. It is kept to this share of its diagonal entry.
_LEAST_PIVOT = 0.1
_ROUNDING = float(np.finfo(np.float64).eps)


class BiCGStab:
    """The work arrays of one thread. On a distributed layout, every method is collective.

    Attributes:
        values: Room for a block's matrices.
        steps: How many the last solve took.
    """

    # Its vectors, and those of the cycle on all grids.
    VECTORS = 16

    def __init__(
        self, grids: list[Grid], pattern: Pattern, layout: Layout, numbers: Hierarchy, lanes: int
    ) -> None:
        """Allocate. The grids, and the ``numbers`` on them, are those of the symmetric parts."""
        self._grid, self._layout, self._numbers = grids[0], layout, numbers
        self.values, self.steps = aligned(pattern.length, numbers.width), 0
        self._below, self._above = self.values[: len(pattern.columns)], self.values[pattern.above]
        self._diagonal = self.values[pattern.diagonal]
        self._pivots = aligned(pattern.size, numbers.width)
        self._cycle = VCycle(grids, layout, lanes, np.float64)
        self._run, self._sweeps = (numbers.kernels(name, lanes) for name in ("bicgstab", "cycle"))
        work = aligned(8 * pattern.size, lanes).reshape(8, pattern.size, lanes)
        self._x, self._loads, self._z, self._upper, *self._work = work
        self._pair = aligned(2, lanes)

    def factorise(self) -> None:
        """Find the incomplete factors of the `values`, which serve their transposes too."""
        self._pivots[:] = self._diagonal
        self._layout.add_to_owners(self._pivots)
        self._run.factorise(self._grid.record, self._below, self._pivots, self._above, _LEAST_PIVOT)

    def solve(
        self,
        spectrum: Spectrum,
        loads: list[np.ndarray],
        solutions: list[np.ndarray],
        aim: Aim,
        transpose: bool,
    ) -> np.ndarray:
        """Improve a solution for each lane, and return a bound on its relative error in L2.

        Args:
            spectrum: The symmetric parts' eigenvalues. A ``lowest`` of NaN leaves a lane be.
            loads: A row for each lane.
            solutions: The same.
            aim: When to stop.
            transpose: Whether to solve with the transposes.
        """
        ranks, x, right = self._layout.ranks, self._x, self._cycle.right
        sides = (self._above, self._below) if transpose else (self._below, self._above)
        units = self._start(loads, solutions)
        # What a residual's norm is multiplied by, to bound the L2 norm of its error.
        reach = np.sqrt(spectrum.compliance) / spectrum.lowest
        waiting, last, self.steps = spectrum.lowest > 0, np.full(len(units), np.inf), 0
        while True:
            self._multiply(sides, x, right, self._loads)
            residual, squares = np.sqrt(self._cycle.down(self._sweeps, self._numbers, None)), x * x
            size = np.sqrt(ranks.sum(self._grid.mass @ squares))
            # No residual shows the rounding of the entries, which is a force in proportion to x.
            level = ranks.sum(np.einsum("il,il->l", squares, np.abs(self._diagonal)))
            noise = _ROUNDING * np.sqrt(spectrum.condition * level)
            error = reach * (residual + noise)
            errors = np.where(error == 0, 0.0, error / np.fmax(size - error, 0.0))
            goal = aim.rtol / (1 + aim.rtol) * size / reach - noise
            goal = np.where(size > 0, goal, aim.rtol * residual)
            waiting = waiting & (errors > aim.rtol) & (goal > 0) & (residual < last)
            if not waiting.any() or self.steps >= aim.budget:
                break
            self._iterate(sides, np.where(waiting, _INSIDE * goal / residual, np.inf), aim.budget)
            last = residual
        for lane in np.flatnonzero(errors <= aim.rtol):
            np.copyto(solutions[lane], units[lane] * x[:, lane], where=self._layout.free)
        return np.where(np.isnan(errors), np.inf, errors)

    def _start(self, loads: list[np.ndarray], solutions: list[np.ndarray]) -> np.ndarray:
        """Put the rows in the lanes, in units that keep their squares in range. Return those."""
        peaks = [[np.abs(row).max(initial=0.0) for row in rows] for rows in (solutions, loads)]
        guess, load = self._layout.ranks.max(np.nan_to_num(peaks, nan=np.inf))
        units = np.ldexp(1.0, np.frexp(np.maximum(guess, load * self._numbers.softest))[1])
        for rows, lanes in ((solutions, self._x), (loads, self._loads)):
            np.divide(np.transpose(rows), units, out=lanes)
        self._layout.update_ghosts(self._x)
        return np.asarray(units)

    def _iterate(self, sides: tuple[np.ndarray, ...], share: np.ndarray, budget: int) -> None:
        """Cut the cycle's residual to some share, in each lane, or until its steps break down."""
        x, z, right, (shadow, direction, v, t) = self._x, self._z, self._cycle.right, self._work
        shadow[:] = direction[:] = right
        rho, square = self._products(right, shadow)
        goal = square * share**2
        moving = square > goal
        while moving.any() and self.steps < budget:
            self.steps += 1
            self._precondition(sides, direction, v)
            alpha = _usable(rho / self._products(v, shadow)[0], moving)
            self._add(x, alpha, z, x)
            self._add(right, -alpha, v, right)
            self._precondition(sides, right, t)
            omega = _usable(np.divide(*self._products(t, right)), moving)
            self._add(x, omega, z, x)
            self._add(right, -omega, t, right)
            before, (rho, square) = rho, self._products(right, shadow)
            beta = _usable(rho / before * alpha / omega, moving)
            moving &= (square > goal) & (beta != 0)
            self._add(direction, -omega, v, direction)
            self._add(right, beta, direction, direction)

    def _precondition(self, sides: tuple[np.ndarray, ...], y: np.ndarray, out: np.ndarray) -> None:
        """Solve roughly for y, into z, and write the matrix's product with that."""
        factors = self._grid.record, sides[0], self._pivots, sides[1]
        self._run.substitute(*factors, y, self._z, self._upper)
        self._layout.update_ghosts(self._z)
        self._multiply(sides, self._z, out)

    def _multiply(
        self,
        sides: tuple[np.ndarray, ...],
        x: np.ndarray,
        out: np.ndarray,
        loads: np.ndarray | None = None,
    ) -> None:
        """Write the product with x, or what it leaves of some loads, on the owned free dofs."""
        self._run.multiply(self._grid.record, sides[0], self._diagonal, sides[1], x, out)
        if loads is not None:
            np.subtract(loads, out, out=out)
        self._layout.add_to_owners(out)
        out[self._layout.held] = out[self._layout.owned :] = 0.0

    def _products(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        self._run.products(len(x), x, y, self._pair)
        return np.array(self._layout.ranks.sum(self._pair))

    def _add(self, x: np.ndarray, multiple: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
        self._pair[0] = multiple
        self._run.add(len(x), x, self._pair, y, out)


def _usable(factors: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return zero in a lane that has stopped or broken down, which then stands still."""
    return np.where(moving & np.isfinite(factors), factors, 0.0)
