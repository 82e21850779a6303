"""An order of elimination that keeps the factor sparse, and what it costs."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from rfem_dolfinx.kernels import native
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.petsc_objects import LOCK, destroying

# On more unknowns the greedy order takes longer to find than nested dissection's, and gains little.
_FEW_UNKNOWNS = 5000
# An entry of the factor takes as long to write and read as so many multiply-adds.
_ENTRY_COST = 20


@dataclass(frozen=True)
class Entries:
    """The entries of a square matrix, in any order. Of a symmetric one, only one of each pair.

    Attributes:
        size: The number of rows.
        rows: Each entry's row.
        columns: Its column.
        sources: Its place among the matrix's values.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, pattern: Pattern, unknown: np.ndarray, both_sides: bool) -> "Entries":
        """Return those between the dofs that are marked ``unknown``, which are numbered anew."""
        rows, dofs = pattern.rows(), np.flatnonzero(unknown)
        inner = np.flatnonzero(unknown[rows] & unknown[pattern.columns])
        number = np.cumsum(unknown, dtype=np.int32) - 1
        rows, columns, own = number[rows[inner]], number[pattern.columns[inner]], number[dofs]
        parts = [(own, own, pattern.diagonal.start + dofs), (rows, columns, inner)]
        if both_sides:
            parts.append((columns, rows, pattern.above.start + inner))
        return cls(len(dofs), *(np.concatenate(each, dtype=np.int32) for each in zip(*parts)))

    def permuted(self, order: np.ndarray) -> "Entries":
        """Put the rows in the first order, and the columns in the second. See `Ordering`."""
        rows, columns = places(order, self.size)
        return Entries(self.size, rows[self.rows], columns[self.columns], self.sources)

    def lower(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fold them below the diagonal. Return the rows' starts, the columns, and their origins."""
        rows = np.maximum(self.rows, self.columns)
        by_row = np.argsort(rows)
        columns = np.minimum(self.rows, self.columns)[by_row]
        return starts(np.bincount(rows, minlength=self.size)).astype(np.int32), columns, by_row


@dataclass(frozen=True)
class Ordering:
    """An order of elimination.

    Attributes:
        order: Shape ``(2, unknowns)``: each pivot's row, first to last, and each one's column.
        parent: The elimination tree, in that order.
        below: The number of the factor's entries below each pivot.
    """

    order: np.ndarray
    parent: np.ndarray
    below: np.ndarray

    @classmethod
    def of(cls, entries: Entries, order: np.ndarray, most: int) -> "Ordering | None":
        """Count the factor's entries, unless there are over ``most`` of them."""
        lower = entries.permuted(order).lower()[:2]
        parent = np.full(entries.size, -1, np.int32)
        below, seen = np.zeros((2, entries.size), np.int32)
        count = native.library("elimination").count_columns
        fits = native.call(count, entries.size, *lower, most, parent, below, seen)
        return cls(order, parent, below) if fits else None

    @property
    def entries(self) -> int:
        """The number of the entries in one triangle of the factor."""
        return int(self.below.sum(dtype=np.int64)) + len(self.below)

    @property
    def work(self) -> float:
        """The multiply-adds for one triangle of the factor."""
        return float((self.below * (self.below + 1.0)).sum() / 2)


def best_ordering(entries: Entries, most: int) -> Ordering | None:
    """Return the cheaper of two with pivots on the diagonal, unless both have over ``most``."""
    size, below = entries.size, entries.rows > entries.columns
    i, j = entries.rows[below], entries.columns[below]
    best = Ordering.of(entries, np.tile(_nested_dissection(size, i, j), (2, 1)), most)
    if size > _FEW_UNKNOWNS:
        return best
    if (greedy := _least_fill(size, i, j, best.entries - size if best else most)) is None:
        return best
    found = filter(None, [best, Ordering.of(entries, np.tile(greedy, (2, 1)), most)])
    return min(found, key=lambda each: each.work + _ENTRY_COST * each.entries)


def _least_fill(size: int, i: np.ndarray, j: np.ndarray, most: int) -> np.ndarray | None:
    """Return the greedy order of a graph with some edges, unless it makes over ``most`` of them."""
    graph, arrays = np.zeros((size, -(-size // 64)), np.uint64), np.zeros((3, size), np.int32)
    greedy = native.library("elimination").least_fill
    return arrays[2] if native.call(greedy, size, len(i), i, j, most, graph, *arrays) else None


def _nested_dissection(size: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Return the order of a graph with some edges: METIS's if PETSc has it, else PETSc's own."""
    own = np.arange(size)
    if not len(i):
        return own
    keys = np.sort(np.concatenate([i, j, own]) * size + np.concatenate([j, i, own]))
    graph = np.searchsorted(keys, np.arange(size + 1) * size), keys % size
    arrays = *(each.astype(PETSc.IntType) for each in graph), np.ones(len(keys))
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    with LOCK:
        matrix = PETSc.Mat().createAIJWithArrays(size, arrays, comm=MPI.COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        rows, columns = matrix.getOrdering(method)
        with destroying(rows, columns, matrix):
            return np.array(rows.getIndices())


def places(order: np.ndarray, size: int) -> np.ndarray:
    """Invert each row of an order. Those of ``size`` indices that are not in it come last."""
    found = np.full((len(order), size), order.shape[1], np.int32)
    np.put_along_axis(found, order, np.arange(order.shape[1]), axis=1)
    return found


def starts(counts: np.ndarray) -> np.ndarray:
    """Return where each of some consecutive runs starts, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
