"""Large solids are never factorised. Small ones take that path here."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import rfem_dolfinx as rfem
from rfem_dolfinx.forms.discretise import Forms, discretise
from rfem_dolfinx.offline.nominal_solution import solve_reference
from rfem_dolfinx.solvers.full_model import FullModel


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "elasticity"])
def test_iterative_solves_build_as_good_a_basis_as_a_factorisation(kind, monkeypatch):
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

    factorised = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs)
    exact = whole(np.array([factorised.solve_exact(field).x.array.copy() for field in fields]))
    monkeypatch.setattr("rfem_dolfinx.solvers.petsc._QUICK_LIMIT", 0)
    iterated = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs)

    def error(rows):
        return np.linalg.norm(whole(rows) - exact) / np.linalg.norm(exact)

    assert error(iterated.solve_many(fields)) < 1.5 * error(factorised.solve_many(fields)) < 0.02
    assert error(iterated.solve_many(fields, rtol=1e-4)) < 1e-4
    assert error(np.array([iterated.solve_exact(field).x.array.copy() for field in fields])) < 1e-9


def slab(thickness, gap=False):
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, thickness]], [12, 12, 12])
    V, Q = (fem.functionspace(domain, each) for each in (("Lagrange", 1), ("DG", 0)))
    p, solid = fem.Function(Q), fem.Function(Q)
    p.x.array[:] = 1.0
    solid.interpolate(lambda x: 1.0 - gap * (np.abs(x[0] - 0.54) < 0.04))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    a = p * solid * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Forms(a, v * ufl.dx, p, [bc], (), V)


@pytest.mark.ranks
@pytest.mark.parametrize("thickness", [1.0, 0.01])
def test_multigrid_is_kept_on_trial_unless_the_cells_are_stretched(thickness, monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.solvers.petsc._MULTIGRID_FROM", 0)
    forms = slab(thickness)
    model = discretise(forms)
    full = FullModel(model.system, None, None, lambda: model.solver)
    reference = solve_reference(model, full, forms.coefficient.x.array[: model.reader.owned])
    model.solver.release()
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    stock = LinearProblem(
        forms.a, forms.L, bcs=forms.bcs, petsc_options_prefix="slab_", petsc_options=options
    )

    assert reference.direct == (thickness < 1)
    np.testing.assert_allclose(reference.responses[:, 0], stock.solve().x.array, atol=1e-7)


@pytest.mark.ranks
def test_a_loose_piece_is_refused_where_multigrid_is_tried(monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.solvers.petsc._MULTIGRID_FROM", 0)
    forms = slab(1.0, gap=True)
    with pytest.raises(rfem.UnsupportedFormError, match="singular"):
        rfem.SketchedProblem(forms.a, forms.L, coefficient=forms.coefficient, bcs=forms.bcs)
