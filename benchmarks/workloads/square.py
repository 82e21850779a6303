"""The unit square, and what the scripts on it share."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.fields import gaussian


def unit_square(n: int, comm: MPI.Comm = MPI.COMM_SELF) -> mesh.Mesh:
    """Return the unit square in 2 n^2 triangles."""
    domain = mesh.create_unit_square(comm, n, n)
    domain.topology.create_connectivity(1, 2)
    return domain


def side_dofs(space: fem.FunctionSpace, axis: int, position: float) -> np.ndarray:
    """Return the dofs on one side."""
    return fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[axis], position))


def boundary_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the dofs on the whole boundary."""
    return fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))


def side_measure(domain: mesh.Mesh, axis: int, position: float) -> ufl.Measure:
    """Return the measure of one side."""
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], position))
    return ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))


def random_fields(space: fem.FunctionSpace, count: int, seed: int, length: float) -> np.ndarray:
    """Return Gaussian fields of variance 1, one in each row."""
    return gaussian(space.tabulate_dof_coordinates(), count, seed, length)


def cosine_modes(space: fem.FunctionSpace, count: int) -> np.ndarray:
    """Return the leading modes, one in each row, of a Matérn-like field of mean variance 1."""
    waves = np.indices((count, count)).reshape(2, -1).T
    waves = waves[np.argsort((waves**2).sum(axis=1), kind="stable")[:count]]
    x = space.tabulate_dof_coordinates()[:, :2]
    modes = np.cos(np.pi * waves[:, None] * x).prod(axis=2) / (9 + (waves**2).sum(axis=1)[:, None])
    return modes / np.sqrt((modes**2).sum(axis=0).mean())
