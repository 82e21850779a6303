"""The values of a function space's basis at given points, as rows of a sparse matrix."""

import hashlib
from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from rfem_dolfinx.forms.basis_values import basis_values
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.spaces import lengths, unrolled_dofs
from rfem_dolfinx.parallel.comm import Ranks

# A point outside the mesh is moved onto it by at most this share of the nearest cell's diameter.
# A circle that is meshed with eight straight edges lies a tenth of an edge outside them.
REACH = 0.1
# How far a curved cell may bulge past the ball around its nodes, as a share of its radius.
_BULGE = 0.25
# Gauss-Newton steps in a cell that is not affine: they converge quadratically for a point in it.
_STEPS = 12
# A point this near a cell, as a share of its diameter, is in it: no face need be tried.
_ROUNDING = 1e-12
# Points located at a time, which bounds the memory that their candidate cells take.
_BLOCK = 2048


def point_rows(
    named: dict[str, np.ndarray], space: fem.FunctionSpace, ranks: Ranks
) -> dict[str, scipy.sparse.csr_array]:
    """Return the matrices that take a function's dofs to its values at sets of points. Collective.

    A point that is outside the mesh by at most `REACH` of the nearest cell's diameter, as one on
    the true curved boundary is, stands for the nearest point of the mesh.

    Args:
        named: Arrays of shape ``(m, gdim)`` or ``(m, 3)``, the same on every rank, by what a
            message calls them. One search of the mesh serves them all.
        space: The function's space.
        ranks: The processes that share the mesh.

    Returns:
        For each, shape ``(m * value size, dofs with ghosts)``. A row is filled on one rank only.
    """
    if not named:
        return {}
    block = space.value_size
    dimension = space.mesh.geometry.dim
    sets = [_checked(points, name, dimension, ranks) for name, points in named.items()]
    starts = np.cumsum([0, *map(len, sets)])
    given = np.vstack([np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in sets])
    cells, places, distances = _locate(space.mesh, given)
    least = ranks.min(distances)
    if (outside := np.flatnonzero(np.isinf(least))).size:
        which = np.searchsorted(starts, outside[0], "right") - 1
        index = outside[0] - starts[which]
        where = ", ".join(f"{x:g}" for x in sets[which][index])
        raise ValueError(
            f"point {index} of {list(named)[which]}, at ({where}), is outside the mesh, "
            f"by more than {REACH:.0%} of a cell's diameter"
        )
    owners = ranks.min(np.where(distances == least, ranks.rank, ranks.size))
    mine = np.flatnonzero(owners == ranks.rank)
    rows = columns = np.empty(0, dtype=int)
    values = np.empty(0)
    if len(mine):
        table = basis_values(space, cells[mine], places[mine])
        point, dof, component = np.nonzero(table)
        rows, values = mine[point] * block + component, table[point, dof, component]
        columns = unrolled_dofs(space)[cells[mine][point], dof]
    shape = len(given) * block, lengths(space)[1]
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=shape)
    return {name: matrix[i * block : j * block] for name, i, j in zip(named, starts, starts[1:])}


def _checked(points: np.ndarray, name: str, dimension: int, ranks: Ranks) -> np.ndarray:
    given = np.asarray(points, dtype=np.float64)
    if len(set(ranks.gather((given.shape, hashlib.sha256((given + 0.0).tobytes()).digest())))) > 1:
        raise ValueError(f"{name} must have the same points on every rank")
    given = given.reshape(-1, 1) if dimension == 1 and given.ndim < 2 else np.atleast_2d(given)
    if given.ndim > 2 or given.shape[1] not in (dimension, 3) or not np.isfinite(given).all():
        raise ValueError(f"{name} needs finite points of shape (m, {dimension}), not {given.shape}")
    return given


def _locate(mesh: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each point's nearest owned cell, the nearest place in it, and the distance to that.

    The distance is infinite if no cell is within reach.
    """
    tdim = mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = geometry_of(mesh)[0][: mesh.topology.index_map(tdim).size_local]
    x = np.asarray(mesh.geometry.x, dtype=np.float64)
    centres = sum(x.take(column, axis=0) for column in nodes.T) / nodes.shape[1]
    radii = np.max([_norm(x.take(column, axis=0) - centres) for column in nodes.T], axis=0)
    radii *= 1 + 2 * REACH + _BULGE * (element.degree > 1)
    cells = np.zeros(len(points), dtype=np.int32)
    places = np.zeros((len(points), tdim))
    distances = np.full(len(points), np.inf)
    for start in range(0, len(points) if len(nodes) else 0, _BLOCK):
        point, cell = _pairs(points[start : start + _BLOCK], centres, radii)
        point += start
        # From a cell's first node, so that a mesh far from the origin loses no digits.
        shapes = x[nodes[cell]] - x[nodes[cell, :1]]
        targets = points[point] - x[nodes[cell, 0]]
        diameters = np.max([_norm(shapes - shapes[:, [i]]) for i in range(nodes.shape[1])], (0, 2))
        place, distance = _nearest(element, shapes, targets, [tdim])
        outside = ~np.isin(point, point[distance <= _ROUNDING * diameters])
        if outside.any():
            place[outside], distance[outside] = _nearest(
                element, shapes[outside], targets[outside], range(tdim + 1)
            )
        order = np.lexsort((distance, point))
        order = order[distance[order] <= REACH * diameters[order]]
        best = order[np.unique(point[order], return_index=True)[1]]
        cells[point[best]] = cell[best]
        places[point[best]] = place[best]
        distances[point[best]] = distance[best]
    return cells, places, distances


def _pairs(
    points: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each point with the cells whose ball holds it."""
    # Farther points would overflow the tree's squared distances.
    low = centres.min(axis=0) - 2 * radii.max()
    high = centres.max(axis=0) + 2 * radii.max()
    tree = scipy.spatial.KDTree(np.clip(points, low, high))
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=radii.max())[0] <= radii)
    found = tree.query_ball_point(centres[near], radii[near])
    point = np.array([index for each in found for index in each], dtype=np.int64)
    return point, near.repeat([len(each) for each in found])


def _nearest(
    element: Any, shapes: np.ndarray, targets: np.ndarray, dimensions: Iterable[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference coordinates of each cell's point nearest a target, and its distance.

    That point is the foot of the perpendicular on the cell itself, a face, an edge or a vertex.
    So take the foot on each, move it into the cell, and keep the nearest.

    Args:
        element: The coordinate element.
        shapes: Each cell's nodes, shape ``(pairs, nodes, 3)``.
        targets: Shape ``(pairs, 3)``.
        dimensions: Those of the cell's entities to try.
    """
    vertices = basix.geometry(element.cell_type)
    tdim = vertices.shape[1]
    is_simplex = len(vertices) == tdim + 1
    steps = 1 if is_simplex and element.degree == 1 else _STEPS
    places = np.zeros((len(targets), tdim))
    distances = np.full(len(targets), np.inf)
    for dimension in dimensions:
        for entity in basix.topology(element.cell_type)[dimension]:
            corners = vertices[entity]
            axes = np.eye(tdim) if dimension == tdim else corners[1 : 1 + dimension] - corners[0]
            place = np.tile(corners.mean(axis=0), (len(targets), 1))
            for _ in range(steps if dimension else 0):
                table = _tabulate(element, 1, place)
                mapped = np.einsum("dpn,pnx->pdx", table, shapes)
                tangents = axes @ mapped[:, 1:]
                step = np.einsum("pxa,px->pa", np.linalg.pinv(tangents), targets - mapped[:, 0])
                before = place
                place = np.clip(place + step @ axes, -0.5, 1.5)
                if np.abs(place - before).max(initial=0.0) < _ROUNDING:
                    break
            place = _into_cell(place, element.cell_type)
            landed = np.einsum("pn,pnx->px", _tabulate(element, 0, place)[0], shapes)
            distance = _norm(landed - targets)
            nearer = distance < distances
            places[nearer] = place[nearer]
            distances[nearer] = distance[nearer]
    return places, distances


def _into_cell(places: np.ndarray, cell: basix.CellType) -> np.ndarray:
    """Move the places that are outside a reference cell towards its centre, up to its boundary."""
    vertices = basix.geometry(cell)
    centre, normals = vertices.mean(axis=0), basix.cell.facet_outward_normals(cell)
    heights = ((vertices - centre) @ normals.T).max(axis=0)
    excess = ((places - centre) @ normals.T / heights).max(axis=1, keepdims=True)
    return np.where(excess > 1, centre + (places - centre) / np.maximum(excess, 1), places)


def _tabulate(element: Any, derivatives: int, places: np.ndarray) -> np.ndarray:
    """Return the shape functions and their derivatives: shape ``(derivatives, places, dofs)``."""
    if not len(places):
        return np.zeros((1 + derivatives * places.shape[1], 0, element.dim))
    return np.asarray(element.tabulate(derivatives, places.astype(element.dtype))[..., 0])


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...x,...x->...", vectors, vectors)))
