"""Ghost entries of rows that are laid out like a ``Function``'s values."""

import numpy as np
from dolfinx import fem, la


def update_ghosts(space: fem.FunctionSpace, rows: np.ndarray) -> None:
    """Copy the owners' values into each row's ghost entries. Collective."""
    if space.mesh.comm.size == 1:
        return
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    for index in np.ndindex(rows.shape[:-1]):
        vector.array[:] = rows[index]
        vector.scatter_forward()
        rows[index] = vector.array
