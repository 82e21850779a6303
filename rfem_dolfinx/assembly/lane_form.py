"""A compiled form of any rank, which assembles for several queries at once, one to a lane.

Its *inputs* are tables of rows: the queries' data, and then whatever else it was compiled to read,
such as states and adjoints. `forms.lane_compiler` makes it, and ``kernels/form_loop.h`` runs it.
"""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# Columns that are assembled before they are turned into rows: those of the widest register.
_AT_ONCE = 8
# From so many cells on, one query takes them side by side. With fewer, that would save less than
# Python's cost for the call, and still cost a compilation.
MANY_CELLS = 1024

type Library = Callable[[bool], ctypes.CDLL]
"""Compiles or loads a kernel, given whether its lanes are one query's cells, or else queries."""

type Rows = tuple[np.ndarray, np.ndarray]
"""A table with two axes, and which of its rows each lane reads."""


@dataclass(frozen=True, eq=False)
class Dofs:
    """Where each cell's dofs stand in a row.

    Attributes:
        table: Shape ``(cells, dofs in a cell)``, in int32, ghost cells included.
        transformations: Nothing, or the other arrays of a ``Space`` in ``form_loop.h``.
    """

    table: np.ndarray
    transformations: tuple[np.ndarray, ...] = ()

    def moved(self, places: np.ndarray) -> "Dofs":
        """Return those of a longer row, in which dof i stands at ``places[i]``."""
        return Dofs(places.astype(np.int32)[self.table], self.transformations)

    def on(self, entities: np.ndarray) -> np.ndarray:
        """Return the dofs of each entity: those of its cells, one after the other."""
        count, sides, _ = entities.shape
        return self.table[entities[:, :, 0]].reshape(count, sides * self.table.shape[1])


@dataclass(frozen=True, eq=False)
class Terminal:
    """Where the numbers of a Function or a Constant come from.

    Attributes:
        source: The index of an input, or an array that all lanes share.
        start: Where they start in a row.
        dofs: A Function's, counted from there.
    """

    source: int | np.ndarray
    start: int = 0
    dofs: Dofs | None = None


def written_by(library: Library) -> np.ndarray:
    """Return the flat indices of the entries of an entity's tensor that a kernel writes."""
    count = ctypes.c_int.in_dll(library(False), "written_count").value
    return np.array((ctypes.c_int * count).in_dll(library(False), "written"))


class Kernel:
    """One integrand with one quadrature rule, on some cells or facets."""

    def __init__(
        self,
        library: Library,
        arrays: Sequence[np.ndarray],
        arguments: Sequence[Dofs],
        terminals: Sequence[Terminal],
        on_cells: bool,
    ) -> None:
        """Lay out a ``Job``. ``arrays`` are its entities, nodes, points and slots."""
        self._library, self._terminals = library, terminals
        self._lanes = ctypes.c_int.in_dll(library(False), "lane_count").value
        self._arrays = list(map(np.ascontiguousarray, arrays))
        words = [len(arrays[0]), *(each.ctypes.data for each in self._arrays)]
        self._suits_cells = on_cells and len(arrays[0]) >= MANY_CELLS
        for dofs in (*(*arguments, None, None)[:2], *(each.dofs for each in terminals)):
            given = [
                *map(np.ascontiguousarray, (dofs.table, *dofs.transformations) if dofs else ())
            ]
            self._arrays += given
            words += [dofs.table.max(initial=-1) + 1 if dofs else 0]
            words += [*(each.ctypes.data for each in given), *[0] * (6 - len(given))]
            self._suits_cells &= not (dofs and dofs.transformations)
        self._job = np.array(words, dtype=np.uint64)

    def add(self, addresses: Sequence[np.ndarray], out: np.ndarray) -> None:
        """Add to the columns of ``out``, given where each one's row of each input is in memory."""
        count, lanes = out.shape[1], self._lanes
        columns = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
        rows = np.empty((len(columns), len(self._terminals), lanes), dtype=np.int64)
        for index, each in enumerate(self._terminals):
            source = each.source
            first = addresses[source][columns] if isinstance(source, int) else source.ctypes.data
            rows[:, index] = first + 8 * each.start
        assemble = self._library(self._suits_cells and count == 1).assemble
        pointer = ctypes.c_void_p
        for first, block in zip(range(0, count, lanes), rows):
            arrays = self._job.ctypes.data, block.ctypes.data, out.ctypes.data + 8 * first
            if assemble(*map(pointer, arrays), ctypes.c_int64(count), min(lanes, count - first)):
                raise MemoryError("there is no memory left for a cell's tensor")


@dataclass(frozen=True)
class LaneForm:
    """A sum of kernels. All its work is local, and threads may call it at once.

    Attributes:
        kernels: The kernels. Without any the form is zero, and false.
        size: The length of the result: 1, that of a vector, or that of a matrix's values.
    """

    kernels: tuple[Kernel, ...]
    size: int

    def __bool__(self) -> bool:
        return bool(self.kernels)

    def add(self, inputs: Sequence[Rows], out: np.ndarray) -> None:
        """Add this rank's part for lane j to column j of ``out``, which is C-contiguous float64."""
        assert out.flags.c_contiguous and out.dtype == np.float64 and len(out) == self.size
        tables = [np.ascontiguousarray(table, dtype=np.float64) for table, _ in inputs]
        addresses = [
            table.ctypes.data + 8 * table.shape[1] * np.arange(len(table))[rows]
            for table, (_, rows) in zip(tables, inputs)
        ]
        for kernel in self.kernels:
            kernel.add(addresses, out)

    def add_to_rows(self, inputs: Sequence[Rows], out: np.ndarray) -> None:
        """Add lane j's part to row j of ``out``."""
        if not self.kernels:
            return
        tables = [np.ascontiguousarray(table, dtype=np.float64) for table, _ in inputs]
        for first in range(0, len(out), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            columns = np.zeros((self.size, len(out[part])))
            self.add([(table, rows[part]) for table, (_, rows) in zip(tables, inputs)], columns)
            out[part] += columns.T

    def rows(self, *tables: np.ndarray) -> np.ndarray:
        """Return a row for each row of the inputs. One that has a single row serves them all."""
        lanes = np.arange(max(map(len, tables)))
        out = np.zeros((len(lanes), self.size))
        self.add_to_rows([(table, lanes % len(table)) for table in tables], out)
        return out
