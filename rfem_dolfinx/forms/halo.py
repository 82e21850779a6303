"""The exchange of ghost rows between ranks."""

import math
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

# The most values in one exchange, which bounds its buffers and keeps MPI's counts in range.
_MESSAGE_VALUES = 2**23


class Halo:
    """Exchanges the ghost rows of arrays that have a row for each dof. Every call is collective.

    It talks on the mesh's own communicator. A DOLFINx vector would take two more for each width of
    array, and MPI has only a couple of thousand to give.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        """Find the owned rows that other ranks hold as ghosts."""
        self._space, self._comm = space, space.mesh.comm  # The mesh owns the communicator.
        self._alone = self._comm.size == 1
        if self._alone:
            return
        index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
        order = np.argsort(index_map.owners, kind="stable")
        asked = np.bincount(index_map.owners, minlength=self._comm.size)
        served = np.empty_like(asked)
        self._comm.Alltoall(asked, served)
        blocks = self._exchange(index_map.ghosts[order], asked, served) - index_map.local_range[0]
        # Each side's rows, by the rank on the other side, and how many each of those ranks has.
        self._ghosts, self._asked = _unrolled(index_map.size_local + order, size), asked * size
        self._shared, self._served = _unrolled(blocks, size), served * size
        self._longest = max(self._comm.allgather(max(len(self._ghosts), len(self._shared), 1)))

    def add_to_owners(self, array: np.ndarray) -> None:
        """Add the ghost rows to their owners' rows."""
        for part in self._parts(array):
            sent = part[self._ghosts].astype(np.float64, copy=False)
            received, start = self._exchange(sent, self._asked, self._served), 0
            # Two ranks may hold one row as a ghost, so each rank's rows are added by themselves.
            for count in self._served[self._served > 0]:
                part[self._shared[start : start + count]] += received[start : start + count]
                start += count

    def update_ghosts(self, array: np.ndarray) -> None:
        """Copy the owners' rows to their ghosts."""
        for part in self._parts(array):
            sent = part[self._shared].astype(np.float64, copy=False)
            part[self._ghosts] = self._exchange(sent, self._served, self._asked)

    def _parts(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """Yield views of the array, each of as many columns as fit in one exchange."""
        if self._alone:
            return
        columns = array[:, None] if array.ndim == 1 else array
        step = max(1, _MESSAGE_VALUES // (self._longest * max(1, math.prod(columns.shape[2:]))))
        for first in range(0, columns.shape[1], step):
            yield columns[:, first : first + step]

    def _exchange(self, rows: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
        """Send so many of the rows to each rank in turn, and return those that arrive."""
        received = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        sent = np.ascontiguousarray(rows)
        self._comm.Alltoallv((sent, leaving * width), (received, arriving * width))
        return received


def _unrolled(blocks: np.ndarray, size: int) -> np.ndarray:
    return np.asarray((blocks[:, None] * size + np.arange(size)).ravel())
