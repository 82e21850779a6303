"""Which route answers, what is built for it, and how its failures are told."""

import pickle
from functools import cache

import numpy as np
import pytest
import ufl
from cases import COMM, Case, on_last_rank
from dolfinx import fem
from real_cases import box

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.ranks
def test_a_small_problem_is_solved_directly_with_no_basis_until_one_is_needed():
    case = Case(n=12)
    problem, fields = case.sketched(outputs=[case.L]), case.fields(5, 2.0)
    exact = case.exact(fields)
    assert case.error(problem.solve_many(fields), exact) < 1e-8
    assert case.error(problem.solve(fields[1]), exact[1]) < 1e-8
    assert problem.counts == {"sketched": 0, "iterative": 0, "direct": 6, "audited": 0}
    assert "basis=" not in repr(problem)

    plain = case.error(case.sketched(outputs=[case.L], max_error=None).solve(fields[0]), exact[0])
    assert problem.estimate_error(fields[0]) == pytest.approx(plain, rel=0.3)
    assert "basis=" in repr(problem)
    assert case.error(problem.solve(fields[0]), exact[0]) < 1e-8 < plain


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(
    ("dimension", "options", "route", "limit"),
    [
        (2, {}, "direct", 1e-8),
        (2, {"rtol": 1e-4}, "direct", 1e-4),
        (2, {"rtol": 1e-4, "max_error": 0.1}, "direct", 1e-4),
        (2, {"max_error": 0.1}, "sketch", 0.1),
        (2, {"max_error": None}, "sketch", 0.1),
        (2, {"basis": rfem.EnrichedBasis(20)}, "sketch", 0.1),
        (2, {"training": 3}, "sketch", 0.1),
        (2, {"route": "sketch"}, "sketch", 0.1),
        (2, {"route": "iterative"}, "iterative", 1e-8),
        (2, {"route": "direct", "max_error": None}, "direct", 1e-8),
        (3, {}, "sketch", 0.1),
        (3, {"rtol": 1e-4}, "iterative", 1e-4),
        (3, {"route": "direct"}, "direct", 1e-8),
        (3, {"route": "iterative", "max_error": 0.1}, "iterative", 0.1),
    ],
    ids=str,
)
def test_the_route_follows_from_the_arguments(dimension, options, route, limit):
    case, fields, exact = large(dimension)
    if "training" in options:
        options = {"training": case.smooth(options["training"], 0.3, seed=5)}
    problem = case.sketched(**options)
    assert f"route={route} (" in repr(problem)
    assert case.errors(problem.solve_many(fields), exact).max() < limit
    assert problem.counts[{"sketch": "sketched"}.get(route, route)] == len(fields)


@cache
def large(dimension):
    case = box(110, 2) if dimension == 2 else box(22, 3)
    fields = case.smooth(3, 0.3)
    return case, fields, case.exact(fields)


def test_the_sketch_that_is_named_still_meets_a_tolerance():
    case = Case(n=12)
    problem, fields = case.sketched(route="sketch", rtol=1e-7), case.fields(3)
    assert case.error(problem.solve_many(fields), case.exact(fields)) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "bad", "good"),
    [
        ("route", "cholesky", "direct"),
        ("route", ["direct"], None),
        ("norm", "H1", "L2"),
        ("norm", None, "L2"),
    ],
)
def test_an_unknown_route_or_norm_is_refused_with_the_choices(name, bad, good):
    with pytest.raises(ValueError, match=f"{name} must be .*'(direct|energy)', not"):
        Case(n=4).sketched(**{name: on_last_rank(bad, good)})


def test_a_route_that_cannot_serve_is_refused_with_the_reason():
    case = Case(n=4)
    wall = fem.Function(case.V)
    case.bcs[0] = case.held(0, 0.0, wall)
    with pytest.raises(rfem.UnsupportedFormError, match="'sketch' cannot serve: a Function in bcs"):
        case.sketched(parameters=[wall], route="sketch")


@pytest.mark.ranks
def test_conditions_that_change_amid_a_batch_are_refused():
    case = Case(n=4)
    problem, other = case.sketched(), case.held(1, 0.0, 0.0)

    def fields():
        yield from case.fields(2)
        problem.bcs.append(other)
        yield from case.fields(2)

    with pytest.raises(rfem.StaleProblemError, match="bcs has changed amid a batch"):
        problem.solve_many(fields())


def test_a_problem_does_not_pickle_and_says_what_does():
    with pytest.raises(TypeError, match=r"problem\.model.*save and load"):
        pickle.dumps(Case(n=4).sketched().solve)


def test_the_problems_tolerance_holds_for_each_call_that_gives_none():
    case = Case(n=12)
    problem, fields = case.sketched(rtol=1e-10, basis=rfem.EnrichedBasis(4)), case.fields(3, 1.0)
    assert case.error(problem.solve_many(fields), case.exact(fields)) < 1e-10
    assert "rtol=1e-10" in repr(problem) and problem.counts["sketched"] == 0


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["rtol", "max_error"])
def test_an_accuracy_outside_zero_to_one_is_refused(name):
    case = Case(n=4)
    for bad in (0, 1, -0.1, 5, np.nan, "0.1"):
        with pytest.raises(ValueError, match=f"{name} must be a number between 0 and 1"):
            case.sketched(**{name: on_last_rank(bad, 0.1)})


@pytest.mark.ranks
def test_a_field_that_fails_is_named_and_the_other_rows_are_kept():
    case = Case(n=12)
    fields = case.fields(5)
    exact, out = case.exact(fields), np.zeros((5, len(case.exact(fields[0]))))
    inside = (np.abs(case.Q.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.2).all(axis=1)
    fields[3, inside] = 1e25
    problem = case.sketched()
    with pytest.raises(rfem.ConvergenceError, match="field 3"):
        problem.solve_many(fields, out=out)
    assert case.error(out[[0, 1, 2, 4]], exact[[0, 1, 2, 4]]) < 1e-8 and np.isnan(out[3]).all()
    assert case.error(problem.solve(fields[0]), exact[0]) < 1e-8


@pytest.mark.parametrize("route", ["direct", "iterative"])
def test_a_detector_that_reads_a_millionth_of_the_peak_meets_the_tolerance(route):
    case = Case(n=32)
    case.a, case.bcs = (case.p * case.stiffness + 150 * case.u * case.v) * case.dx, []
    case.L = ufl.exp(-200 * ((case.x[0] - 0.1) ** 2 + (case.x[1] - 0.1) ** 2)) * case.v * case.dx
    far = np.abs(case.nodes - 1).sum(axis=1).argmin()
    problem = case.sketched(outputs=[rfem.PointValues(case.nodes[far])], route=route)
    fields = case.fields(4)
    exact = rfem.to_input_order(case.V, case.exact(fields))
    assert (exact[:, far] / exact.max(axis=1)).min() < 2e-6
    assert problem.output(fields, rtol=1e-4)[:, 0] == pytest.approx(exact[:, far], 1e-4, abs=0)
    assert problem.counts[route] > 0


def test_an_output_that_is_zero_by_symmetry_is_no_failure():
    case = Case("quadrilateral", 8)
    problem = case.sketched(outputs=[(case.x[0] - 0.5) * case.v * case.dx, case.L])
    zero, mean = problem.output(np.ones(case.owned), rtol=1e-8)
    assert abs(zero) < 1e-12 * mean


def test_petscs_options_govern_solve_exact_and_its_reason_is_given():
    case = Case(n=12)
    field, options = case.fields(1)[0], {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    problem = case.sketched(petsc_options=options, petsc_options_prefix="mine_")
    assert case.error(problem.solve_exact(field), case.exact(field)) < 1e-9
    problem = case.sketched(petsc_options=options | {"ksp_max_it": 1})
    with pytest.raises(rfem.ConvergenceError, match=r"DIVERGED_(MAX_IT|ITS)"):
        problem.solve_exact(field)
    assert case.error(problem.solve(field), case.exact(field)) < 1e-8


@pytest.mark.ranks
def test_changed_conditions_are_followed():
    case = Case()
    problem, field = case.sketched(), case.fields(1)[0]
    case.bcs.append(case.held(1, 0.0, 0.0))
    assert case.error(problem.solve(field), case.exact(field)) < 1e-8
    problem.bcs = case.bcs = [case.held(1, 1.0, 2.0)]
    assert case.error(problem.solve(field), case.exact(field)) < 1e-8
    assert COMM.allreduce(problem.counts["direct"]) == 2 * COMM.size
