"""An output that is tiny beside the solution meets its tolerance, and so does all made of it."""

import copy
from functools import cache

import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


@cache
def absorbing():
    """A source in one corner, and detectors beside it and in the opposite one."""
    case = Case(n=28)
    case.a, case.bcs = (case.p * case.stiffness + 300 * case.u * case.v) * case.dx, []
    centres = [case.constant([at, at]) for at in (0.1, 0.2, 0.9)]
    case.L, *case.outputs = (
        ufl.exp(-150 * ufl.dot(case.x - c, case.x - c)) * case.v * case.dx(degree=2)
        for c in centres
    )
    return case, case.fields(1)[0]


@cache
def adjoint_rows():
    """The Jacobian, from DOLFINx's solutions."""
    (case, field), rows = absorbing(), []
    state, adjoint = fem.Function(case.V), fem.Function(case.V)
    state.x.array[:] = case.exact(field)
    form = fem.form(
        -ufl.inner(ufl.grad(state), ufl.grad(adjoint)) * ufl.TestFunction(case.Q) * ufl.dx
    )
    for output in case.outputs:
        twin = copy.copy(case)
        twin.L = output
        adjoint.x.array[:] = twin.exact(field)
        rows.append(fem.assemble_vector(form).array[: case.owned])
    return np.array(rows)


def gaps(found, exact):
    case = absorbing()[0]
    both = found[..., : case.owned] - exact, exact
    top, bottom = case.comm.allreduce(np.square(both).sum(axis=-1))
    return np.sqrt(top / bottom)


@pytest.mark.ranks
@pytest.mark.parametrize("route", ["direct", "iterative"])
@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_its_derivatives_meet_the_tolerance(route, rtol):
    (case, field), exact = absorbing(), adjoint_rows()
    near, far = case.comm.allreduce(np.square(exact).sum(axis=1))
    assert far < 1e-10 * near
    problem = case.sketched(outputs=case.outputs, route=route, rtol=rtol)
    assert gaps(problem.jacobian(field), exact).max() < rtol
    assert gaps(problem.gradient(field, weights=[0, 1]), exact[1]) < rtol
    slopes = problem.gradient([field / 2, field, 2 * field], weights=[[1, 0], [0, 1], [1, 1]])
    assert gaps(slopes[1], exact[1]) < rtol
    operator = problem.linearise(field)
    assert gaps(operator.T @ np.array([0.0, 1.0]), exact[1]) < rtol
    change = case.comm.allreduce(exact[1] @ exact[1])
    assert (operator @ np.pad(exact[1], (0, len(field) - case.owned)))[1] == pytest.approx(
        change, rel=rtol, abs=0
    )


def test_its_gradient_by_default_beside_a_sketch_is_precise():
    (case, field), exact = absorbing(), adjoint_rows()
    problem = case.sketched(outputs=case.outputs, max_error=0.1)
    assert gaps(problem.gradient(field, weights=[0, 1]), exact[1]) < 1e-6


def test_a_gradient_that_is_zero_is_no_failure():
    case = Case(n=12)
    case.bcs, case.L = [case.held(0, 0.0, 7.0)], case.constant(0) * case.v * case.dx
    problem = case.sketched(outputs=[case.v * case.dx], route="iterative", rtol=1e-4)
    assert np.abs(problem.gradient(case.fields(1)[0])).max() < 1e-13


@pytest.mark.parametrize(
    "options", [{"max_error": 0.1}, {"route": "iterative", "rtol": 1e-3}], ids=str
)
def test_its_monte_carlo_mean_is_that_of_exact_solves(options):
    case, drawn = absorbing()[0], []

    def draw(generator):
        drawn.append(generator.uniform(0.8, 1.2, case.p.x.array.size))
        return drawn[-1]

    problem = case.sketched(outputs=case.outputs, **options)
    found = rfem.monte_carlo(problem, draw, 6, corrections=6, seed=0, solutions=False).outputs
    exact = case.exact(np.array(drawn)) @ fem.assemble_vector(fem.form(case.outputs[1])).array
    assert found.mean[1] == pytest.approx(exact.mean(), rel=1e-3, abs=0)
    assert found.variance[1] == pytest.approx(exact.var(ddof=1), rel=0.05, abs=0)
