"""From each rank's part of every field to whole fields on each rank, and back."""

import math
from collections.abc import Callable

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.solvers.protocol import Systems
from rfem_dolfinx.solvers.whole_system import gather_system


class FieldSharing:
    """Deals the fields of a batch out to the ranks, in the numbering of `WholeSystem`.

    Attributes:
        whole: The whole system.
    """

    def __init__(self, system: FullSystem) -> None:
        """Learn every rank's cells and dofs. Collective."""
        self._system, self._ranks = system, system.ranks
        self.whole = gather_system(system)
        self._cells, self._owned, self._dofs = np.array(
            self._ranks.gather((len(system.volumes), system.owned, len(system.free)))
        ).T
        numbers = np.asarray(self._ranks.stack_rows(system.numbering, everywhere=True))
        self._numbers = np.split(numbers, np.cumsum(self._dofs)[:-1])
        self._buffers: dict[str, np.ndarray] = {}

    def solve(self, systems: Systems, solve: Callable[[Systems, slice], np.ndarray]) -> np.ndarray:
        """Solve in place, and return a number for each field. Collective.

        ``solve`` is given this rank's whole systems and their rows, and returns their numbers.
        """
        count = len(systems.solutions)
        rows = self._ranks.share(count)
        if self._ranks.size == 1:
            return solve(systems, rows)
        numbers, mine = np.zeros(count), self._collect(systems)
        with self._ranks.together():
            if len(mine.solutions):
                numbers[rows] = solve(mine, rows)
        self._hand_back(mine.solutions, systems.solutions)
        return np.asarray(self._ranks.sum(numbers))

    def release(self) -> None:
        """Free the buffers."""
        self._buffers = {}

    def _buffer(self, name: str, *shape: int) -> np.ndarray:
        """Return an array that is kept between calls. A new one costs more than copying into it."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = np.empty(size)
        return self._buffers[name][:size].reshape(shape)

    def _joined(self, name: str, part: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        pieces = self._dealt(part, lengths)
        whole = self._buffer(name, *pieces[0].shape[:-1], int(lengths.sum()))
        return np.concatenate(pieces, axis=-1, out=whole)

    def _collect(self, systems: Systems) -> Systems:
        """Return this rank's `Ranks.share` of the fields, whole. Collective."""
        cells, owned = len(self._system.volumes), self._system.owned
        weights = [
            self._joined(f"weights {term}", block[:, :cells], self._cells)
            for term, block in enumerate(systems.weights[: len(self._system.terms.matrices)])
        ]
        solutions = self._joined("solutions", systems.solutions[..., :owned], self._owned)
        if len(systems.loads) < len(systems.solutions):
            loads = np.zeros((*systems.loads.shape[:2], self._owned.sum()))
            loads[..., self._system.numbering] = systems.loads
            self._ranks.sum_in_place(loads)
        else:
            loads = np.zeros_like(solutions)
            for numbers, part in zip(self._numbers, self._dealt(systems.loads, self._dofs)):
                loads[..., numbers] += part
        offset = np.zeros(self._owned.sum())
        offset[self._system.numbering[:owned]] = systems.offset[:owned]
        return Systems(weights, loads, solutions, self._ranks.sum(offset))

    def _hand_back(self, whole: np.ndarray, solutions: np.ndarray) -> None:
        """Give every rank its dofs, ghosts too, of this rank's solutions. Collective."""
        shares = self._shares(len(solutions))
        sizes = whole.shape[0] * whole.shape[1] * self._dofs
        sent = self._buffer("sent", int(sizes.sum()))
        for numbers, piece in zip(self._numbers, np.split(sent, np.cumsum(sizes)[:-1])):
            whole.take(numbers, 2, piece.reshape(*whole.shape[:2], len(numbers)), mode="clip")
        self._exchange(sent, sizes, solutions, shares * solutions[0].size)

    def _dealt(self, part: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
        """Return each rank's part of this rank's fields. Its last axis has that rank's length."""
        shares = self._shares(len(part))
        shape = (int(shares[self._ranks.rank]), *part.shape[1:-1])
        sizes = int(np.prod(shape)) * lengths
        received, sent = self._buffer("received", int(sizes.sum())), part
        if part.dtype != np.float64 or not part.flags.c_contiguous:
            sent = self._buffer("sent", *part.shape)
            sent[...] = part
        self._exchange(sent, shares * part[0].size, received, sizes)
        pieces = np.split(received, np.cumsum(sizes)[:-1])
        return [piece.reshape(*shape, length) for piece, length in zip(pieces, lengths)]

    def _shares(self, count: int) -> np.ndarray:
        return np.diff(count * np.arange(self._ranks.size + 1) // self._ranks.size)

    def _exchange(
        self, sent: np.ndarray, sizes: np.ndarray, received: np.ndarray, expected: np.ndarray
    ) -> None:
        self._ranks._comm.Alltoallv((sent, sizes), (received, expected))
