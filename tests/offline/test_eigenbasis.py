"""The paper's basis, against a dense eigensolver."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from cases import Case
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


# The larger mesh goes to SLEPc, and the smaller to LAPACK.
@pytest.mark.parametrize("n", [6, 16])
@pytest.mark.parametrize("neumann", [False, True])
def test_solutions_are_projections_on_the_lowest_eigenvectors(n, neumann):
    case = Case(n=n)
    case.L = (case.x[0] ** 2 - case.x[1] / 1.5) * case.v * ufl.dx
    case.bcs = [] if neumann else case.bcs
    case.p.x.array[:] = case.fields(1)[0]
    free = np.ones(len(case.nodes), dtype=bool)
    for bc in case.bcs:
        free[bc.dof_indices()[0]] = False
    # The cells are equal, so the stiffness matrix is a multiple of D'D.
    laplacian, matrix = (
        fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(free, free)]
        for form in (case.stiffness * ufl.dx, case.a)
    )
    modes = scipy.linalg.eigh(laplacian)[1][:, int(neumann) :][:, :7]
    load = fem.assemble_vector(fem.form(case.L)).array[free]
    expected = modes @ np.linalg.solve(modes.T @ matrix @ modes, modes.T @ load)
    problem = case.sketched(basis=rfem.LaplacianBasis(7), sketch=rfem.ExactProjection())
    found = problem.solve().x.array[free]
    assert found - neumann * found.mean() == pytest.approx(expected, abs=1e-7)


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(("cell", "n", "size"), [("cube", 11, 20), ("hexahedron", 9, 17)])
def test_every_copy_of_a_repeated_eigenvalue_is_found(cell, n, size):
    kind = mesh.CellType.tetrahedron if cell == "cube" else mesh.CellType.hexahedron
    domain = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    V = fem.functionspace(domain, ("Lagrange", 1))
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    p.x.array[:] = 1
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    wall = np.abs(V.tabulate_dof_coordinates() - 0.5).max(axis=1) > 0.499
    x = ufl.SpatialCoordinate(domain)
    L = ufl.exp(3 * x[0] + 5 * x[1] * x[2] ** 2) * v * ufl.dx
    bcs = [fem.dirichletbc(0.0, np.flatnonzero(wall).astype(np.int32), V)]
    matrix = fem.assemble_matrix(fem.form(a)).to_dense()[np.ix_(~wall, ~wall)]
    values, modes = scipy.linalg.eigh(matrix)
    # The basis ends at a gap, so the lowest eigenspace is unique.
    assert values[size] > 1.001 * values[size - 1]
    load = fem.assemble_vector(fem.form(L)).array[~wall]
    expected = modes[:, :size] @ (load @ modes[:, :size] / values[:size])
    options = {"basis": rfem.LaplacianBasis(size), "sketch": rfem.ExactProjection()}
    found = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, **options).solve().x.array[~wall]
    assert found == pytest.approx(expected, abs=1e-5 * expected.max())
