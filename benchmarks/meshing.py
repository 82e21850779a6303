"""Meshes from Gmsh, as arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

_SIMPLEX_CODES = {2: 2, 3: 4}  # Gmsh's, for a triangle and a tetrahedron


def simplices(shape: Callable[[Any], Any], dimension: int, size: float) -> dict[str, np.ndarray]:
    """Return the nodes and cells of what `shape` adds to Gmsh's OpenCASCADE kernel."""
    import gmsh  # slow to load, and not needed once the mesh is on disk

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        shape(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dimension)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        _, corners = gmsh.model.mesh.getElementsByType(_SIMPLEX_CODES[dimension])
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], corners).astype(np.int64)
    return {
        "nodes": coordinates.reshape(-1, 3)[order, :dimension],
        "cells": cells.reshape(-1, dimension + 1),
    }
