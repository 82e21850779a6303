"""The extreme eigenvalues that bound an iteration's error.

They are measured once, on the reference matrix, and then follow each matrix's own hierarchy.
"""

from dataclasses import replace

import numpy as np

from rfem_dolfinx.linalg.conjugate_gradients import ConjugateGradients
from rfem_dolfinx.linalg.hierarchy import OVERCORRECTION, Hierarchy
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.stopping import Aim, GaussRadau, Spectrum

# The chance that white noise hides some eigenvector of the reference is about this.
_CHANCE = 1e-2
# A change of anisotropy or of compressibility lowers not one eigenvalue but a share of them all.
# A probe finds them if that share is above this one.
_LEAST_SHARE = 1e-4
# The reference may take this many times the steps of a solve, since it is measured only once.
_BUDGETS = 3
# The steps of inverse iteration for the smoothest mode, and the tolerance of each.
_POWERS, _POWER_RTOL = 3, 0.2
# The quantile that stands for the worst aggregates. A few lone ones are mended by their neighbours.
_WORST = 0.9


def hidden_share(layout: Layout) -> float:
    """Return the least share of white noise that any one eigenvector is likely to have."""
    return _CHANCE**2 / max(layout.unknowns, 1)


class Reference:
    """Carries what is measured on the reference matrix over to the others. Collective.

    Attributes:
        spectrum: Its own. If it is too hard to iterate on, the lowest eigenvalue is NaN.
    """

    def __init__(
        self, solver: ConjugateGradients, pattern: Pattern, layout: Layout, budget: int
    ) -> None:
        """Measure the one matrix that a solver has set up, given a solve's budget of steps."""
        numbers, rule = solver.numbers, GaussRadau(np.zeros(1))
        self._pattern, self._layout, self._budget = pattern, layout, budget
        share = hidden_share(layout)
        found = solver.probe(numbers, rule, np.ones(1, dtype=bool), share, _BUDGETS * budget)[0]
        self._lowest = rule.lowest_ritz_value() if found else np.nan
        self._weights = []
        for constants in numbers.constants:
            worst = np.quantile(constants, _WORST) if len(constants) else 0.0
            self._weights.append(np.where(constants > 0, 1 / np.maximum(constants, worst), 0.0))
        # A coarse grid overstates a smooth mode's energy, by a factor that the lowest eigenvalue
        # bounds. Measuring it is sharper, unless that mode may be a rigid motion, which is exact.
        self._stiffening = OVERCORRECTION ** len(numbers.constants) / self._lowest
        if pattern.row_sums == "zero" and numbers.coarsest[0, 0] > 0:
            self._stiffening = self._compliance(solver) / numbers.coarsest[0, 0]
        self.spectrum = self._scaled(numbers)

    def of(self, solver: ConjugateGradients, numbers: Hierarchy) -> Spectrum:
        """Return the estimates for each of a solver's lanes, with some matrices."""
        spectrum = self._scaled(numbers)
        lowest = np.resize(spectrum.lowest, solver.lanes)
        if not self._pattern.scaled:
            rule = GaussRadau(lowest)
            found = solver.probe(numbers, rule, lowest > 0, _LEAST_SHARE, self._budget)
            lowest = np.where(found, rule.node, np.nan)
        return replace(spectrum, lowest=lowest)

    def _scaled(self, numbers: Hierarchy) -> Spectrum:
        """Return the estimates for matrices whose cells are the reference's, each times a number.

        The inverse of the lowest eigenvalue is a sum over the grids, whose terms go with their
        worst aggregates' Poincaré constants. So it grows no more than any of those has.
        """
        pairs = zip(numbers.constants, self._weights)
        growth = np.max([(each * weights).max(axis=0, initial=1.0) for each, weights in pairs], 0)
        smooth = self._lowest * self._stiffening * numbers.coarsest
        lowest = self._lowest / self._layout.ranks.max(growth)
        return Spectrum(lowest, *np.maximum(numbers.swept, smooth))

    def _compliance(self, solver: ConjugateGradients) -> float:
        """Return the greatest eigenvalue of the mass against the matrix, by inverse iteration."""
        ranks, spectrum = self._layout.ranks, self._scaled(solver.numbers)
        mass = self._layout.mass / ranks.sum(self._layout.mass.sum())
        mode, length = 1.0 + np.random.default_rng(ranks.rank).standard_normal(len(mass)), 1.0
        aim = Aim(_POWER_RTOL, "energy", _BUDGETS * self._budget)
        for _ in range(_POWERS):
            load, mode = mass * mode / length, np.zeros(len(mass))
            if not solver.solve(solver.numbers, spectrum, [load], [mode], aim)[0][0] <= aim.rtol:
                return np.nan
            length = float(np.sqrt(ranks.sum(mass @ mode**2)))
        return length
