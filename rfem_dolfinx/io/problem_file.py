"""Saves a problem's offline stage, and loads it again."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import fem

from rfem_dolfinx import options
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.discretise import Discretisation, discretise
from rfem_dolfinx.forms.input_order import Numbering, number, numbering
from rfem_dolfinx.forms.orientation import Orientation
from rfem_dolfinx.io import container, fingerprint, format_1
from rfem_dolfinx.io.placement import Placement
from rfem_dolfinx.io.reduced_file import from_archive, to_archive, upgraded
from rfem_dolfinx.io.weights_file import prior_from, within
from rfem_dolfinx.offline.build import OfflineOptions, with_forms
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.query.sketch import SketchModel
from rfem_dolfinx.reduced.solver import ReducedSolver

Path = str | os.PathLike[str]


def placement_of(
    model: Discretisation, numbered: Callable[[fem.FunctionSpace], Numbering] = numbering
) -> Placement:
    """Return where this rank's cells, dofs and data stand in input order. Collective."""
    system, space, variables = model.system, model.forms.space, model.variables
    values, own, parts, start = [], [], [], 0
    for reader in (each.reader for each in (variables.coefficient, *variables.parameters)):
        local = np.arange(reader.padded)
        order = None if reader.space is None else numbered(reader.space)
        values.append(start + (local if order is None else order.index))
        own.append((local < reader.owned) & (order is not None or system.ranks.rank == 0))
        size = reader.padded if order is None else order.total
        parts.append(size if order is None else order.orientation or size)
        start += size
    by_cell = fem.functionspace(space.mesh, ("DG", 0))
    cells = numbered(by_cell).index[by_cell.dofmap.list[model.cells.index, 0]]
    dofs, places, mine = numbered(space).index, np.concatenate(values), np.concatenate(own)
    return Placement(
        cells, dofs, system.owned, places, mine, system.ranks, orientation=Orientation.joined(parts)
    )


def archive_of(sketch: SketchModel, placement: Placement) -> container.Archive:
    """Return all that a `ReducedModel` needs. Collective."""
    solver, variables = sketch.build(), sketch.weighted.variables
    return to_archive(solver, variables, placement, sketch.indicator, sketch.bound)


def save(path: Path, saved: SketchModel) -> None:
    """Write the file, on rank 0. Collective."""
    model, plan = saved.weighted, saved.plan
    placement, sketch = replace(placement_of(model), everywhere=False), plan.sketch
    facts, arrays = archive_of(saved, placement)
    facts["legacy"] = isinstance(model.operator, format_1.SplitOperator)
    facts["plan"] = {
        "basis": [type(plan.basis).__name__, plan.basis.size and int(plan.basis.size)],
        "sketch": [type(sketch).__name__],
        "seed": plan.seed,
        "trained": plan.trained,
        "named": plan.named,
    }
    if isinstance(sketch, options.RegionSketch) and sketch.regions is not None:
        facts["plan"]["sketch"] += [arrays["region_totals"].shape[1]]
    elif isinstance(sketch, options.RowSampling):
        facts["plan"]["sketch"] += [facts["samples"], sketch.scores]
    arrays["reference"] = placement.by_value(plan.reference)
    arrays["mark_mesh"] = placement.by_cell(fingerprint.mesh_marks(model, container.FORMAT))
    for name, (values, _) in fingerprint.dof_marks(model, placement, container.FORMAT).items():
        arrays[f"mark_{name}"] = placement.by_dof(values)
    with placement.ranks.together():
        if placement.ranks.rank == 0:
            container.write(path, (facts, arrays))


def read(path: Path, ranks: Ranks) -> container.Archive:
    """Return a file's archive, under the present format's names. Collective."""
    with ranks.together():
        return upgraded(container.read(path))


def discretise_as_saved(forms: Forms, archive: container.Archive) -> Discretisation:
    """Read the user's forms into the terms that an archive's tables belong to. Collective."""
    return discretise(forms, format_1.read_operator) if archive[0]["legacy"] else discretise(forms)


def restore(
    path: Path, archive: container.Archive, model: Discretisation
) -> tuple[Discretisation, OfflineOptions, ReducedSolver]:
    """Take this rank's part of an archive, or say how the problem differs from the one saved.

    A problem that has no prior of its own is given the saved one.
    """
    facts, arrays = archive
    placement, said = _placement_as_saved(path, archive, model), facts["plan"]
    if model.variables.expansion is None:
        local = partial(placement.local_values, count=model.reader.padded)
        prior = prior_from(facts["variables"], within("variables", arrays), local)
        model = replace(model, variables=replace(model.variables, expansion=prior))
    basis, sketch = (
        getattr(options, name)(*values) for name, *values in (said["basis"], said["sketch"])
    )
    reference = placement.local_values(arrays["reference"])
    plan = OfflineOptions(
        basis, sketch, reference, None, said["seed"], said["trained"], said["named"]
    )
    solver = from_archive(
        facts, arrays, placement, model.system.admissible, model.variables.expansion
    )
    return model, plan, with_forms(model, solver.sketch, solver.subspace)


def _placement_as_saved(path: Path, archive: container.Archive, model: Discretisation) -> Placement:
    """Return the placement in which the problem has the archive's marks, or raise ValueError."""
    format = archive[0]["format"]
    placement = placement_of(model, numbering if format > 1 else format_1.numbering)
    reason = fingerprint.difference(model, placement, *archive, format)
    if reason and format == 2:  # It has oriented values as its writer's ranks had them.
        placement = placement_of(model, partial(number, orient=False))
        reason = fingerprint.difference(model, placement, *archive, format)
    if reason:
        raise ValueError(f"{path} was saved for another {reason}")
    return placement
