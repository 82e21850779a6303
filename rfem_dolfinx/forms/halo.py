"""The exchange of ghost rows between ranks."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem, la

from rfem_dolfinx.forms.spaces import lengths


class Halo:
    """Exchanges the ghost rows of arrays that have a row for each dof."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        """Find the owned rows that other ranks hold as ghosts. Collective."""
        self._space, self._owned = space, lengths(space)[0]
        self._vectors: dict[int, la.Vector] = {}
        self._alone = space.mesh.comm.size == 1
        if not self._alone:
            marks = self._vector(1)
            marks.array[self._owned :] = 1.0
            marks.scatter_reverse(la.InsertMode.add)
            self._shared = np.flatnonzero(marks.array[: self._owned])

    def add_to_owners(self, array: np.ndarray) -> None:
        """Add the ghost rows to their owners' rows."""
        for part, vector, rows in self._parts(array):
            rows[self._shared], rows[self._owned :] = 0.0, part[self._owned :]
            vector.scatter_reverse(la.InsertMode.add)
            part[self._shared] += rows[self._shared]

    def update_ghosts(self, array: np.ndarray) -> None:
        """Copy the owners' rows to their ghosts."""
        for part, vector, rows in self._parts(array):
            rows[self._shared] = part[self._shared]
            vector.scatter_forward()
            part[self._owned :] = rows[self._owned :]

    def _parts(self, array: np.ndarray) -> Iterator[tuple[np.ndarray, la.Vector, np.ndarray]]:
        """Yield the columns, eight or one at a time, with a DOLFINx vector and its rows."""
        columns, first = array[:, None] if array.ndim == 1 else array, 0
        while first < columns.shape[1] and not self._alone:
            width = 8 if columns.shape[1] - first >= 8 else 1
            vector = self._vector(width)
            yield columns[:, first : first + width], vector, vector.array.reshape(-1, width)
            first += width

    def _vector(self, width: int) -> la.Vector:
        if width not in self._vectors:
            dofmap = self._space.dofmap
            self._vectors[width] = la.vector(dofmap.index_map, dofmap.index_map_bs * width)
        return self._vectors[width]
