"""What differs between versions of DOLFINx."""

from typing import Any

import numpy as np
import ufl


def _native(thing: Any) -> Any:
    return getattr(thing, "_cpp_object", thing)


def storage_of(thing: Any) -> Any:
    """Return what holds the numbers of a Function or a Constant. A Function's views share it."""
    return _native(thing.x if hasattr(thing, "x") else thing)


def values_of(thing: Any) -> np.ndarray:
    """Return a flat, live view of the numbers of a Function or a Constant."""
    return np.asarray(thing.x.array if hasattr(thing, "x") else thing.value).reshape(-1)


def contains(space: Any, other: Any) -> bool:
    """Tell whether the other space is this one, or one of its subspaces."""
    return bool(_native(space).contains(_native(other)))


def stored_at(space: Any, index: tuple[int, ...]) -> int:
    """Return where one component of a function's value stands among a cell's numbers."""
    element = space.ufl_element()
    if element.is_symmetric:
        return int(space.components[index])
    flat = int(np.ravel_multi_index(index, space.value_shape)) if index else 0
    if not element.is_mixed:
        return flat
    places, start = [], 0
    for each in element.sub_elements:
        part = ufl.FunctionSpace(space.ufl_domain(), each)
        places += [start + stored_at(part, inner) for inner in np.ndindex(part.value_shape)]
        start += each.dim
    return places[flat]


def file_cells(mesh: Any) -> np.ndarray:
    """Return each cell's index in the mesh file. A submesh has no file, and gives none."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return np.empty(0, dtype=np.int64)


def geometry_of(mesh: Any) -> tuple[np.ndarray, Any]:
    """Return each cell's geometry nodes, and the coordinate element."""
    geometry = mesh.geometry
    return geometry.dofmaps[0], geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap
