"""Flow through layers of the Tenth SPE Comparative Solution Project's model 2."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

from benchmarks.case import Case, cell_midpoints

_WIDTH, _LENGTH = 1200.0, 2200.0  # feet


def spe10_problem(permeability: np.ndarray, hard: bool) -> tuple[Case, np.ndarray]:
    """Return the problem, on two triangles per block, and one field per layer.

    Args:
        permeability: The value in each block, indexed by layer, y and x.
        hard: If true, f = 1 with u = 0 on the boundary. Otherwise u falls from 1 to 0 along y,
            with no flux through the sides.
    """
    _, ny, nx = permeability.shape
    mesh = create_rectangle(MPI.COMM_SELF, [[0.0, 0.0], [_WIDTH, _LENGTH]], [nx, ny])
    V, Q = fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(mesh, ("DG", 0))
    p = fem.Function(Q, name="p")
    p.x.array[:] = 1.0

    def side(axis: int, position: float, value: float) -> fem.DirichletBC:
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], position, atol=1e-6))
        return fem.dirichletbc(value, dofs, V)

    if hard:
        bcs = [side(0, 0.0, 0.0), side(0, _WIDTH, 0.0), side(1, 0.0, 0.0), side(1, _LENGTH, 0.0)]
    else:
        bcs = [side(1, 0.0, 1.0), side(1, _LENGTH, 0.0)]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(mesh, 1.0 if hard else 0.0) * v * ufl.dx
    midpoints = cell_midpoints(Q)
    i, j = (midpoints[:, :2] / [_WIDTH / nx, _LENGTH / ny]).astype(int).T
    fields = np.ascontiguousarray(permeability[:, j, i], dtype=np.float64)
    return Case(mesh, a, L, p, bcs, midpoints), fields
