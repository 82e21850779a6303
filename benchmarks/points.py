"""Measurement points in the ball, and a solution's values there."""

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.sparse
from dolfinx import geometry

from benchmarks.case import Case


def points_in_ball(count: int) -> np.ndarray:
    """Return the same points each time, uniformly distributed within radius 0.9."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return 0.9 * np.cbrt(rng.uniform(size=(count, 1))) * directions


def point_evaluation(case: Case, points: np.ndarray) -> scipy.sparse.csr_matrix:
    """Return the matrix that takes a P1 solution on tetrahedra to its values at the points."""
    candidates = geometry.compute_collisions_points(geometry.bb_tree(case.mesh, 3), points)
    holders = geometry.compute_colliding_cells(case.mesh, candidates, points)
    dofs = case.space.dofmap.list[[holders.links(k)[0] for k in range(len(points))]]
    x = case.space.tabulate_dof_coordinates()
    corners = np.insert(x[dofs], 3, 1.0, axis=2).transpose(0, 2, 1)
    barycentric = np.linalg.solve(corners, np.insert(points, 3, 1.0, axis=1)[..., None])
    rows = barycentric.ravel(), dofs.ravel(), np.arange(0, dofs.size + 1, 4)
    return scipy.sparse.csr_matrix(rows, shape=(len(points), len(x)))
