"""The arrays that describe a mesh and its function spaces."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy
import ufl
from dolfinx import fem

from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.definition import Forms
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
    """This rank's owned cells, in the order of a piecewise constant coefficient's values.

    Attributes:
        index: DOLFINx's index of each.
        components: The number of that coefficient's values in each, or 0 if there is none.
        midpoints: Shape ``(cells, gdim)``.
        volumes: The size of each.
    """

    index: np.ndarray
    components: int
    midpoints: np.ndarray
    volumes: np.ndarray


def is_cellwise(space: fem.FunctionSpace) -> bool:
    """Tell whether a space's functions are piecewise constant, with their own dofs in each cell."""
    element = space.ufl_element()
    if element.is_mixed:
        return all(is_cellwise(space.sub(i)) for i in range(space.num_sub_spaces))
    return not (element.is_quadrature or element.is_real) and element.embedded_superdegree == 0


def cells_of(forms: Forms, ranks: Ranks) -> Cells:
    """Describe the owned cells. Collective."""
    mesh = forms.space.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    index = np.arange(count)
    components = 0
    own: Any = getattr(forms.coefficient, "function_space", None)
    if own is not None and is_cellwise(own):
        dofs = unrolled_dofs(own)[:count]
        order = np.argsort(dofs[:, 0], kind="stable")
        if not ranks.any((dofs[order].ravel() != np.arange(dofs.size)).any()):
            index = order
            components = dofs.shape[1]
    nodes = geometry_of(mesh)[0][index]
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    midpoints = sum(points.take(column, axis=0) for column in nodes.T) / nodes.shape[1]
    scalars = own if components and not own.value_shape else fem.functionspace(mesh, ("DG", 0))
    sizes = forms.assemble(ufl.TestFunction(scalars) * ufl.dx)
    return Cells(index, components, midpoints, sizes[scalars.dofmap.list[index, 0]])


def unit_mass(space: fem.FunctionSpace) -> np.ndarray:
    """Return the mass matrix of an undistorted cell of size 1, over its unrolled dofs."""
    element = space.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    return np.kron(values.T @ (values * weights[:, None]) / weights.sum(), np.eye(space.dofmap.bs))


def transformation(element: Any, way: int) -> np.ndarray:
    """Return the dof transformation of a cell with some permutation info.

    DOLFINx's own ``T_apply`` crashes on a mixed element.
    """
    if element.is_mixed:
        blocks = (transformation(each, way) for each in element.sub_elements)
        return np.asarray(scipy.linalg.block_diag(*blocks))
    if element.sub_elements:
        return np.kron(transformation(element.sub_elements[0], way), np.eye(element.block_size))
    matrix = np.eye(element.dim)
    # The dofmap has taken care of mere permutations.
    if not (
        element.is_quadrature
        or element.is_real
        or element.basix_element.dof_transformations_are_permutations
    ):
        element.basix_element.T_apply(matrix.reshape(-1), element.dim, way)
    return matrix
