"""Scalar diffusion, however it is written and on whatever cells."""

import numpy as np
import pytest
import ufl
from cases import Case, mesh_file
from dolfinx import fem
from ufl import dot, grad, inner

pytestmark = pytest.mark.usefixtures("quick_compiles")

SPELLINGS = {
    "dot": lambda c: c.p * dot(grad(c.u), grad(c.v)) * ufl.dx,
    "inside": lambda c: inner(c.p * grad(c.u), grad(c.v)) * ufl.dx,
    "beside the test function": lambda c: inner(grad(c.v) * c.p, ufl.nabla_grad(c.u)) * ufl.dx,
    "under the gradient": lambda c: inner(grad(c.p * c.u), grad(c.v)) * ufl.dx,
    "factors": lambda c: 3 * (c.constant(0.5) * c.p / 7 * c.stiffness * ufl.dx),
    "indices": lambda c: c.p * c.u.dx(ufl.i) * c.v.dx(ufl.i) * ufl.dx,
    "derivatives": lambda c: sum(c.p * c.u.dx(i) * c.v.dx(i) * ufl.dx for i in range(2)),
    "subdomains": lambda c: c.p * c.stiffness * c.dx(1) + 2 * c.p * c.stiffness * c.dx(2),
    "several tags": lambda c: c.p * c.stiffness * c.dx((1, 2), degree=3),
    "variable": lambda c: ufl.variable(c.p) * c.stiffness * ufl.dx,
    "energy": lambda c: hessian(c, c.function(lambda x: x[0])),
    "materials": lambda c: ufl.conditional(c.x[0] < 0.5, c.p, 3 * c.p) * c.stiffness * ufl.dx,
}


def hessian(c, w):
    energy = c.p / 2 * inner(grad(w), grad(w)) * ufl.dx
    return ufl.derivative(ufl.derivative(energy, w, c.v), w, c.u)


def check(case):
    fields = case.fields(3)
    problem, exact = case.sketched(max_error=None), case.exact(fields)
    assert case.error(problem.solve(np.ones(case.owned)), case.exact(0 * fields[0] + 1)) < 1e-5
    assert case.error(problem.solve_many(fields), exact) < 1e-2
    assert case.error(problem.solve_many(fields, rtol=1e-8), exact) < 1e-8
    assert case.error(problem.solve_exact(fields[0]), exact[0]) < 1e-10


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_is_read(spelling):
    case = Case()
    case.a = SPELLINGS[spelling](case)
    check(case)


def test_a_residual_split_by_lhs_and_rhs_is_read():
    case = Case()
    residual = (case.p * case.stiffness - case.f * case.v) * ufl.dx
    case.a, case.L = ufl.lhs(residual), ufl.rhs(residual)
    check(case)


@pytest.mark.parametrize(
    ("cell", "n", "curved"),
    [
        ("interval", 100, False),
        ("triangle", 12, True),
        pytest.param("tetrahedron", 5, False, marks=pytest.mark.ranks),
        ("tetrahedron", 4, True),
    ],
)
def test_any_simplex_is_read(cell, n, curved):
    check(Case(cell, n, curved=curved))


@pytest.mark.ranks
def test_cells_that_no_term_covers_are_allowed_where_their_dofs_are_held():
    case = Case()
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: x[0] > 0.49)
    case.a, case.bcs = case.p * case.stiffness * case.dx(1), [fem.dirichletbc(0.3, dofs, case.V)]
    problem, field = case.sketched(max_error=None), case.fields(1)[0]
    # LinearProblem needs a matrix entry in every row.
    case.a += case.constant(0.0) * case.stiffness * case.dx(2)
    assert case.error(problem.solve(field), case.exact(field)) < 1e-2
    assert case.error(problem.solve(field, rtol=1e-8), case.exact(field)) < 1e-8
    assert case.error(problem.solve_exact(field), case.exact(field)) < 1e-10


def test_a_surface_in_space_is_read():
    nodes, cells = mesh_file("triangle", 8)
    check(Case(file=(np.column_stack([nodes, np.sin(2 * nodes[:, 1])]), cells)))
