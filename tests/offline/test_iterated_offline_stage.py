"""Large solids are never factorised. Small ones are iterated on here, by naming that route."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import rfem_dolfinx as rfem


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "elasticity"])
def test_iterative_solves_build_as_good_a_basis_as_a_factorisation(kind):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 7, 7, 7)
    V = fem.functionspace(
        domain, ("Lagrange", 1, (3,)) if kind == "elasticity" else ("Lagrange", 1)
    )
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    if kind == "elasticity":
        a = p * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
        L = v[2] * ufl.dx
    else:
        a, L = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, (x[0] - 0.5) * v * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda at: at[0] < 1e-9)
    bcs = [] if kind == "neumann" else [fem.dirichletbc(fem.Function(V), held)]
    waves = np.random.default_rng(0).normal(0, 3, (3, 16))
    fields = np.exp(0.5 * np.cos(p.function_space.tabulate_dof_coordinates() @ waves + 1)).T

    def whole(rows):
        return rfem.to_input_order(V, rows)

    factorised, iterated = (
        rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, route=route, sketch=rfem.RegionSketch())
        for route in ("direct", "iterative")
    )
    exact = whole(np.array([factorised.solve_exact(field).x.array.copy() for field in fields]))

    def error(rows):
        return np.linalg.norm(whole(rows) - exact) / np.linalg.norm(exact)

    errors = [[each.estimate_error(field) for field in fields] for each in (iterated, factorised)]
    assert np.mean(errors[0]) < 1.5 * np.mean(errors[1]) < 0.02
    assert error(iterated.solve_many(fields, rtol=1e-4)) < 1e-4


def slab(thickness, gap=False):
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, thickness]], [12, 12, 12])
    V, Q = (fem.functionspace(domain, each) for each in (("Lagrange", 1), ("DG", 0)))
    p, solid = fem.Function(Q), fem.Function(Q)
    p.x.array[:] = 1.0
    solid.interpolate(lambda x: 1.0 - gap * (np.abs(x[0] - 0.54) < 0.04))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    a = p * solid * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return {"a": a, "L": v * ufl.dx, "coefficient": p, "bcs": [bc]}


@pytest.mark.ranks
@pytest.mark.parametrize("thickness", [1.0, 0.01])
def test_the_reference_is_solved_exactly_also_on_stretched_cells(thickness):
    forms = slab(thickness)
    problem = rfem.SketchedProblem(**forms, route="iterative", sketch=rfem.RegionSketch())
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    stock = LinearProblem(
        forms["a"], forms["L"], bcs=forms["bcs"], petsc_options_prefix="s_", petsc_options=options
    )
    assert problem.estimate_error() < 1e-6
    np.testing.assert_allclose(problem.solve().x.array, stock.solve().x.array, atol=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("route", ["direct", "iterative"])
def test_a_loose_piece_is_refused(route):
    with pytest.raises(rfem.UnsupportedFormError, match="singular"):
        rfem.SketchedProblem(**slab(1.0, gap=True), route=route)
