"""Fits the region means to solved examples."""

from dataclasses import replace

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.offline.basis.snapshots import Examples
from rfem_dolfinx.reduced.sketches.regions import RegionAverages
from rfem_dolfinx.reduced.solver import ReducedSolver

# From the arithmetic mean, by the geometric at 2, to beyond the harmonic at 4.
_SOFTENINGS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0)


def fit_softening(system: FullSystem, solver: ReducedSolver, examples: Examples) -> ReducedSolver:
    """Return the solver whose region means give the least error on the examples."""
    sketch = solver.sketch
    if not isinstance(sketch, RegionAverages) or not any(sketch.survey.means.softening):
        return solver
    default = sketch.survey.means.softening
    choices = [default, *(tuple(value * bool(each) for each in default) for value in _SOFTENINGS)]
    surveys = (sketch.survey.with_softening(choice) for choice in choices)
    solvers = (solver.with_sketch(replace(sketch, survey=survey)) for survey in surveys)
    return min(solvers, key=lambda each: mean_error(system, each, examples))


def mean_error(system: FullSystem, solver: ReducedSolver, examples: Examples) -> float:
    """Return the mean relative error of the sketched solutions of some examples."""
    rows = np.empty_like(examples.solutions)
    solver.expand(solver.solve(examples.block).coordinates, rows)
    norms = system.ranks.sum(np.square(examples.solutions - system.offset) @ system.mass)
    errors = system.ranks.sum(np.square(rows - examples.solutions) @ system.mass)
    return float(np.sqrt(errors / np.where(norms > 0, norms, 1.0)).mean())
