"""The few collective operations that the online stage needs, on any communicator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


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

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work, and raise on every rank if it raised on one.

        The work itself must not communicate.
        """
        fault = None
        try:
            yield
        except Exception as error:
            fault = error
        if self.size > 1 and self.any(fault is not None):
            first = next(each for each in self.gather(_portable(fault)) if each is not None)
            if fault is None:
                raise first
        if fault is not None:
            raise fault


def _portable(fault: Exception | None) -> Exception | None:
    """Return an exception that is sure to survive pickling."""
    if fault is None:
        return None
    if type(fault).__module__ in ("builtins", "rfem_dolfinx.errors"):
        try:
            return type(fault)(str(fault))
        except TypeError:
            pass
    return RuntimeError(f"another rank raised {type(fault).__name__}: {fault}")
