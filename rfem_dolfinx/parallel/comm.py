"""The few collective operations that the online stage needs, on any communicator."""

import hashlib
import math
import os
import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np

_ALONE = nullcontext()
# The largest message. MPI may refuse one above 2 GiB, and each is copied once on arrival.
_PIECE_BYTES = 2**26
# Where launchers say how many ranks they have put on this machine: those of MPICH and Intel MPI,
# Open MPI, MVAPICH, HPE's PALS, and Slurm.
_LOCAL_RANKS = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


class Ranks:
    """Reductions over an mpi4py communicator, or over one process if there is none.

    Attributes:
        rank: This process's index.
        size: The number of processes.
        on_node: How many of the job's processes share this machine, whichever mesh they hold.
    """

    def __init__(self, comm: Any = None, on_node: int = 1) -> None:
        """Wrap ``comm``."""
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.on_node = max(on_node, _launched_here())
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
        """Give every rank the list of all ranks' items. They are pickled, so keep them small."""
        return [item] if self.size == 1 else list(self._comm.allgather(item))

    def gather_rows(
        self, places: np.ndarray, values: np.ndarray, everywhere: bool
    ) -> np.ndarray | None:
        """Build ``whole[places] = values`` from all ranks' rows, which travel in pieces.

        Args:
            places: Where each of this rank's rows goes. Together they name each row once.
            values: This rank's rows. Their shape must be the same on every rank.
            everywhere: Whether every rank needs the result, or only rank 0.

        Returns:
            The whole array, or None on the ranks that do not need it.
        """
        counts, shapes, dtypes = zip(*self.gather((len(places), values.shape[1:], values.dtype)))
        if len(set(shapes)) > 1:
            raise ValueError(f"every rank must pass rows of the same shape, not {shapes}")
        dtype = np.result_type(*dtypes)
        if self.size > 1 and dtype.hasobject:
            raise TypeError("only numbers and strings can be gathered, not Python objects")
        shape = (sum(counts), *shapes[0])
        needed = everywhere or self.rank == 0
        whole = np.empty(shape if needed else 0, dtype)
        if needed:
            whole[places] = values
        for source in range(0 if everywhere else 1, self.size) if self.size > 1 else ():
            for piece in _pieces(counts[source], shapes[0], dtype):
                count = piece.stop - piece.start
                if self.rank == source:
                    index = np.ascontiguousarray(places[piece], dtype=np.int64)
                    rows = np.ascontiguousarray(values[piece], dtype=dtype)
                else:
                    index = np.empty(count, np.int64)
                    rows = np.empty((count, *shapes[0]), dtype)
                for array in (index, rows):
                    self._send(array, source, everywhere)
                if needed and self.rank != source:
                    whole[index] = rows
        return whole if needed else None

    def stack_rows(self, values: np.ndarray, everywhere: bool) -> np.ndarray | None:
        """Join the ranks' rows in the order of the ranks, as `gather_rows` does."""
        first = sum(self.gather(len(values))[: self.rank])
        return self.gather_rows(first + np.arange(len(values)), values, everywhere)

    def _send(self, array: np.ndarray, source: int, everywhere: bool) -> None:
        """Copy a contiguous array from one rank into that of rank 0, or of every rank."""
        data = array.reshape(-1).view(np.uint8)
        for piece in _pieces(len(data), (), data.dtype):
            if everywhere:
                self._comm.Bcast(data[piece], source)
                continue
            # A collective call, which cannot meet a user's messages on the same communicator.
            counts = [len(data[piece]) * (rank == source) for rank in range(self.size)]
            sent = data[piece] if self.rank == source else np.empty(0, np.uint8)
            self._comm.Gatherv(sent, (data[piece], counts) if self.rank == 0 else None)

    def sum_to_owners(
        self, rows: Mapping[int, np.ndarray], shape: tuple[int, int, int], dtype: type = np.float32
    ) -> np.ndarray:
        """Add the ranks' rows of some tables, and give each rank its `share` of the sums.

        Args:
            rows: For each row to which this rank adds, its part, of shape ``(tables, width)``.
            shape: ``(tables, rows, width)`` of the whole.
            dtype: The precision in which the parts are sent and added.

        Returns:
            Shape ``(tables, rows in this rank's share, width)``.
        """
        tables, count, width = shape
        mine = self.share(count)
        sums: np.ndarray = np.zeros((tables, mine.stop - mine.start, width), dtype)
        if self.size == 1:
            for index, row in rows.items():
                sums[:, index] = row
            return sums
        held = np.array(sorted(rows), dtype=np.int64)
        edges = count * np.arange(self.size + 1) // self.size
        # In each round a rank gets a piece of its share, at most once from every rank.
        for piece in _pieces(np.diff(edges).max(), (self.size, tables, width), sums.dtype):
            firsts = np.searchsorted(held, np.minimum(edges[:-1] + piece.start, edges[1:]))
            lasts = np.searchsorted(held, np.minimum(edges[:-1] + piece.stop, edges[1:]))
            post = [held[first:last] for first, last in zip(firsts, lasts)]
            arrivals = self._comm.alltoall(post)
            leaving = [rows[index] for index in np.concatenate(post).tolist()]
            sent: np.ndarray = np.array(leaving, dtype)
            indices = np.concatenate(arrivals) - mine.start
            received: np.ndarray = np.empty((len(indices), tables, width), dtype)
            self._comm.Alltoallv(
                (sent, [len(each) * tables * width for each in post]),
                (received, [len(each) * tables * width for each in arrivals]),
            )
            for index, row in zip(indices, received):
                sums[:, index] += row
        return sums

    def exchange(
        self, sent: np.ndarray, sizes: np.ndarray, received: np.ndarray, expected: np.ndarray
    ) -> None:
        """Send each rank so many consecutive numbers, and receive so many from each."""
        self._comm.Alltoallv((sent, sizes), (received, expected))

    def alone(self) -> "Ranks":
        """Return this process by itself, with the same share of the machine."""
        return Ranks(None, self.on_node)

    def share(self, count: int) -> slice:
        """Return this rank's part of ``count`` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def require_same(self, name: str, item: Any) -> None:
        """Raise on every rank unless all hold an equal item. An array travels as its digest."""
        if self.size == 1:
            return
        if isinstance(item, np.ndarray):  # Adding zero gives the two zeros the same bits.
            item = item.shape, hashlib.sha256(np.ascontiguousarray(item + 0.0)).digest()
        first, *others = self.gather(item)
        if any(each != first for each in others):
            raise ValueError(f"every rank must pass the same {name}")

    def together(self, name: str = "", number: Any = None) -> AbstractContextManager[None]:
        """Run local work, and raise on every rank if it raised on one.

        Work that communicates must first agree on its own faults among its own ranks. If it
        succeeds, the same exchange checks that all ranks hold one ``number``, a positive one or
        None, which a message calls ``name``.
        """
        return _ALONE if self.size == 1 else self._together(name, number)

    @contextmanager
    def _together(self, name: str, number: Any) -> Iterator[None]:
        fault, marks = None, np.empty(self.size)
        try:
            yield
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            fault = error
        self._comm.Allgather(np.array([float(number or 0) if fault is None else -1.0]), marks)
        found = set(marks.tolist())
        if -1.0 in found:
            first = next(each for each in self.gather(_portable(fault)) if each is not None)
            raise first if fault is None else fault
        if len(found) > 1:
            raise ValueError(f"every rank must pass the same {name}")


@cache
def _launched_here() -> int:
    """Ask the launcher, since MPI would need a call on ranks that may never make one."""
    counts = (re.match(r"\d+", os.environ.get(name, "")) for name in _LOCAL_RANKS)
    return max((int(count[0]) for count in counts if count), default=1)


def _pieces(count: int, shape: tuple[int, ...], dtype: np.dtype) -> list[slice]:
    """Split ``count`` rows of this shape into runs that fit a message, of one row at least."""
    step = max(1, _PIECE_BYTES // max(1, math.prod(shape) * dtype.itemsize))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _portable(fault: BaseException | None) -> BaseException | None:
    """Return an exception that is sure to survive pickling."""
    try:
        pickle.loads(pickle.dumps(fault))
    except Exception:
        return RuntimeError(f"another rank raised {type(fault).__name__}: {fault}")
    return fault
