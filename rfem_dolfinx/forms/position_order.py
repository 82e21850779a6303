"""Orders by position, for a mesh that has no file: x runs fastest, then y, then z."""

from typing import Any

import numpy as np

from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.parallel.comm import Ranks

# Coordinates that differ by fewer last places are equal: sums in another order round differently.
_LAST_PLACES = 64


def places(points: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Return where each of this rank's points stands among all ranks' distinct ones. Collective."""
    flat = points.reshape(-1, 3)
    whole = np.asarray(ranks.stack_rows(flat, everywhere=True))
    first = sum(ranks.gather(len(flat))[: ranks.rank])
    tolerance = _LAST_PLACES * np.spacing(np.abs(whole).max(initial=0))
    place = np.zeros(len(whole), dtype=np.int64)
    for coordinate in whole.T[::-1]:
        values, which = np.unique(coordinate, return_inverse=True)
        level = np.cumsum(np.diff(values, prepend=values[:1]) > tolerance)
        place = np.unique(place * len(values) + level[which], return_inverse=True)[1]
    return place[first : first + len(flat)].reshape(points.shape[:-1])


def cell_places(mesh: Any, count: int) -> np.ndarray:
    """Return the place of each of the first ``count`` cells' midpoints. Collective."""
    return places(mesh.geometry.x[geometry_of(mesh)[0][:count]].mean(axis=1), Ranks(mesh.comm))


def node_places(mesh: Any) -> np.ndarray:
    """Return the place of each node of the geometry. Collective."""
    return places(mesh.geometry.x, Ranks(mesh.comm))


def slots(space: Any, count: int) -> np.ndarray:
    """Return the place of each dof within its cell, whichever way the cell lists its vertices.

    Collective. The result has shape ``(count, dofs of a cell)``, and a blocked dof counts once.
    """
    mesh = space.mesh
    nodes = mesh.geometry.x[geometry_of(mesh)[0][:count]]
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    element = space.ufl_element()
    parts = _parts(element) if element.is_mixed else [(_points(element), 1)]
    found, start = [], 0
    for points, block in parts:
        if len(points) == 1:
            order = np.zeros((count, 1), dtype=np.int64)
        else:
            x = geometry.tabulate(0, points.astype(nodes.dtype))[0, :, :, 0] @ nodes
            order = places(x, Ranks(mesh.comm)).argsort(axis=1, kind="stable").argsort(axis=1)
        unrolled = block * order[:, :, None] + np.arange(block)
        found.append(start + unrolled.reshape(count, len(points) * block))
        start += len(points) * block
    return np.hstack(found)


def _parts(element: Any) -> list[tuple[np.ndarray, int]]:
    """Return the reference points and the block size of each part of a mixed element."""
    if element.is_mixed:
        return [part for each in element.sub_elements for part in _parts(each)]
    return [(_points(element), element.block_size)]


def _points(element: Any) -> np.ndarray:
    """Return each dof's reference point. Dofs that are moments all get one, so keep their order."""
    if element.is_quadrature:
        return np.asarray(element.custom_quadrature()[0])
    native = element.basix_element
    if native.interpolation_is_identity:
        return np.asarray(native.points)
    return np.zeros((native.dim, native.points.shape[1]))
