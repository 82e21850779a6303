"""The arrays that describe a mesh and its function spaces."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.parallel.comm import Ranks


def ranks_of(mesh: dolfinx.mesh.Mesh) -> Ranks:
    """Return the processes that share a mesh."""
    names = mesh.comm.allgather(MPI.Get_processor_name())
    return Ranks(mesh.comm, names.count(names[mesh.comm.rank]))


def unrolled_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return each cell's indices into ``Function.x.array``, ghost cells included."""
    blocks, size = space.dofmap.list, space.dofmap.bs
    dofs = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return np.asarray(dofs.reshape(len(blocks), blocks.shape[1] * size))


def global_blocks(space: fem.FunctionSpace) -> np.ndarray:
    """Return the global index of each of this rank's blocks of dofs, ghosts included."""
    index_map = space.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def lengths(space: fem.FunctionSpace) -> tuple[int, int]:
    """Return the length of ``Function.x.array`` without and with its ghosts."""
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    return index_map.size_local * size, (index_map.size_local + index_map.num_ghosts) * size


@dataclass(frozen=True)
class Cells:
    """This rank's owned cells, in the order of the coefficient's values.

    Attributes:
        index: DOLFINx's index of each.
        components: The number of the coefficient's values in each.
        midpoints: Shape ``(cells, gdim)``.
        volumes: The size of each.
    """

    index: np.ndarray
    components: int
    midpoints: np.ndarray
    volumes: np.ndarray


def cells_of(coefficient: fem.Function, ranks: Ranks) -> Cells:
    """Describe the owned cells."""
    mesh = coefficient.function_space.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    dofs = unrolled_dofs(coefficient.function_space)[:count]
    index = np.argsort(dofs[:, 0], kind="stable")
    if ranks.any((dofs[index].ravel() != np.arange(dofs.size)).any()):
        raise UnsupportedFormError("the coefficient's space must keep each cell's values together")
    nodes = geometry_of(mesh)[0][index]
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    midpoints = sum(points.take(column, axis=0) for column in nodes.T) / nodes.shape[1]
    own = coefficient.function_space
    sizes = fem.assemble_vector(
        fem.form(ufl.TestFunction(own)[(0,) * len(own.value_shape)] * ufl.dx)
    )
    return Cells(index, dofs.shape[1], midpoints, sizes.array[: dofs.size : dofs.shape[1]].copy())


def unit_mass(space: fem.FunctionSpace) -> np.ndarray:
    """Return the mass matrix of an undistorted cell of size 1, over its unrolled dofs."""
    element = space.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    return np.kron(values.T @ (values * weights[:, None]) / weights.sum(), np.eye(space.dofmap.bs))
