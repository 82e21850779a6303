"""A reduced solver as named arrays in input order, and back again on any number of ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.expressions import Weights, from_lists
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.reduced.sketches.galerkin import Projection, RowSampler
from rfem_dolfinx.reduced.sketches.region_means import RegionMeans
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature
from rfem_dolfinx.reduced.sketches.regions import RegionTables
from rfem_dolfinx.reduced.solver import ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace

Facts = dict[str, Any]
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Layout:
    """Where this rank's cells and dofs stand in input order.

    Attributes:
        cells: The place of each owned cell.
        dofs: The place of each dof, ghosts included.
        owned: The number of owned dofs.
        ranks: The processes that share the mesh.
    """

    cells: np.ndarray
    dofs: np.ndarray
    owned: int
    ranks: Ranks

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Gather an array with a row for each owned cell."""
        return self._gather(self.cells, values)

    def by_dof(self, values: np.ndarray) -> np.ndarray:
        """Gather an array with a row for each dof."""
        return self._gather(self.dofs[: self.owned], values[: self.owned])

    def _gather(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        parts = self.ranks.gather((places, values))
        whole = np.empty((sum(len(each) for each, _ in parts), *values.shape[1:]), values.dtype)
        for index, part in parts:
            whole[index] = part
        return whole


def to_archive(
    solver: ReducedSolver, layout: Layout, outputs: np.ndarray | None
) -> tuple[Facts, Arrays]:
    """Return the solver and its outputs as JSON facts and arrays, whole on every rank."""
    admissible, means, sketch = solver.admissible, solver.means, solver.sketch
    facts: Facts = {
        "formulas": admissible.weights.formulas,
        "components": admissible.weights.components,
        "operator_terms": admissible.operator_terms,
        "coupled": admissible.coupled,
        "signed": admissible.signed,
        "equal": admissible.equal,
        "softening": means.softening,
        "positive": means.positive,
        "units": [strata.unit for strata in means.strata],
    }
    arrays = {
        "support": layout.by_cell(admissible.support.T),
        "pencil": admissible.pencil,
        "lift": layout.by_dof(solver.subspace.lift),
        "basis": layout.by_dof(solver.subspace.basis),
        "fixed": layout.ranks.sum(solver.fixed),
        "region_totals": np.array([strata.total for strata in means.strata]),
    }
    if outputs is not None:
        arrays["outputs"] = outputs
    for name, dtype in (("region", np.int32), ("share", np.float32), ("inverse", np.float32)):
        values: np.ndarray = np.zeros(admissible.support.shape, dtype)
        for row, support, strata in zip(values, admissible.support, means.strata):
            row[support] = getattr(strata, name)
        arrays[name] = layout.by_cell(values.T)
    if isinstance(sketch, RegionTables):
        return facts, arrays | sketch.to_arrays(layout.ranks)
    arrays["bare_lift"] = layout.by_dof(sketch.columns[:, -1])
    arrays["cell_dofs"] = layout.by_cell(layout.dofs[sketch.terms.dofs])
    for term, tensors in enumerate((*sketch.terms.matrices, *sketch.terms.loads)):
        arrays[f"term_{term}"] = layout.by_cell(tensors)
    if isinstance(sketch, RowSampler):
        facts |= {"samples": sketch.samples, "generator": sketch.generator.bit_generator.state}
        arrays |= {"rows": layout.by_cell(sketch.rows), "scores": layout.by_cell(sketch.scores)}
    return facts, arrays


def admissible_from(facts: Facts, arrays: Arrays) -> Admissible:
    """Return the conditions on a whole field in input order."""
    return Admissible(
        Weights(from_lists(facts["formulas"]), facts["components"], len(arrays["support"])),
        facts["operator_terms"],
        arrays["support"].T.copy(),
        tuple(facts["coupled"]),
        arrays["pencil"].copy(),
        facts["signed"],
        from_lists(facts["equal"]),
    )


def from_archive(
    facts: Facts, arrays: Arrays, layout: Layout, admissible: Admissible
) -> ReducedSolver:
    """Return this rank's part of a solver. It shares no memory with the arrays."""
    ranks, strata = layout.ranks, []
    for term, support in enumerate(admissible.support):
        cells = np.flatnonzero(support)
        columns = (
            arrays[name][:, term].take(layout.cells[cells])
            for name in ("region", "share", "inverse")
        )
        region, share, inverse = columns
        unit, total = facts["units"][term], arrays["region_totals"][term].copy()
        strata.append(
            RegionQuadrature(None if support.all() else cells, region, share, inverse, unit, total)
        )
    means = RegionMeans(tuple(strata), tuple(facts["softening"]), tuple(facts["positive"]))
    lift, basis = (arrays[name].take(layout.dofs, axis=0) for name in ("lift", "basis"))
    subspace = Subspace(lift, basis, len(arrays["lift"]))
    sketch: RegionTables | Projection
    if "tables" in arrays:
        sketch = RegionTables.from_arrays(arrays, ranks)
    else:
        sketch = _projection(facts, arrays, layout, subspace)
    return ReducedSolver(
        admissible, means, sketch, arrays["fixed"] * (ranks.rank == 0), subspace, ranks
    )


def _projection(facts: Facts, arrays: Arrays, layout: Layout, subspace: Subspace) -> Projection:
    local = np.empty(len(arrays["lift"]), dtype=np.int32)
    local[layout.dofs] = np.arange(len(layout.dofs))
    tensors = tuple(arrays[f"term_{term}"][layout.cells] for term in range(len(facts["formulas"])))
    count = facts["operator_terms"]
    terms = AffineOperator(
        local[arrays["cell_dofs"][layout.cells]], tensors[:count], tensors[count:]
    )
    columns = np.column_stack([subspace.basis, arrays["bare_lift"][layout.dofs]])
    if "rows" not in arrays:
        return Projection(terms, columns)
    generator = np.random.Generator(np.random.PCG64())
    generator.bit_generator.state = facts["generator"]
    rows, scores = arrays["rows"][layout.cells], arrays["scores"][layout.cells]
    return RowSampler(terms, columns, rows, scores, facts["samples"], generator, [])
