"""Input order: that of the user's mesh file, which does not depend on the number of ranks.

A refined mesh has no file, so its cells and nodes go by position. So do the cells of a submesh.
"""

import math
import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from rfem_dolfinx.discrete.fields import unmasked
from rfem_dolfinx.forms import position_order, refined_meshes
from rfem_dolfinx.forms.compat import file_cells, geometry_of
from rfem_dolfinx.forms.orientation import (
    Frames,
    Orientation,
    has_point_values,
    orientation,
    turned_slots,
)
from rfem_dolfinx.forms.spaces import global_blocks, lengths, unrolled_dofs
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Numbering:
    """Where this rank's entries of ``Function.x.array`` stand in input order.

    Attributes:
        index: The place of each entry, ghosts included.
        total: The number of entries over all ranks.
        in_file: Its place in an array over all the file's nodes, if every dof is on one.
        file_total: The least length of such an array. The file may have unused nodes at its end.
        orientation: What else the values need, if DOLFINx has turned their edges or cells.
    """

    index: np.ndarray
    total: int
    in_file: np.ndarray | None
    file_total: int
    orientation: Orientation | None

    def local(self, whole: np.ndarray) -> np.ndarray:
        """Return this rank's entries of fields in input order, which lie along the last axis."""
        if self.orientation is not None:
            whole = self.orientation.undo(whole)
        return whole.take(self.index, axis=-1)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a derivative in this rank's entries into its part of one in input order."""
        whole = np.bincount(self.index, gradient, self.total)
        return whole if self.orientation is None else self.orientation.from_input.T @ whole


_known: dict[int, Numbering] = {}


def numbering(space: fem.FunctionSpace) -> Numbering:
    """Return a space's numbering. Collective."""
    if id(space) not in _known:
        _known[id(space)] = number(space)
        weakref.finalize(space, _known.pop, id(space), None)
    return _known[id(space)]


def number(space: fem.FunctionSpace, orient: bool = True) -> Numbering:
    """Number a space afresh. Without ``orient``, its values stay as DOLFINx has them."""
    mesh = space.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    cells = file_cells(mesh)[:count]
    is_submesh = mesh.comm.allreduce(len(cells) != count)
    nodes = frames = None
    if not (is_submesh or refined_meshes.is_refined(mesh, cells)):
        if orient and space.element.needs_dof_transformations:
            frames = Frames.as_on_one_rank(mesh, cells)
        return number_dofs(space, cells, frames=frames)
    cells, slots = position_order.cell_places(mesh, count), position_order.slots(space, count)
    if not is_submesh or refined_meshes.has_refined_parent(mesh, count):
        nodes = position_order.node_places(mesh)
    if orient and not has_point_values(space.ufl_element()):
        # A submesh of cells, unlike one of facets, lists their vertices as the file does.
        if nodes is None and mesh.topology.dim == mesh.geometry.dim:
            frames = Frames(np.zeros_like(cells), np.zeros_like(cells))
        else:
            frames = Frames.by_position(mesh, count)
            slots = turned_slots(space, frames, slots)
    return number_dofs(space, cells, slots, nodes, frames)


def number_dofs(
    space: fem.FunctionSpace,
    cells: np.ndarray,
    slots: np.ndarray | None = None,
    nodes: np.ndarray | None = None,
    frames: Frames | None = None,
) -> Numbering:
    """Put dofs on mesh nodes in the nodes' order, and the rest after them in their cells' order.

    Args:
        space: The function space.
        cells: The place of each owned cell.
        slots: The place of each dof within its cell. By default the element's order.
        nodes: The place of each node. By default that in the file.
        frames: How to orient each owned cell. By default as DOLFINx has.
    """
    mesh, count = space.mesh, len(cells)
    block = space.dofmap.index_map_bs
    dofs = unrolled_dofs(space)[:count, ::block] // block
    nodes_have_file = nodes is None
    if slots is None:
        slots = np.arange(dofs.shape[1])
    if nodes is None:
        nodes = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    node_count = mesh.comm.allreduce(int(nodes.max(initial=-1)) + 1, MPI.MAX)
    in_cells = cells[:, None] * dofs.shape[1] + slots
    keys = node_count + in_cells
    for dof, node in _dofs_on_nodes(space):
        keys[:, dof] = nodes[geometry_of(mesh)[0][:count, node]]
    to_global = global_blocks(space)

    def least_of(values: np.ndarray) -> np.ndarray:
        least = np.full(space.dofmap.index_map.size_global, np.iinfo(np.int64).max)
        np.minimum.at(least, to_global[dofs.ravel()], values.ravel())
        mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return least

    def unrolled(blocks: np.ndarray) -> np.ndarray:
        return np.asarray((blocks[to_global, None] * block + np.arange(block)).ravel())

    least = least_of(keys)
    # The two sides of a crack have nodes in one position, which their cells tell apart.
    order = np.argsort(least) if nodes_have_file else np.lexsort((least_of(in_cells), least))
    place = np.empty_like(least)
    place[order] = np.arange(len(least))
    in_file = unrolled(least) if nodes_have_file and least.max() < node_count else None
    index, turning = unrolled(place), None
    if frames is not None:
        firsts = (in_cells == least_of(in_cells)[to_global[dofs]]).repeat(block, axis=1)
        turning = orientation(space, frames, index[unrolled_dofs(space)[:count]], firsts)
    return Numbering(index, len(least) * block, in_file, node_count * block, turning)


def _dofs_on_nodes(space: fem.FunctionSpace) -> list[tuple[int, int]]:
    """Pair each of a cell's dofs that sits on a node of the geometry with that node."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.discontinuous:
        return []
    if element.element_family != basix.ElementFamily.P:
        return []
    points = space.element.basix_element.points
    nodes = space.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    return [(i, j) for i, j in np.argwhere(np.abs(points[:, None] - nodes).max(axis=2) < 1e-10)]


def from_input_order(space: fem.FunctionSpace, values: Any) -> np.ndarray:
    """Rearrange values from the order of the mesh file into DOLFINx's. Collective.

    Args:
        space: The function space. A piecewise constant one follows the file's cells, and a Lagrange
            one its nodes. Dofs that are on no node come after those that are. A refined mesh has
            no file: its nodes and its cells' midpoints go by position, with x running fastest.
            A submesh's cells go by position too, and its nodes follow its parent's.
            Oriented dofs, as in H(div) and H(curl), are transformed as well as moved.
        values: The whole array, on every rank: flat, or with a row for each cell or node. An
            array with one such field in each row is rearranged row by row. Nodal values may
            include the file's nodes that no cell uses.

    Returns:
        This rank's values, laid out like ``Function(space).x.array``, ghosts included.
    """
    order = numbering(space)
    with Ranks(space.mesh.comm).together():
        array = _flattened(np.asarray(unmasked(values)), space, order.total)
        length = array.shape[-1] if array.ndim else 0
        if length == order.total:
            return order.local(array)
        message = (
            f"values have shape {np.shape(values)}, but the space has {order.total} entries in all"
        )
        if order.in_file is None:
            raise ValueError(message)
        spare = length - order.file_total
        block = space.dofmap.index_map_bs
        if 0 <= spare <= block * _spare_nodes(order.file_total // block) and spare % block == 0:
            return array.take(order.in_file, axis=-1)
        if order.file_total != order.total:
            message += f", or {order.file_total} up to the last node that a cell uses"
        if spare > 0:
            message += ": if the file ends in so many unused nodes, leave their values off"
        raise ValueError(message)


def _spare_nodes(count: int) -> int:
    """Return how many unused nodes a file may end in, of which DOLFINx keeps no record.

    A few are usual, such as the centres of arcs. Many more mean an array for another space.
    """
    return max(min(count // 4, 32), count // 100, 1)


def _flattened(array: np.ndarray, space: fem.FunctionSpace, total: int) -> np.ndarray:
    """Return fields that have a row for each cell or node as flat ones, and others unchanged."""
    if array.ndim < 2 or array.shape[-1] == total:
        return array
    rows = [tuple(space.value_shape), (space.dofmap.index_map_bs,)]
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.discontinuous:
        rows.append((space.element.space_dimension,))
    for row in rows:
        leading = array.ndim - len(row) - 1
        if row and leading >= 0 and array.shape[leading + 1 :] == row:
            return array.reshape(*array.shape[:leading], math.prod(array.shape[leading:]))
    return array


def to_input_order(space: fem.FunctionSpace, values: Any) -> np.ndarray:
    """Gather values into the order of the mesh file. The inverse of `from_input_order`.

    Args:
        space: The function space.
        values: A ``Function``, or this rank's values laid out like its ``x.array`` (flat, or with
            a row for each cell or node), or an array with one such field in each row. Ghost
            entries are ignored, and may be left off.

    Returns:
        The whole array, flat, on every rank. File nodes that carry no dof are left out.
    """
    order = numbering(space)
    owned, padded = lengths(space)
    ranks = Ranks(space.mesh.comm)
    with ranks.together():
        if isinstance(values, fem.Function):
            own = values.function_space
            if own.mesh is not space.mesh or own.ufl_element() != space.ufl_element():
                raise ValueError("values is a Function in another function space")
            values = values.x.array
        array = np.asarray(unmasked(values))
        if array.shape[-1:] != (owned,):
            array = _flattened(array, space, padded)
        if array.ndim == 0 or array.shape[-1] not in (owned, padded):
            raise ValueError(
                f"values have shape {np.shape(values)}, but rank {ranks.rank} has {owned} entries "
                f"of the space, or {padded} with its ghosts"
            )
    ranks.require_same("number of rows", array.shape[:-1])
    rows = np.moveaxis(array[..., :owned], -1, 0)
    whole = ranks.gather_rows(order.index[:owned], rows, everywhere=True)
    whole = np.ascontiguousarray(np.moveaxis(np.asarray(whole), 0, -1))
    return whole if order.orientation is None else order.orientation.apply(whole)
