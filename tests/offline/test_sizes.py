"""Sizes shrink to fit a tiny mesh, and are refused where they cannot work."""

import numpy as np
import pytest
from cases import Case

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")

DEFAULTS = [
    {},
    {"basis": rfem.LaplacianBasis()},
    {"sketch": rfem.ExactProjection()},
    {"basis": rfem.LaplacianBasis(), "sketch": rfem.RowSampling()},
    {"sketch": rfem.RowSampling(scores="leverage")},
]


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(
    ("cell", "n", "options"),
    [
        pytest.param(cell, n, options, marks=[pytest.mark.ranks] * (n < 3 and len(options) != 1))
        for cell, n in [("interval", 1), ("interval", 3), ("triangle", 1), ("triangle", 2)]
        for options in DEFAULTS
    ],
)
def test_default_sizes_fit_a_mesh_with_few_unknowns_or_none(cell, n, options, shared_path):
    case = Case(cell, n)
    case.bcs = [case.held(0, 0.0, 1.0), case.held(0, 1.0, 2.0)]
    fields, limit = (
        case.fields(3),
        0.1 if isinstance(options.get("sketch"), rfem.RowSampling) else 1e-5,
    )
    problem, exact = case.sketched(**options, outputs=[case.L], seed=0), case.exact(fields)
    assert case.error(problem.solve_many(fields), exact) < limit
    assert case.error(problem.solve_many(fields, rtol=1e-8), exact) < 1e-8
    assert case.error(problem.solve_exact(fields[0]), exact[0]) < 1e-12
    assert problem.estimate_error(fields[0]) < limit
    if limit < 0.1:
        gradient = problem.gradient(fields[0], rtol=1e-8)
        assert problem.gradient(fields[0]) == pytest.approx(gradient, abs=1e-5)
    problem.save(shared_path / "tiny.rfem")
    assert case.error(case.loaded(shared_path / "tiny.rfem").solve(fields[0]), exact[0]) < limit
    whole = problem.model.solve_many(rfem.to_input_order(case.Q, fields))
    assert case.error(rfem.from_input_order(case.V, whole), exact) < limit


@pytest.mark.parametrize("n", [1, 2])
def test_training_works_on_a_tiny_mesh(n):
    case = Case(n=n)
    case.bcs, fields = [case.held(0, 0.0, 1.0), case.held(0, 1.0, 2.0)], case.fields(3)
    problem = case.sketched(training=fields, max_error=None)
    assert case.error(problem.solve_many(fields), case.exact(fields)) < 1e-5
    assert problem.counts["sketched"] == 3


@pytest.mark.parametrize("basis", [rfem.EnrichedBasis, rfem.LaplacianBasis])
def test_a_pure_neumann_problem_fits_one_cell(basis):
    case = Case("interval", 1)
    case.L, case.bcs = case.v * case.ds(2) - case.v * case.ds(1), []
    solution = case.sketched(basis=basis()).solve([4.0])
    assert rfem.to_input_order(case.V, solution) == pytest.approx((case.nodes[:, 0] - 0.5) / 4)


@pytest.mark.parametrize(
    "options",
    [
        {"basis": rfem.EnrichedBasis(1)},
        {"basis": rfem.EnrichedBasis(np.int32(63))},
        pytest.param({"sketch": rfem.RegionSketch(1)}, marks=pytest.mark.ranks),
        {"sketch": rfem.RegionSketch(5000)},
    ],
    ids=str,
)
def test_the_least_and_largest_sizes_are_exact_at_the_reference(options):
    case = Case()
    field = case.fields(1)[0]
    problem = case.sketched(**options, reference=field, outputs=[case.L])
    assert case.error(problem.solve(field), case.exact(field)) < 1e-5


@pytest.mark.ranks
def test_the_users_regions_are_exact_for_fields_that_are_constant_on_them():
    case = Case()
    field = np.where(case.cell_tags.values == 1, 1.0, 7.0)
    problem = case.sketched(sketch=rfem.RegionSketch(case.cell_tags))
    assert "RegionSketch(2)" in repr(problem)
    assert case.error(problem.solve(field), case.exact(field)) < 1e-5
    with pytest.raises(ValueError, match="own mesh"):
        case.sketched(sketch=rfem.RegionSketch(Case().cell_tags))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"basis": rfem.EnrichedBasis(10**7)}, "basis of 10000000 .* GB of memory"),
        ({"sketch": rfem.RegionSketch(10**13)}, "regions .* GB of memory"),
        ({"sketch": rfem.RowSampling(10**15)}, "samples .* GB of memory"),
        ({"basis": rfem.LaplacianBasis(64)}, "larger than the problem, which has 63 unknowns"),
        ({"basis": rfem.LaplacianBasis(10), "sketch": rfem.RowSampling(9)}, r"take at least \d+"),
    ],
)
def test_sizes_that_cannot_work_are_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        Case().sketched(**options)


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
def test_a_singular_sketch_says_how_many_samples_to_take():
    case = Case()
    problem = case.sketched(basis=rfem.LaplacianBasis(60), sketch=rfem.RowSampling(60), seed=0)
    field = case.fields(1)[0]
    with pytest.raises(ValueError, match=r"field 0 is singular.*take at least \d+ samples"):
        problem.solve(field)
    assert case.error(problem.solve_exact(field), case.exact(field)) < 1e-10
