"""A reduced solver as facts and named arrays in input order, and back again."""

from dataclasses import replace

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.expansion import Expansion
from rfem_dolfinx.discrete.parameters import ParameterSpace
from rfem_dolfinx.io import format_2, weights_file
from rfem_dolfinx.io.container import FORMAT, Archive
from rfem_dolfinx.io.placement import Placement
from rfem_dolfinx.io.screen_file import screen_archive, screen_from
from rfem_dolfinx.io.sketch_file import sketch_archive, sketch_from
from rfem_dolfinx.io.weights_file import Arrays, Facts, under, within
from rfem_dolfinx.reduced.indicator import Indicator
from rfem_dolfinx.reduced.linear_forms import ProjectedForms, on_own_dofs
from rfem_dolfinx.reduced.residual_bound import ResidualBound
from rfem_dolfinx.reduced.screen import Screen
from rfem_dolfinx.reduced.solver import ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace

_FORMS = ("loads", "outputs")


def to_archive(
    solver: ReducedSolver,
    variables: ParameterSpace,
    placement: Placement,
    indicator: Indicator,
    bound: ResidualBound | None,
) -> Archive:
    """Return all that a `ReducedModel` needs. Collective."""
    subspace = solver.subspace
    facts, arrays = sketch_archive(solver.sketch, placement)
    facts["variables"], values = weights_file.variables_archive(variables, placement)
    said, parts = screen_archive(indicator, bound)
    facts, arrays = facts | said, arrays | parts
    facts |= {
        "format": FORMAT,
        "mesh_cells": int(placement.ranks.sum(len(placement.cells))),
        "prescribed": [placement.values[list(subspace.places)].tolist(), subspace.reference],
    }
    arrays |= under("variables", values)
    arrays |= {"lift": placement.by_dof(subspace.lift), "basis": placement.by_dof(subspace.basis)}
    for name in _FORMS:
        if (projected := getattr(solver, name)) is not None:
            arrays[name], facts[name] = projected.table, []
            for index, form in enumerate(projected.forms):
                said, parts = weights_file.form_archive(form, placement)
                facts[name].append(said)
                arrays |= under(f"{name}/{index}", parts)
    return facts, arrays


def from_archive(
    facts: Facts,
    arrays: Arrays,
    placement: Placement,
    admissible: Admissible | None,
    prior: Expansion | None,
) -> ReducedSolver:
    """Return this rank's part of a solver, without its loads and outputs. It copies the arrays."""
    lift, basis = (arrays[name].take(placement.dofs, axis=0) for name in ("lift", "basis"))
    whole, reference = facts["prescribed"]
    places = [int(np.flatnonzero(placement.values == place)[0]) for place in whole]
    subspace = Subspace(lift, basis, len(arrays["lift"]), places, reference)
    sketch = sketch_from(facts, arrays, placement, subspace, admissible, prior)
    return ReducedSolver(sketch, subspace, placement.ranks)


def whole_model(archive: Archive) -> tuple[ReducedSolver, ParameterSpace, Placement, Screen]:
    """Return the solver of an archive of any format, for one process and in input order."""
    facts, arrays = upgraded(archive)
    if facts["format"] == 2:
        format_2.warn_if_oriented(facts, arrays)
    variables = weights_file.variables_from(facts["variables"], within("variables", arrays))
    placement = Placement.whole(facts["mesh_cells"], len(arrays["lift"]), variables.starts[-1])
    solver = from_archive(facts, arrays, placement, None, variables.expansion)
    projected = {}
    for name in filter(arrays.__contains__, _FORMS):
        forms = tuple(
            weights_file.form_from(said, within(f"{name}/{index}", arrays))
            for index, said in enumerate(facts[name])
        )
        weighted = on_own_dofs(forms, solver.subspace.columns()) if forms else ()
        projected[name] = ProjectedForms(arrays[name].copy(), forms, weighted, placement.ranks)
    return (
        replace(solver, loads=projected.get("loads"), outputs=projected.get("outputs")),
        variables,
        placement,
        screen_from(facts, arrays, solver),
    )


def upgraded(archive: Archive) -> Archive:
    """Return an archive under the names of the present format. Its number stays as it was."""
    facts, arrays = dict(archive[0]), dict(archive[1])
    if facts.setdefault("format", 1) > FORMAT:
        raise ValueError(
            f"this model has format version {facts['format']}, which is newer than this "
            f"release's {FORMAT}: upgrade rfem-dolfinx"
        )
    if facts["format"] > 1:  # Format 3 only adds arrays.
        return facts, arrays
    # Format 1 has one piecewise constant coefficient, no parameters, and one load.
    cells, components = len(arrays["support"]), facts["components"]
    size = cells * components
    facts |= {
        "kind": "regions" if "tables" in arrays else "rows" if "rows" in arrays else "projection",
        "cells": cells,
        "mesh_cells": cells,
        "length": size,
        "constants": [],
        "interpolants": 0,
        "fixed": 0,
        "names": {},
        "optional": [],
        "floating": False,
        "prescribed": [[], []],
        "variables": [
            {"name": "the coefficient", "size": size, "components": components, "shape": None}
        ],
        "outputs": [],
        "scoring": facts.get("plan", {}).get("sketch", ["norm"])[-1],
        "legacy": True,
    }
    arrays |= under("weights", {name: arrays.pop(name) for name in ("support", "pencil")})
    arrays["variables/present"] = np.full(size, np.nan)
    if "outputs" in arrays:
        arrays["outputs"] = arrays["outputs"].T
    if "plan" in facts:
        facts["plan"] = facts["plan"] | {"trained": False, "named": True}
        arrays["reference"] = arrays["reference"].ravel()
    return facts, arrays
