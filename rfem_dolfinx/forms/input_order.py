"""Input order: that of the user's mesh file, which does not depend on the number of ranks."""

import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.compat import file_cells, geometry_of
from rfem_dolfinx.forms.spaces import global_blocks, lengths, unrolled_dofs
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Numbering:
    """Where this rank's entries of ``Function.x.array`` stand in input order.

    Attributes:
        index: The place of each entry, ghosts included.
        total: The number of entries over all ranks.
        in_file: Its place in an array over all the file's nodes, if the space skips some of them.
        file_total: The least length of such an array.
    """

    index: np.ndarray
    total: int
    in_file: np.ndarray | None
    file_total: int


_known: dict[int, Numbering] = {}


def numbering(space: fem.FunctionSpace) -> Numbering:
    """Return a space's numbering. Collective."""
    if id(space) not in _known:
        _known[id(space)] = _number(space)
        weakref.finalize(space, _known.pop, id(space), None)
    return _known[id(space)]


def _number(space: fem.FunctionSpace) -> Numbering:
    """Put dofs on mesh nodes in the nodes' order, and the rest after them in their cells' order."""
    mesh, dofmap, block = space.mesh, space.dofmap, space.dofmap.index_map_bs
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    count = cell_map.size_local
    cells = file_cells(mesh)[:count]
    if mesh.comm.allreduce(len(cells) != count):  # A mesh made from another has no file.
        cells = np.arange(*cell_map.local_range)
    file_nodes = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    node_count = mesh.comm.allreduce(int(file_nodes.max(initial=-1)) + 1, MPI.MAX)
    dofs = unrolled_dofs(space)[:count, ::block] // block
    keys = node_count + cells[:, None] * dofs.shape[1] + np.arange(dofs.shape[1])
    for dof, node in _dofs_on_nodes(space):
        keys[:, dof] = file_nodes[geometry_of(mesh)[0][:count, node]]
    index_map = dofmap.index_map
    to_global = global_blocks(space)
    least = np.full(index_map.size_global, np.iinfo(np.int64).max)
    np.minimum.at(least, to_global[dofs.ravel()], keys.ravel())
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    place = np.empty_like(least)
    place[np.argsort(least)] = np.arange(len(least))

    def unrolled(blocks: np.ndarray) -> np.ndarray:
        return np.asarray((blocks[to_global, None] * block + np.arange(block)).ravel())

    skips = least.max() < node_count and len(least) < node_count
    return Numbering(
        unrolled(place), len(least) * block, unrolled(least) if skips else None, node_count * block
    )


def _dofs_on_nodes(space: fem.FunctionSpace) -> list[tuple[int, int]]:
    """Pair each of a cell's dofs that sits on a node of the geometry with that node."""
    element = space.ufl_element()
    if element.is_mixed or element.discontinuous or element.element_family != basix.ElementFamily.P:
        return []
    points = space.element.basix_element.points
    nodes = space.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    return [(i, j) for i, j in np.argwhere(np.abs(points[:, None] - nodes).max(axis=2) < 1e-10)]


def from_input_order(space: fem.FunctionSpace, values: Any) -> np.ndarray:
    """Rearrange values from the order of the mesh file into DOLFINx's. Collective.

    Args:
        space: The function space. A piecewise constant one follows the file's cells, and a Lagrange
            one its nodes. Dofs that are on no node come after those that are.
        values: The whole array, on every rank: flat, or with a row for each cell or node. A 2-D
            array with one flat field in each row is rearranged row by row.

    Returns:
        This rank's values, laid out like ``Function(space).x.array``, ghosts included.
    """
    order, block = numbering(space), space.dofmap.index_map_bs
    with Ranks(space.mesh.comm).together():
        array = np.asarray(values)
        if array.ndim > 1 and array.shape[-1] != order.total and np.prod(array.shape[1:]) == block:
            array = array.ravel()
        length = array.shape[-1] if array.ndim else 0
        if length == order.total:
            return array.take(order.index, axis=-1)
        if order.in_file is not None and length == order.file_total:
            return array.take(order.in_file, axis=-1)
        or_file = f", or {order.file_total} up to the last node that a cell uses"
        raise ValueError(
            f"values have shape {np.shape(values)}, but the space has {order.total} entries in all"
            + (or_file if order.in_file is not None else "")
        )


def to_input_order(space: fem.FunctionSpace, values: Any) -> np.ndarray:
    """Gather values into the order of the mesh file. The inverse of `from_input_order`.

    Args:
        space: The function space.
        values: A ``Function``, or this rank's values laid out like its ``x.array``, or a 2-D array
            of such rows. Ghost entries are ignored, and may be left off.

    Returns:
        The whole array, on every rank. File nodes that carry no dof are left out.
    """
    order, (owned, padded), ranks = numbering(space), lengths(space), Ranks(space.mesh.comm)
    with ranks.together():
        if isinstance(values, fem.Function):
            own = values.function_space
            if own.mesh is not space.mesh or own.ufl_element() != space.ufl_element():
                raise ValueError("values is a Function in another function space")
            values = values.x.array
        array = np.asarray(values)
        if array.ndim == 0 or array.shape[-1] not in (owned, padded):
            raise ValueError(
                f"values have shape {array.shape}, but rank {ranks.rank} has {owned} entries of "
                f"the space, or {padded} with its ghosts"
            )
    parts = ranks.gather((order.index[:owned], array[..., :owned]))
    if len({part.shape[:-1] for _, part in parts}) > 1:
        raise ValueError("every rank must pass the same number of rows")
    whole = np.empty((*array.shape[:-1], order.total), np.result_type(*(p for _, p in parts)))
    for index, part in parts:
        whole[..., index] = part
    return whole
