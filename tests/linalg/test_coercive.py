"""Forms that are not symmetric: our iteration, and the choice between it, the LU and PETSc."""

import numpy as np
import pytest
from any_forms import MUMPS, gap
from flows import flow, gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx

import rfem_dolfinx as rfem


@pytest.mark.ranks
@pytest.mark.parametrize(
    "shape",
    [
        {"speed": 8},
        {"speed": 30, "wall": 2.0, "outlet": True},
        {"speed": 15, "cell": "triangle", "degree": 2, "n": 10},
    ],
)
def test_the_iteration_meets_each_tolerance(shape):
    case = flow(**shape)
    fields, problem = case.fields(6, 1.0), case.sketched(route="iterative")
    exact = case.exact(fields)
    for rtol in (1e-2, 1e-5, 1e-9):
        assert gaps(case, problem.solve_many(fields, rtol=rtol), exact).max() < rtol
        assert gaps(case, problem.solve(fields[0], rtol=rtol).x.array, exact[0]) < rtol
    assert problem.counts["iterative"] == 21


@pytest.mark.ranks
def test_adjoints_and_several_loads_agree_with_the_lu():
    case = flow(20, outlet=True)
    forms = [case.x[k] ** 2 * case.v * dx for k in range(3)]
    fields, found = case.fields(3), {}
    for route in ("iterative", "direct"):
        problem = case.sketched(route=route, rtol=1e-8, outputs=forms, loads=forms)
        found[route] = problem.gradient(fields), problem.jacobian(fields[0])
        assert problem.counts[route] == 4
    for ours, theirs in zip(*found.values()):
        assert gap(ours, theirs) < 1e-7


@pytest.fixture(scope="module")
def stream():
    case = flow(0.0, n=6)
    case.speed.value = 1.0
    return case, case.sketched(route="iterative", parameters=[case.speed])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-60, 60), st.floats(0, 4), st.integers(-100, 100), st.integers(1, 7))
def test_the_tolerance_holds_at_any_speed_contrast_and_units(stream, speed, spread, unit, digits):
    case, problem = stream
    case.speed.value = speed
    fields = case.fields(3, spread)
    exact = case.exact(fields)
    case.speed.value = speed * 10.0**unit
    rows = problem.solve_many(fields * 10.0**unit, rtol=10.0**-digits)
    assert gaps(case, rows * 10.0**unit, exact).max() < 10.0**-digits


@pytest.mark.ranks
def test_a_field_that_is_not_coercive_is_factorised():
    case = flow(1.0)
    case.a -= 15 * case.u * case.v * dx  # The lowest eigenvalue of the cube is about 32.
    problem = case.sketched(route="iterative", rtol=1e-3)
    fields = np.outer([1.0, 0.45, 0.2, 2.0], case.p.x.array)
    assert gaps(case, problem.solve_many(fields), case.exact(fields)).max() < 1e-3
    assert (problem.counts["iterative"], problem.counts["direct"]) == (2, 2)
    case.a -= 30 * case.u * case.v * dx
    with pytest.raises(rfem.UnsupportedFormError, match="symmetric part is positive definite"):
        case.sketched(route="iterative")


def test_a_large_solid_is_iterated_on_by_us_or_else_by_the_users_solver(capfd):
    case = flow(5.0, n=24)
    fields, options = case.fields(1), {"ksp_type": "bcgs", "ksp_converged_reason": None}

    def route(options):
        problem = case.sketched(rtol=1e-4, petsc_options=options)
        capfd.readouterr()
        assert gaps(case, problem.solve_many(fields), exact).max() < 1e-4
        return "petsc" if "CONVERGED" in capfd.readouterr().out else repr(problem)

    exact = case.exact(fields)
    assert "route=iterative" in route(options)
    case.a -= 45 * case.u * case.v * dx
    exact = case.exact(fields)
    assert route(options) == "petsc"
    assert "route=direct" in route(MUMPS)
    assert "route=direct" in route(options | {"ksp_max_it": 1})
