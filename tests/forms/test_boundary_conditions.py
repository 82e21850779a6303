"""Dirichlet and Neumann data, units and offsets."""

import warnings

import numpy as np
import pytest
import ufl
from cases import METHODS, Case
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")

CONDITIONS = {
    "scalar": lambda c: [c.held(0, 0.0, 2.0), c.held(0, 1.0, -1.0)],
    "constant": lambda c: [c.held(0, 0.0, c.constant(0.3))],
    "function": lambda c: [c.held(1, at, c.function(lambda x: np.sin(3 * x[0]))) for at in (0, 1)],
    "overlapping": lambda c: [c.held(0, 0, 1.0), c.held(1, 0, 0.5), c.held(0, 0, c.constant(0.7))],
}


def with_flux(case, flux=0.4):
    case.L += case.constant(flux) * case.v * case.ds(2)
    return case


@pytest.mark.parametrize(
    "name", ["scalar", "constant", "function", pytest.param("overlapping", marks=pytest.mark.ranks)]
)
def test_dirichlet_values_are_met_exactly_in_every_mode(name):
    case = with_flux(Case(n=12))
    case.bcs = CONDITIONS[name](case)
    problem, fields = case.sketched(max_error=None), case.fields(3)
    exact, values = case.exact(fields), np.full(len(problem.u.x.array), np.nan)
    for bc in case.bcs:
        bc.set(values)
    held = ~np.isnan(values)
    for rows, limit in [
        (problem.solve_many(fields), 1e-2),
        (problem.solve_many(fields, rtol=1e-6), 1e-6),
        (np.array([problem.solve_exact(field).x.array.copy() for field in fields]), 1e-10),
    ]:
        assert case.error(rows, exact) < limit
        assert (rows[:, held] == values[held]).all()


# What each method's own error allows: with boundary values, and for the pure Neumann problem, whose
# solution twelve eigenvectors hold only to 7%.
LIMITS = {
    None: (None, 2e-3),
    "EnrichedBasis-regions": (0.008, 0.012),
    "EnrichedBasis-projection": (0.004, 0.01),
    "EnrichedBasis-norm": (0.04, 0.06),
    "EnrichedBasis-leverage": (0.04, 0.06),
    "LaplacianBasis-regions": (0.012, 0.08),
    "LaplacianBasis-projection": (0.005, 0.08),
    "LaplacianBasis-norm": (0.03, 0.1),
    "LaplacianBasis-leverage": (0.03, 0.12),
}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_lifts_the_boundary_values(method):
    case = Case()
    case.bcs = CONDITIONS["scalar"](case)
    problem, field = case.sketched(**METHODS[method], max_error=None, seed=0), case.fields(1)[0]
    assert case.error(problem.solve(field), case.exact(field)) < LIMITS[method][0]
    assert case.error(problem.solve(field, rtol=1e-8), case.exact(field)) < 1e-8


@pytest.mark.parametrize("factor", [1e-6, 0.3, 1e6])
def test_any_multiple_of_the_reference_is_exact(factor):
    case = Case()
    case.bcs, reference = CONDITIONS["scalar"](case), case.fields(1, 1.0)[0]
    solution = case.sketched(max_error=None, reference=reference).solve(factor * reference)
    assert case.error(solution, case.exact(factor * reference)) < 1e-5


def pure_neumann(flux):
    case = with_flux(Case(n=12), flux)
    case.bcs = []
    return case


def pinned_solution(case, field):
    """Solve a balanced problem with one corner pinned, and shift the result to zero mean."""
    corner = fem.locate_dofs_geometrical(case.V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    case.bcs, solution = [fem.dirichletbc(0.0, corner, case.V)], fem.Function(case.V)
    solution.x.array[:] = case.exact(field)
    return solution.x.array - case.integral(solution * ufl.dx)


@pytest.mark.parametrize("method", [pytest.param(None, marks=pytest.mark.ranks), *METHODS])
def test_pure_neumann_solution_has_zero_mean(method):
    case = pure_neumann(-1.0)
    with warnings.catch_warnings(action="error"):
        problem = case.sketched(**METHODS.get(method, {}), max_error=None, seed=0)
    field = case.fields(1)[0]
    exact = pinned_solution(case, field)
    assert case.error(problem.solve(field), exact) < LIMITS[method][1]
    assert abs(case.integral(problem.u * ufl.dx)) < 1e-7 * case.norm(exact)
    assert case.error(problem.solve(field, rtol=1e-8), exact) < 1e-8
    assert case.error(problem.solve_exact(field), exact) < 1e-10


@pytest.mark.ranks
def test_a_load_out_of_balance_is_warned_of_and_evened_out():
    case = pure_neumann(-0.9)
    with pytest.warns(UserWarning, match="out of balance by 5") as caught:
        problem = case.sketched(max_error=None)
    assert [each.filename for each in caught] == [Case.sketched.__code__.co_filename]
    balanced, field = pure_neumann(-0.9), case.fields(1)[0]
    balanced.f.value = 0.9
    assert case.error(problem.solve(field, rtol=1e-8), pinned_solution(balanced, field)) < 1e-8


@pytest.mark.parametrize("options", [{}, {"max_error": None}, {"rtol": 1e-6}])
def test_a_load_that_only_a_query_unbalances_is_warned_of(options):
    case = Case()
    case.L, case.bcs = (case.p - 1.5 + case.x[0]) * case.v * case.dx, []
    with warnings.catch_warnings(action="error"):
        problem = case.sketched(**options)
        problem.solve(np.ones(case.owned))
    with pytest.warns(Warning, match="field 1"):
        problem.solve_many(np.outer([1.0, 2.0], np.ones(case.owned)))


@pytest.mark.parametrize("options", [{}, {"basis": rfem.EnrichedBasis(8)}])
def test_a_solution_that_is_zero_is_not_called_inaccurate(options):
    case = Case()
    case.bcs = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows = case.sketched(**options).solve_many(case.fields(8))
    assert np.abs(rows).max() < 1e-12
    assert not [each for each in caught if each.category is rfem.AccuracyWarning]


def test_a_load_within_one_percent_of_balance_passes_quietly():
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(
            pure_neumann(-0.995).sketched(max_error=None).solve(np.ones(288)).x.array
        ).all()


@pytest.mark.parametrize("load", ["constant", "empty", "zero form"])
def test_no_load_gives_the_boundary_value_everywhere(load):
    case = Case()
    case.f.value = 0.0
    case.L = {"empty": ufl.rhs(case.a), "zero form": ufl.ZeroBaseForm((case.v,))}.get(load, case.L)
    for value in (0.0, 3.0):
        case.bcs = [case.held(0, 0.0, value)]
        problem, field = case.sketched(max_error=None), case.fields(1)[0]
        with warnings.catch_warnings(action="error"):
            for rtol in (None, 1e-8):
                assert problem.solve(field, rtol=rtol).x.array == pytest.approx(value, abs=1e-12)
            assert problem.solve_exact(field).x.array == pytest.approx(value, abs=1e-12)
            assert problem.estimate_error(field) < 1e-9


def error_in_units(scale=1.0, length=1.0, offset=0.0, tell=True, **options):
    """Return the errors, relative to the solution's variation, of one problem in other units."""
    case = Case(n=12, length=length)
    case.f.value = 1 / length**2
    case.bcs = [case.held(0, 0.0, 0.0), case.held(0, 1.0, 0.2)]
    # LinearProblem's pivot threshold is absolute, so it is given the problem with a scale of 1.
    exact, fields = case.exact(case.fields(3, 0.5)), scale * case.fields(3, 0.5)
    case.f.value *= scale
    case.bcs = [case.held(0, 0.0, offset), case.held(0, 1.0, offset + 0.2)]
    problem = case.sketched(
        max_error=None, reference=np.full(case.owned, scale if tell else 1.0), **options
    )
    assert case.error(problem.solve_many(fields, rtol=1e-8), exact + offset) < 1e-8
    return case.error(problem.solve_many(fields) - offset, exact)


@pytest.mark.parametrize("method", [None, "LaplacianBasis-projection"])
@pytest.mark.parametrize(
    "units",
    [
        {"scale": 1e-14},
        {"scale": 1e11},
        {"length": 1e-3},
        {"length": 1e3},
        {"offset": 1e5},
        {"scale": 1e-14, "length": 1e3, "offset": 1e5},
    ],
    ids=str,
)
def test_units_and_offsets_leave_the_error_unchanged(units, method):
    options = METHODS.get(method, {})
    assert error_in_units(**units, **options) == pytest.approx(error_in_units(**options), rel=0.05)


@pytest.mark.parametrize("scale", [1e-14, 1e11])
def test_fields_far_from_the_default_reference_are_solved(scale):
    assert error_in_units(scale, tell=False) < 1e-2


def test_bad_conditions_are_refused():
    case, other = Case(), Case()
    for bcs, reason in [
        (other.bcs, r"bcs\[0\] is not a DirichletBC on the solution's"),
        ([case.bcs[0], "left"], r"bcs\[1\] is not a DirichletBC"),
        ([case.held(0, 0.0, np.nan)], r"bcs\[0\] has a value that is NaN"),
    ]:
        with pytest.raises(ValueError, match=reason):
            rfem.SketchedProblem(case.a, case.L, coefficient=case.p, bcs=bcs)
