"""The few collective operations that the online stage needs, on any communicator."""

import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

_ALONE = nullcontext()


class Ranks:
    """Reductions over an mpi4py communicator, or over one process if there is none.

    Attributes:
        rank: This process's index.
        size: The number of processes.
        on_node: How many of them share this machine.
    """

    def __init__(self, comm: Any = None, on_node: int = 1) -> None:
        """Wrap ``comm``."""
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.on_node = on_node
        self._comm = comm

    def sum(self, values: Any) -> Any:
        """Add an array or a number over the ranks."""
        if self.size == 1:
            return values
        part = np.require(values, requirements="C")
        total = np.empty_like(part)
        self._comm.Allreduce(part, total)
        return total[()]

    def sum_in_place(self, values: np.ndarray) -> None:
        """Add a contiguous array over the ranks. On a large one, copies cost more than the sum."""
        if self.size > 1:
            self._comm.Allreduce(None, values)  # mpi4py reads None as MPI.IN_PLACE.

    def max(self, values: Any) -> Any:
        """Take the elementwise maximum of a small array or a number."""
        if self.size == 1:
            return values
        part = np.require(values, dtype=np.float64, requirements="C")
        parts = np.empty((self.size, *part.shape))
        self._comm.Allgather(part, parts)
        return parts.max(axis=0)

    def min(self, values: Any) -> Any:
        """Take the elementwise minimum of a small array or a number."""
        return -self.max(-values)

    def any(self, flag: Any) -> bool:
        """Tell whether the flag is set on some rank."""
        return bool(self.sum(int(bool(flag))))

    def gather(self, item: Any) -> list[Any]:
        """Give every rank the list of all ranks' items."""
        return [item] if self.size == 1 else list(self._comm.allgather(item))

    def share(self, count: int) -> slice:
        """Return this rank's part of ``count`` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def require_same(self, name: str, item: Any) -> None:
        """Raise on every rank unless all hold an equal item."""
        first, *others = self.gather(item)
        if any(each != first for each in others):
            raise ValueError(f"every rank must pass the same {name}")

    def together(self, name: str = "", number: Any = None) -> AbstractContextManager[None]:
        """Run local work, and raise on every rank if it raised on one.

        The work itself must not communicate. If it succeeds, the same exchange checks that all
        ranks hold one ``number``, a positive one or None, which a message calls ``name``.
        """
        return _ALONE if self.size == 1 else self._together(name, number)

    @contextmanager
    def _together(self, name: str, number: Any) -> Iterator[None]:
        fault, marks = None, np.empty(self.size)
        try:
            yield
        except Exception as error:
            fault = error
        self._comm.Allgather(np.array([float(number or 0) if fault is None else -1.0]), marks)
        found = set(marks.tolist())
        if -1.0 in found:
            first = next(each for each in self.gather(_portable(fault)) if each is not None)
            raise first if fault is None else fault
        if len(found) > 1:
            raise ValueError(f"every rank must pass the same {name}")


def _portable(fault: Exception | None) -> Exception | None:
    """Return an exception that is sure to survive pickling."""
    try:
        pickle.loads(pickle.dumps(fault))
    except Exception:
        return RuntimeError(f"another rank raised {type(fault).__name__}: {fault}")
    return fault
