"""Dofs that are not values at points, whose meaning depends on how their cell or edge is turned.

DOLFINx orients edges and faces by its own numbers of the vertices, and refinement lists a cell's
vertices in an order of its own. Both change with the number of ranks. In input order, a mesh from a
file is oriented as it is on one rank. A mesh that has no file has each cell's vertices in order of
position, and each edge and face as the first cell that holds it sees it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy
import ufl
from dolfinx import fem
from scipy import sparse

from rfem_dolfinx.forms import position_order
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.naming import element_name
from rfem_dolfinx.forms.spaces import transformation
from rfem_dolfinx.parallel.comm import Ranks

# An entry of a transformation that is this near to a whole number is one, but for rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Orientation:
    """Sparse matrices on a whole array, in which each entry already has its place.

    Attributes:
        to_input: Turns values in DOLFINx's orientation into those of input order.
        from_input: Its inverse.
    """

    to_input: sparse.csr_array
    from_input: sparse.csr_array

    @classmethod
    def joined(cls, parts: Sequence["Orientation | int"]) -> "Orientation | None":
        """Return that of some arrays end to end. For one that needs none, give its length."""
        if not any(isinstance(each, Orientation) for each in parts):
            return None
        pairs = [
            (each.to_input, each.from_input)
            if isinstance(each, Orientation)
            else (sparse.eye_array(each),) * 2
            for each in parts
        ]
        return cls(*(sparse.block_diag(blocks, format="csr") for blocks in zip(*pairs)))

    def apply(self, fields: np.ndarray) -> np.ndarray:
        """Return fields, which lie along the last axis, in the orientation of input order."""
        return _times(self.to_input, fields)

    def undo(self, fields: np.ndarray) -> np.ndarray:
        """Return such fields in DOLFINx's orientation."""
        return _times(self.from_input, fields)


def _times(matrix: sparse.csr_array, fields: np.ndarray) -> np.ndarray:
    products = (matrix @ fields.reshape(-1, matrix.shape[1]).T).T.reshape(fields.shape)
    return np.ascontiguousarray(products, fields.dtype if fields.dtype.kind == "f" else None)


@dataclass(frozen=True)
class Frames:
    """How input order sees each owned cell.

    Attributes:
        turns: Which of the cell's `symmetries` lists its vertices.
        ways: DOLFINx's permutation info for the cell that is so listed.
    """

    turns: np.ndarray
    ways: np.ndarray

    @classmethod
    def as_on_one_rank(cls, mesh: Any, cells: np.ndarray) -> "Frames":
        """Return those of a mesh from a file, whose owned cells have these places. Collective."""
        ranks, ways = Ranks(mesh.comm), None
        names = np.asarray(mesh.geometry.input_global_indices)[_corners(mesh, len(cells))]
        whole = ranks.gather_rows(cells, names, everywhere=False)
        with ranks.together():
            if ranks.rank == 0:
                ways = _ways_on_one_rank(mesh.basix_cell(), np.asarray(whole))
        return cls(np.zeros_like(cells), mesh.comm.bcast(ways)[cells])

    @classmethod
    def by_position(cls, mesh: Any, count: int) -> "Frames":
        """Return those in which the vertices' places are least, first to last. Collective."""
        places = position_order.node_places(mesh)[_corners(mesh, count)]
        turns, least, rows = np.zeros(count, dtype=np.int64), places.copy(), np.arange(count)
        for turn, order in enumerate(symmetries(mesh.basix_cell())):
            gaps = places[:, order] - least
            better = gaps[rows, (gaps != 0).argmax(axis=1)] < 0
            turns[better], least[better] = turn, places[better][:, order]
        return cls(turns, np.zeros_like(turns))


def _corners(mesh: Any, count: int) -> np.ndarray:
    return geometry_of(mesh)[0][:count, : len(basix.geometry(mesh.basix_cell()))]


def _ways_on_one_rank(cell: basix.CellType, corners: np.ndarray) -> np.ndarray:
    """Make the mesh of some cells on this rank alone, and return each one's permutation info."""
    names, cells = np.unique(corners, return_inverse=True)
    dimension = basix.geometry(cell).shape[1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    points = np.zeros((len(names), dimension))
    topology = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, points).topology
    topology.create_entity_permutations()
    return np.asarray(topology.get_cell_permutation_info()[topology.original_cell_index.argsort()])


def has_point_values(element: Any) -> bool:
    """Tell whether every dof of a UFL element is a value at a point, or a constant."""
    if element.is_mixed:
        return all(map(has_point_values, element.sub_elements))
    if element.is_quadrature or element.is_real:
        return True
    native = element.basix_element
    plain = native.interpolation_is_identity or native.embedded_superdegree == 0
    return bool(plain and native.map_type == basix.MapType.identity)


@cache
def symmetries(cell: basix.CellType) -> np.ndarray:
    """Return a row for each order of the vertices that gives the same cell. The first is 0, 1..."""
    corners = basix.geometry(cell)
    found = []
    for origin, *ends in permutations(corners, corners.shape[1] + 1):
        same = ((origin + corners @ (ends - origin))[:, None] == corners).all(axis=2)
        if same.any(axis=0).all():
            found.append(same.argmax(axis=1).tolist())
    return np.array(sorted(found))


def turned_slots(space: fem.FunctionSpace, frames: Frames, slots: np.ndarray) -> np.ndarray:
    """Move the `position_order.slots` of the dofs that are not values at points with their cell."""
    element, block = space.ufl_element(), space.dofmap.index_map_bs
    moved = np.array([_turned(element, order)[0] for order in symmetries(element.cell_type)])
    return np.take_along_axis(slots, moved[frames.turns, ::block] // block, axis=1)


def orientation(
    space: fem.FunctionSpace, frames: Frames, places: np.ndarray, firsts: np.ndarray
) -> Orientation | None:
    """Return the matrices for a space, or None if they change nothing. Collective.

    Args:
        space: The function space.
        frames: How input order sees each owned cell.
        places: The place of each of those cells' unrolled dofs.
        firsts: Of the same shape: whether this cell is the first that holds the dof.
    """
    mesh, element = space.mesh, space.ufl_element()
    mesh.topology.create_entity_permutations()
    own = np.zeros_like(frames.ways)
    if space.element.needs_dof_transformations:
        own = mesh.topology.get_cell_permutation_info()[: len(own)]
    kinds, kind = np.unique([own, frames.turns, frames.ways], axis=1, return_inverse=True)
    members = np.split(np.argsort(kind), np.cumsum(np.bincount(kind))[:-1])
    entries = [np.empty((0, 3))], [np.empty((0, 3))]
    for (before, turn, after), cells in zip(kinds.T.tolist(), members):
        seen = _turned(element, symmetries(element.cell_type)[turn])[1]
        seen = seen @ transformation(element, before).T
        forward = np.linalg.solve(transformation(element, after).T, seen)
        for found, matrix in zip(entries, map(_cleaned, (forward, np.linalg.inv(forward)))):
            i, j = np.nonzero(matrix)
            triples = np.broadcast_arrays(places[cells][:, i], places[cells][:, j], matrix[i, j])
            found.append(np.stack(triples, axis=-1)[firsts[cells][:, i]])
    total, matrices = space.dofmap.index_map.size_global * space.dofmap.index_map_bs, []
    for found in entries:
        i, j, values = np.asarray(Ranks(mesh.comm).stack_rows(np.vstack(found), everywhere=True)).T
        matrices.append(sparse.csr_array((values, (i.astype(int), j.astype(int))), (total, total)))
    if matrices[0].nnz == total and (matrices[0].diagonal() == 1).all():
        return None
    return Orientation(*matrices)


def _cleaned(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.abs(matrix - np.rint(matrix)) < _ROUNDING, np.rint(matrix), matrix)


def _turned(element: Any, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Describe a cell's dofs when its vertices are listed in another order.

    Returns:
        The new index of each dof, and the matrix that gives the new dof there from the old ones.
        Values at points are left as they are, since their position gives them a place.
    """
    if has_point_values(element) or (np.diff(order) > 0).all():
        return np.arange(element.dim), np.eye(element.dim)
    if element.is_mixed:
        slots, matrices = zip(*(_turned(each, order) for each in element.sub_elements))
        starts = np.cumsum([0, *map(len, slots)])
        joined = np.concatenate([s + at for s, at in zip(slots, starts)])
        return joined, scipy.linalg.block_diag(*matrices)
    if element.sub_elements:
        (slot, matrix), block = _turned(element.sub_elements[0], order), element.block_size
        return (block * slot[:, None] + np.arange(block)).ravel(), np.kron(matrix, np.eye(block))
    native = element.basix_element
    slot, entity = np.empty(native.dim, dtype=int), np.empty(native.dim, dtype=int)
    for vertices, dofs in zip(basix.topology(native.cell_type), native.entity_dofs):
        olds = [set(each) for each in vertices]
        for new, its_dofs in zip(vertices, dofs):
            old = dofs[olds.index(set(order[new].tolist()))]
            slot[old], entity[old] = its_dofs, old[:1]
    turned = None if native.interpolation_nderivs else _reinterpolation(native, order)[slot]
    if turned is None or _cleaned(turned)[entity[:, None] != entity].any():
        raise ValueError(
            f"a space of {element_name(element)} elements has no input order on a refined mesh or "
            "a submesh: its dofs do not turn with their own edge, face or cell. Interpolate into a "
            "DG space of the same degree and shape"
        )
    return slot, turned


def _reinterpolation(native: Any, order: np.ndarray) -> np.ndarray:
    """Return a column for each shape function: its dofs on the cell with vertices in that order."""
    corners = basix.geometry(native.cell_type)
    affine = np.column_stack([corners, np.ones(len(corners))])
    *axes, origin = np.rint(np.linalg.lstsq(affine, corners[order])[0])
    jacobian = np.ascontiguousarray(np.transpose(axes))[None]
    values = native.tabulate(0, origin + native.points @ axes)[0]
    flat = values.reshape(1, -1, values.shape[2])
    pulled = native.pull_back(flat, jacobian, np.linalg.det(jacobian), np.linalg.inv(jacobian))
    by_component = pulled.reshape(values.shape).transpose(2, 0, 1).reshape(-1, native.dim)
    return np.asarray(native.interpolation_matrix @ by_component)
