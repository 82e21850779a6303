"""Measurement points in the ball, and a solution's values at points."""

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.sparse
from dolfinx import fem, geometry

from benchmarks.case import Case


def points_in_ball(count: int) -> np.ndarray:
    """Return the same points each time, uniformly distributed within radius 0.9."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return 0.9 * np.cbrt(rng.uniform(size=(count, 1))) * directions


def point_evaluation(case: Case, points: np.ndarray) -> scipy.sparse.csr_matrix:
    """Return the matrix that takes a solution to its values at the points."""
    return values_at(case.space, points)


def values_at(space: fem.FunctionSpace, points: np.ndarray) -> scipy.sparse.csr_matrix:
    """Return the matrix that takes a scalar Lagrange function on simplices to point values."""
    mesh, tdim = space.mesh, space.mesh.topology.dim
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    candidates = geometry.compute_collisions_points(geometry.bb_tree(mesh, tdim), points)
    holders = geometry.compute_colliding_cells(mesh, candidates, points)
    cells = [holders.links(k)[0] for k in range(len(points))]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    edges = corners[:, 1:] - corners[:, :1]
    reference = ((points[:, None] - corners[:, :1]) @ np.linalg.pinv(edges))[:, 0]
    shapes = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    dofs = space.dofmap.list[cells]
    rows = shapes.ravel(), dofs.ravel(), np.arange(0, dofs.size + 1, dofs.shape[1])
    return scipy.sparse.csr_matrix(rows, shape=(len(points), space.dofmap.index_map.size_local))
