"""From an order of elimination to the plan of a multifrontal factorisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.kernels import native
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg.ordering import Entries, Ordering, starts

# Wider panels pass over a front less often. Narrower ones stay in the cache.
PANEL = 32
# The columns that are eliminated at once: BLOCK in C.
_BLOCK = 4
# On AMD's processors GCC leaves some loops' multiply-adds apart. A load would then be rounded one
# way beside the probe and another way alone, and its bits would depend on earlier solves.
_ALWAYS_FUSE = "--param=avoid-fma-max-bits=0"
# What a front costs beside its multiply-adds, in multiply-adds: once, for each entry that it hands
# to its parent, and for each that it keeps. More of the first two gives fewer, fuller fronts.
_COSTS_IN_LANES = 100, 3, 8
# One matrix does its multiply-adds a register at a time, but the rest no faster.
_COSTS_ALONE = 700, 4, 6


@dataclass(frozen=True)
class Shape:
    """A variant of the kernels. See ``kernels/vectors.h``.

    Attributes:
        register: The bytes of a register.
        precision: Those of a number of the factor.
        lanes: The number of matrices: one, or a register's worth.
        sides: One for Cholesky's factorisation, and two for LU.
    """

    register: int
    precision: int
    lanes: int
    sides: int

    @property
    def tall(self) -> int:
        """The number of rows in a register."""
        return self.register // self.precision // self.lanes

    def kernels(self) -> Any:
        """Load ``kernels/direct.c``."""
        macros = {name.upper(): value for name, value in vars(self).items()}
        return native.library("direct", _ALWAYS_FUSE, PANEL=PANEL, **macros)


class Fronts:
    """The relaxed supernodes of an ordering, in postorder, and their rows.

    Attributes:
        order: The ordering's, rearranged so that each front's pivots are consecutive.
    """

    def __init__(self, entries: Entries, ordering: Ordering, tall: int) -> None:
        """Choose fronts that suit registers of ``tall`` rows."""
        kernels, size = native.library("elimination"), entries.size
        self._tall = tall
        pivots, span, label = np.ones((3, size), np.int32)
        costs = _COSTS_IN_LANES if tall == 1 else _COSTS_ALONE
        tree = ordering.parent, ordering.below
        native.call(kernels.amalgamate, size, *tree, *costs, pivots, span, label)
        postorder = np.argsort(label, kind="stable")
        _, front_of, self._pivots = np.unique(label, return_inverse=True, return_counts=True)
        self._first = starts(self._pivots)
        top = postorder[self._first[1:] - 1]
        self._heights = self._pivots + ordering.below[top]
        self._parent = np.where(ordering.parent[top] < 0, -1, front_of[ordering.parent[top]])
        self._row_starts = starts(self._heights)

        self.order, front_of = ordering.order[:, postorder], front_of[postorder]
        entries = entries.permuted(self.order)
        row_starts, columns, whose = entries.lower()
        self._rows, self._in_parent = np.full((2, self._row_starts[-1]), -1, np.int32)
        in_front = np.empty(len(columns), np.int32)
        given = row_starts, columns, front_of, self._first, self._parent, self._row_starts
        found = self._pivots.copy(), self._rows, self._in_parent, in_front
        native.call(kernels.list_rows, size, *given, *found)
        by_column = np.argsort(columns)
        columns, whose = columns[by_column], whose[by_column]
        self._entry_front = front_of[columns]
        self._entry_row = in_front[by_column]
        self._entry_column = columns - self._first[self._entry_front]
        self._entry_above = (entries.rows < entries.columns)[whose]
        self._sources = entries.sources[whose]

    def plan(self, sides: int) -> native.Record:
        """Lay out the numbers, as the ``plan`` of ``kernels/plan.h``."""
        count, tall = len(self._pivots), self._tall
        strides = -(-self._heights // tall) * tall
        side, held, corners = np.zeros((3, count), np.int64)
        place = native.library("elimination").place_fronts
        sizes = self._columns_before(np.arange(count), self._heights, strides)[0]
        stack = native.call(place, count, self._parent, sizes, side, held, corners)
        stack += (PANEL + _BLOCK) * self.tallest * (tall == 1)  # Room for the pivots' columns.
        whole, rest = np.divmod(self._pivots, PANEL)
        skipped = PANEL * (PANEL * whole * (whole - 1) // 2 + rest * whole)
        panels = starts(strides * self._pivots - skipped)
        children = np.argsort(self._parent, kind="stable")[np.count_nonzero(self._parent < 0) :]
        front = self._entry_front
        targets = corners[front] + self._entry_column * strides[front] + self._entry_row
        piece_front, pieces = self._pieces(corners, strides)
        members = [self._first, self._pivots, self._heights, self._row_starts]
        for owners in (self._parent[children], front, piece_front):
            members.append(starts(np.bincount(owners, minlength=count)))
        members += [corners, strides, panels]
        return native.Record(
            count=count,
            unknowns=self._first[-1],
            stack_length=stack,
            factor_length=panels[-1],
            # One more front says where the last one's lists end.
            fronts=np.column_stack([np.append(each, 0)[: count + 1] for each in members]),
            rows=self._rows,
            in_parent=self._in_parent,
            children=children.astype(np.int32),
            sources=self._sources,
            targets=(targets + (sides - 1) * stack * self._entry_above).astype(np.int32),
            pieces=pieces,
            moves=_moves(tall),
        )

    @property
    def tallest(self) -> int:
        """The greatest number of rows in a front."""
        return int(self._heights.max(initial=0))

    def _columns_before(
        self, fronts: np.ndarray, columns: np.ndarray, strides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the room of a front's columns before a later one, and that one's first row.

        See ``factorise_panel`` for the fronts that are packed.
        """
        pivots, heights = self._pivots[fronts], self._heights[fronts]
        blocks, rest = np.divmod(columns - pivots, _BLOCK)
        top = columns - rest
        room = _BLOCK * blocks * (2 * heights - pivots - top + _BLOCK) // 2 + rest * (heights - top)
        packed = (pivots <= PANEL) & (self._tall == 1)
        return np.where(packed, room, columns * strides[fronts]), packed * top

    def _pieces(self, corners: np.ndarray, strides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Group each front's rows by their register in its parent. Return the parents too."""
        tall, rows = self._tall, np.flatnonzero(self._in_parent >= 0)
        front = np.repeat(np.arange(len(corners)), self._heights - self._pivots)
        register, lane = np.divmod(self._in_parent[rows], tall)
        runs = np.flatnonzero(np.diff(front, prepend=-1) | np.diff(register, prepend=-1))
        first, front, register = rows[runs], front[runs], register[runs]
        parent, start = self._parent[front], self._row_starts[front]
        row = first - start
        if tall == 1:
            column, end = row, self._row_starts[front + 1]
            target = np.subtract(*self._columns_before(parent, register, strides))
            target = np.where(register < self._pivots[parent], register * strides[parent], target)
        else:
            column, end = self._pivots[front], first + np.diff(runs, append=len(rows))
            target = register * tall
        source = corners[front] + np.subtract(*self._columns_before(front, column, strides)) + row
        moves = np.add.reduceat(1 << lane, runs)
        places = source, corners[parent] + target
        members = *places, start + column, end, register, strides[front], moves
        order = np.argsort(self._row_starts[parent] + register, kind="stable")
        return parent, np.column_stack(members).astype(np.int32)[order]


def _moves(tall: int) -> np.ndarray:
    """For each set of a register's rows, as bits, say which words spread its first rows to them."""
    chosen = np.arange(2**tall)[:, None, None] >> np.arange(tall)[:, None] & 1
    moves = aligned(2**tall, 2 * tall, np.int32)
    words = 2 * (np.cumsum(chosen, axis=1) - 1) + np.arange(2)
    moves[:] = np.where(chosen, words, -1).reshape(moves.shape)
    return moves
