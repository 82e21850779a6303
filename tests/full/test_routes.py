"""Each route against DOLFINx's own solve."""

import numpy as np
import pytest
import ufl
from cases import Case

pytestmark = [pytest.mark.ranks, pytest.mark.usefixtures("quick_compiles")]


def make_case(kind):
    if kind == "elasticity":
        case = Case("quadrilateral", 7, vector=True)
        strains = (ufl.sym(ufl.grad(each)) for each in (case.u, case.v))
        case.a = case.p * (ufl.inner(*strains) + ufl.div(case.u) * ufl.div(case.v)) * case.dx
        case.bcs = [case.held(0, 0.0, np.array([0.1, 0.2])), case.held(0, 1.0, 0.3, component=1)]
        return case
    if kind == "solid":
        return Case("tetrahedron", 7)
    case = Case("triangle", 12, 2 if kind == "P2" else 1)
    case.bcs = [case.held(0, 0.0, 2.0), case.held(0, 1.0, 3.0)]
    if kind == "robin":
        case.a += case.u * case.v * case.ds(1) + case.p**2 * case.u * case.v * case.dx(2)
        case.L += case.p * case.v * case.dx(1)
        case.bcs = []
    return case


KINDS = ["P1", "P2", "robin", "elasticity", "solid"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_direct_route_and_petsc_give_the_solution_of_linear_problem(kind):
    case = make_case(kind)
    problem, fields = case.sketched(route="direct"), case.fields(11, deviation=1.0)
    exact = case.exact(fields)
    for count, rtol in [(1, 1e-9), (11, 1e-4), (11, 1e-9), (1, 1e-13), (3, 1e-13)]:
        found = problem.solve_many(fields[:count], rtol=rtol)
        assert case.error(found, exact[:count]) < max(rtol, 1e-12)
    assert problem.counts == {"sketched": 0, "iterative": 0, "direct": 27, "audited": 0}
    assert case.error(problem.solve_exact(fields[3]), exact[3]) < 1e-11


@pytest.mark.parametrize("kind", KINDS)
def test_the_iterative_route_gives_the_solution_of_linear_problem(kind):
    case = make_case(kind)
    problem, fields = case.sketched(route="iterative"), case.fields(19, deviation=0.7)
    exact = case.exact(fields)
    for count, rtol in [(1, 1e-5), (2, 1e-3), (19, 1e-2), (19, 1e-4), (11, 1e-8), (3, None)]:
        found = problem.solve_many(fields[:count], rtol=rtol)
        assert case.error(found, exact[:count]) < (rtol or 1e-8)
    assert problem.counts == {"sketched": 0, "iterative": 55, "direct": 0, "audited": 0}


def test_what_conjugate_gradients_cannot_reach_is_factorised():
    case = make_case("solid")
    problem, fields = case.sketched(route="iterative"), case.fields(4)
    fields[2] = np.where(np.abs(case.midpoints[:, 0] - 0.5) < 0.2, 1e12, 1.0)
    exact = case.sketched(route="direct").solve_many(fields, rtol=1e-10)
    assert case.error(problem.solve_many(fields, rtol=1e-10), exact) < 2e-10
    assert problem.counts == {"sketched": 0, "iterative": 3, "direct": 1, "audited": 0}
