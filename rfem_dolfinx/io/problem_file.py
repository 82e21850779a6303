"""Saves a problem's offline stage, and loads it again."""

import os

import numpy as np

from rfem_dolfinx import options
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.forms.input_order import numbering
from rfem_dolfinx.io import container, fingerprint
from rfem_dolfinx.io.reduced_file import Layout, from_archive, to_archive
from rfem_dolfinx.offline.build import OfflineOptions
from rfem_dolfinx.reduced.solver import ReducedSolver


def layout_of(model: Discretisation) -> Layout:
    """Return where this rank's cells and dofs stand in input order. Collective."""
    components, system = model.cells.components, model.system
    values = numbering(model.forms.coefficient.function_space).index[: model.reader.owned]
    dofs = numbering(model.forms.space).index
    return Layout(values[::components] // components, dofs, system.owned, system.ranks)


def save(
    path: str | os.PathLike[str],
    model: Discretisation,
    plan: OfflineOptions,
    solver: ReducedSolver,
    outputs: np.ndarray | None,
) -> None:
    """Write the file, on rank 0. Collective."""
    layout, sketch = layout_of(model), plan.sketch
    facts, arrays = to_archive(solver, layout, outputs)
    facts["plan"] = {
        "basis": [type(plan.basis).__name__, plan.basis.size and int(plan.basis.size)],
        "sketch": [type(sketch).__name__],
        "seed": plan.seed,
    }
    if isinstance(sketch, options.RegionSketch):
        facts["plan"]["sketch"] += [solver.means.regions]
    elif isinstance(sketch, options.RowSampling):
        facts["plan"]["sketch"] += [facts["samples"], sketch.scores]
    arrays["reference"] = layout.by_cell(plan.reference.reshape(-1, model.cells.components))
    arrays["mark_mesh"] = layout.by_cell(fingerprint.mesh_marks(model))
    for name, (values, _) in fingerprint.dof_marks(model, layout).items():
        arrays[f"mark_{name}"] = layout.by_dof(values)
    with layout.ranks.together():
        if layout.ranks.rank == 0:
            container.write(path, (facts, arrays))


def load(
    path: str | os.PathLike[str], model: Discretisation
) -> tuple[OfflineOptions, ReducedSolver]:
    """Read this rank's part of a file, or say how the problem differs from the one saved."""
    layout, ranks = layout_of(model), model.system.ranks
    with ranks.together():
        facts, arrays = container.read(path)
    if reason := fingerprint.difference(model, layout, facts, arrays):
        raise ValueError(f"{path} was saved for another {reason}")
    basis, sketch = (
        getattr(options, name)(*values)
        for name, *values in (facts["plan"][key] for key in ("basis", "sketch"))
    )
    plan = OfflineOptions(
        basis, sketch, arrays["reference"][layout.cells].ravel(), None, facts["plan"]["seed"]
    )
    return plan, from_archive(facts, arrays, layout, model.system.admissible)
