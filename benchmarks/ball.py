"""The paper's Dirichlet problem in the unit ball."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh, exterior_facet_indices

from benchmarks.cache import cached
from benchmarks.case import Case, cell_midpoints
from benchmarks.meshing import simplices

SIZE = 0.0467  # about 189,000 tetrahedra, as in the paper
LARGE_SIZE = 0.0215  # ten times as many


def ball_mesh(size: float = SIZE, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """Return the unit ball in tetrahedra of edge `size`. Gmsh runs once for each size."""
    nodes, cells = np.empty((0, 3)), np.empty((0, 4), dtype=np.int64)
    if comm.rank == 0:
        stored = cached(f"ball-{size:g}", lambda: _generate(size))
        nodes, cells = stored["nodes"], stored["cells"]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return create_mesh(comm, cells=cells, e=geometry, x=nodes)


def ball_problem(size: float = SIZE, comm: MPI.Comm = MPI.COMM_WORLD, *, degree: int = 1) -> Case:
    """Return -div(p grad u) = f with u = 0 on the sphere and f = 5 near (-0.5, 0, 0).

    The coefficient p starts at 1.
    """
    mesh = ball_mesh(size, comm)
    V = fem.functionspace(mesh, ("Lagrange", degree))
    Q = fem.functionspace(mesh, ("DG", 0))
    midpoints = cell_midpoints(Q)
    p, f = fem.Function(Q, name="p"), fem.Function(Q, name="f")
    p.x.array[:] = 1.0
    f.x.array[:] = 5.0 * (np.linalg.norm(midpoints - [-0.5, 0.0, 0.0], axis=1) < 0.3)
    mesh.topology.create_connectivity(2, 3)
    sphere = fem.locate_dofs_topological(V, 2, exterior_facet_indices(mesh.topology))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Case(mesh, a, f * v * ufl.dx, p, [fem.dirichletbc(0.0, sphere, V)], midpoints)


def _generate(size: float) -> dict[str, np.ndarray]:
    return simplices(lambda occ: occ.addSphere(0, 0, 0, 1), 3, size)
