"""The paper's basis, against a dense eigensolver."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from cases import Case
from dolfinx import fem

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
