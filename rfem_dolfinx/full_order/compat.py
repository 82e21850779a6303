"""What differs between versions of DOLFINx."""

from typing import Any

import numpy as np


def _native(thing: Any) -> Any:
    return getattr(thing, "_cpp_object", thing)


def bc_data(bc: Any) -> np.ndarray:
    """Return a live view of the numbers behind a boundary condition."""
    value = bc.g
    return np.asarray(value.x.array if hasattr(value, "x") else value.value)


def bc_belongs_to(bc: Any, space: Any) -> bool:
    """Tell whether a boundary condition is on a space, or on one of its components."""
    return bool(_native(space).contains(_native(bc.function_space)))


def geometry_of(mesh: Any) -> tuple[np.ndarray, Any]:
    """Return each cell's geometry nodes, and the coordinate element."""
    geometry = mesh.geometry
    return geometry.dofmaps[0], geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap
