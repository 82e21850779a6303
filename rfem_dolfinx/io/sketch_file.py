"""Each kind of sketch as facts and arrays in input order, and back on any number of ranks."""

from dataclasses import replace

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.expansion import Expansion
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.io.container import Archive
from rfem_dolfinx.io.placement import Placement
from rfem_dolfinx.io.weights_file import (
    Arrays,
    Facts,
    admissible_archive,
    admissible_from,
    under,
    within,
)
from rfem_dolfinx.kernels.packed_matrix import Panels
from rfem_dolfinx.reduced.sketches.affine import AffineSum
from rfem_dolfinx.reduced.sketches.galerkin import Projection, RowSampler
from rfem_dolfinx.reduced.sketches.protocol import Sketcher
from rfem_dolfinx.reduced.sketches.region_means import RegionMeans
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature
from rfem_dolfinx.reduced.sketches.regions import RegionAverages, RegionTables
from rfem_dolfinx.reduced.sketches.survey import Sample, Survey
from rfem_dolfinx.reduced.subspace import Subspace

_BY_CELL = {"region": np.int32, "share": np.float32, "inverse": np.float32}
_SHARED_TABLES = ("load_tables", "totals", "present", "neighbours")
# The arrays of an exact sum, and their names in a file.
_OF_A_SUM = {"picks": "picks", "table": "table", "fixed": "fixed", "reference": "nominal"}


def sketch_archive(sketch: Sketcher, placement: Placement) -> Archive:
    """Return a sketch. The facts include the weights' formulas. Collective."""
    if isinstance(sketch, AffineSum):
        facts, arrays = _witnesses_archive(sketch.witnesses, len(placement.values))
        parts = {saved: getattr(sketch, name) for name, saved in _OF_A_SUM.items()}
        return facts | {"kind": sketch.kind}, under("weights", arrays) | parts
    assert isinstance(sketch, RegionAverages | Projection)
    facts, arrays = _survey_archive(sketch.survey, placement)
    facts["kind"], arrays["fixed"] = sketch.kind, placement.ranks.sum(sketch.fixed)
    if isinstance(sketch, RegionAverages):
        tables = sketch.tables
        arrays["tables"] = np.array([placement.stacked(table.matrix()) for table in tables.tables])
        arrays["steepest"] = np.array([tables.steepest])
        return facts, arrays | {name: getattr(tables, name) for name in _SHARED_TABLES}
    arrays["bare_lift"] = placement.by_dof(sketch.columns[:, -1])
    arrays["cell_dofs"] = placement.by_cell(placement.dofs[sketch.terms.dofs])
    for term, tensors in enumerate((*sketch.terms.matrices, *sketch.terms.loads)):
        arrays[f"term_{term}"] = placement.by_cell(tensors)
    if isinstance(sketch, RowSampler):
        state = sketch.generator.bit_generator.state
        facts |= {"samples": sketch.samples, "generator": state, "scoring": sketch.scoring}
        arrays |= {
            "rows": placement.by_cell(sketch.rows),
            "scores": placement.by_cell(sketch.scores),
        }
    return facts, arrays


def sketch_from(
    facts: Facts,
    arrays: Arrays,
    placement: Placement,
    subspace: Subspace,
    admissible: Admissible | None,
    prior: Expansion | None,
) -> Sketcher:
    """Return this rank's part of a sketch. Without ``admissible``, the archive's own is read."""
    ranks, leads = placement.ranks, placement.ranks.rank == 0
    if admissible is None or facts["kind"] == AffineSum.kind:
        admissible = admissible_from(facts, within("weights", arrays))
    if facts["kind"] == AffineSum.kind:
        parts = {name: arrays[saved].copy() for name, saved in _OF_A_SUM.items()}
        return AffineSum(admissible, leads=leads, **parts)
    survey = _survey_from(facts, arrays, placement, admissible, prior)
    fixed = arrays["fixed"] * leads
    if facts["kind"] == RegionAverages.kind:
        rows = ranks.share(arrays["tables"].shape[1])
        tables = RegionTables(
            tuple(Panels(table[rows]) for table in arrays["tables"]),
            rows,
            steepest=float(arrays["steepest"][0]),
            leads=leads,
            **{name: arrays[name].copy() for name in _SHARED_TABLES},
        )
        return RegionAverages(survey, tables, fixed)
    local = np.empty(len(arrays["lift"]), dtype=np.int32)
    local[placement.dofs] = np.arange(len(placement.dofs))
    tensors = tuple(
        arrays[f"term_{term}"][placement.cells] for term in range(len(facts["formulas"]))
    )
    count = facts["operator_terms"]
    terms = AffineOperator(
        local[arrays["cell_dofs"][placement.cells]], tensors[:count], tensors[count:]
    )
    columns = np.column_stack([subspace.basis, arrays["bare_lift"][placement.dofs]])
    if facts["kind"] == Projection.kind:
        return Projection(survey, terms, columns, fixed)
    generator = np.random.Generator(np.random.PCG64())
    generator.bit_generator.state = facts["generator"]
    sampled = arrays["rows"][placement.cells], arrays["scores"][placement.cells]
    return RowSampler(
        survey, terms, columns, fixed, *sampled, facts["samples"], generator, [], facts["scoring"]
    )


def _witnesses_archive(witnesses: Admissible, values: int) -> Archive:
    """Every rank has all the witnesses, and all the Constants' ``values``."""
    facts, arrays = admissible_archive(
        witnesses, Placement.whole(witnesses.weights.cells, 0, values)
    )
    if witnesses.finer is not None:
        facts["finer"], parts = _witnesses_archive(witnesses.finer, values)
        arrays |= under("finer", parts)
    return facts, arrays


def _survey_archive(survey: Survey, placement: Placement) -> Archive:
    admissible, means = survey.admissible, survey.means
    facts, arrays = admissible_archive(admissible, placement)
    facts |= {
        "softening": means.softening,
        "positive": means.positive,
        "units": [each.unit for each in means.quadratures],
    }
    arrays = under("weights", arrays)
    arrays["region_totals"] = np.array([each.total for each in means.quadratures])
    for name, dtype in _BY_CELL.items():
        values: np.ndarray = np.zeros(admissible.support.shape, dtype)
        for row, support, quadrature in zip(values, admissible.support, means.quadratures):
            row[support] = getattr(quadrature, name)
        arrays[name] = placement.by_cell(values.T)
    if survey.sample is not None:
        arrays["sample"] = placement.by_cell(survey.sample.shares.T)
    return facts, arrays


def _survey_from(
    facts: Facts,
    arrays: Arrays,
    placement: Placement,
    admissible: Admissible,
    prior: Expansion | None,
) -> Survey:
    quadratures = []
    for term, support in enumerate(admissible.support):
        cells = np.flatnonzero(support)
        region, share, inverse = (arrays[n][:, term].take(placement.cells[cells]) for n in _BY_CELL)
        unit, total = facts["units"][term], arrays["region_totals"][term].copy()
        quadratures.append(
            RegionQuadrature(None if support.all() else cells, region, share, inverse, unit, total)
        )
    means = RegionMeans(tuple(quadratures), tuple(facts["softening"]), tuple(facts["positive"]))
    survey = Survey(admissible, means, placement.ranks)
    if prior is None or "sample" not in arrays:
        return survey
    shares = np.ascontiguousarray(arrays["sample"][placement.cells].T)
    return replace(survey, sample=Sample.of(survey, shares, prior))
