"""The indicator and the residual bound as facts and arrays, and the `Screen` that they make."""

import numpy as np

from rfem_dolfinx.io.container import Archive
from rfem_dolfinx.io.weights_file import Arrays, Facts, under, within
from rfem_dolfinx.reduced.indicator import Indicator
from rfem_dolfinx.reduced.linear_forms import ProjectedForms
from rfem_dolfinx.reduced.residual_bound import ResidualBound
from rfem_dolfinx.reduced.screen import Screen
from rfem_dolfinx.reduced.sketches.affine import AffineSum
from rfem_dolfinx.reduced.solver import ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace

_OF_AN_INDICATOR = ("gram", "offset", "ends", "holds")


def screen_archive(indicator: Indicator, bound: ResidualBound | None) -> Archive:
    """Return both. A bound whose loads change with the query needs the mesh, and is left out."""
    arrays = under("indicator", {name: getattr(indicator, name) for name in _OF_AN_INDICATOR})
    if bound is not None and not (bound.loads and bound.loads.forms):
        arrays["bound/table"] = bound.table
        arrays["bound/constants"] = np.array([bound.greatest_alpha, bound.poincare])
        if bound.loads:
            arrays["bound/loads"] = bound.loads.table
    return {"level_is_free": bool(indicator.level_is_free)}, arrays


def screen_from(facts: Facts, arrays: Arrays, solver: ReducedSolver) -> Screen:
    """Return the screen of a whole solver, from an archive of any format."""
    subspace, bound = solver.subspace, None
    held = ~arrays["basis"][:, : subspace.size].any(axis=1)
    if parts := {name: each.copy() for name, each in within("indicator", arrays).items()}:
        indicator = Indicator(
            subspace, level_is_free=facts["level_is_free"], transport=None, **parts
        )
    else:
        indicator = _without_a_mesh(subspace, arrays["basis"], held)
    if parts := {name: each.copy() for name, each in within("bound", arrays).items()}:
        assert isinstance(solver.sketch, AffineSum)
        loads = ProjectedForms(parts["loads"], (), (), solver.ranks) if "loads" in parts else None
        bound = ResidualBound(solver.sketch, parts["table"], loads, None, *parts["constants"])
    # Where no dof is held, a constant may be left out.
    unknowns = len(held) - max(int(held.sum()), 1)
    return Screen.of(solver, indicator, bound, facts["operator_terms"], unknowns)


def _without_a_mesh(subspace: Subspace, basis: np.ndarray, held: np.ndarray) -> Indicator:
    """Make up the indicator that formats 1 and 2 lack: all dofs weigh alike, as one component."""
    fixed = subspace.lift[held & ~basis[:, subspace.size :].any(axis=1)]
    ends = np.array([[fixed.min(initial=np.inf)], [fixed.max(initial=-np.inf)]])
    offset = np.array([subspace.lift.mean()])
    columns = np.column_stack([basis, subspace.lift - offset, np.ones(len(basis))])
    holds = np.ones((1, len(subspace.places)), dtype=bool)
    return Indicator(subspace, columns.T @ columns, offset, ends, holds, False)
