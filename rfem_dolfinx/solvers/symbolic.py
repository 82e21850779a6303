"""From a sparsity pattern to the plan of its multifrontal factorisation."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rfem_dolfinx.kernels import elimination
from rfem_dolfinx.kernels.multifrontal import PANEL, Plan
from rfem_dolfinx.linalg.petsc_objects import nested_dissection


@dataclass(frozen=True)
class Ordering:
    """An order of elimination, and what it costs.

    Attributes:
        order: The unknowns, first to last.
        parent: The elimination tree, in that order.
        below: The number of the factor's entries below each pivot.
    """

    order: np.ndarray
    parent: np.ndarray
    below: np.ndarray

    @property
    def entries(self) -> int:
        """The number of the factor's entries."""
        return int(self.below.sum(dtype=np.int64)) + len(self.below)

    @property
    def work(self) -> float:
        """The multiply-adds of one factorisation."""
        return float((self.below * (self.below + 1.0)).sum() / 2)


def order_unknowns(pattern: sparse.csr_array, most: int) -> Ordering | None:
    """Order a lower triangle by nested dissection, unless its factor has over ``most`` entries."""
    order = nested_dissection(pattern)
    lower = _permuted(pattern, order)
    parent = np.full(len(order), -1, np.int32)
    below, seen = np.zeros((2, len(order)), np.int32)
    fits = elimination.count_columns(lower.indptr, lower.indices, most, parent, below, seen)
    return Ordering(order, parent, below) if fits else None


def _permuted(pattern: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """Return the lower triangle in another order."""
    place = np.argsort(order).astype(np.int32)
    entries = pattern.tocoo()
    rows, columns = place[entries.row], place[entries.col]
    indices = np.maximum(rows, columns), np.minimum(rows, columns)
    return sparse.csr_array((entries.data, indices), shape=pattern.shape)


class Fronts:
    """The relaxed supernodes of an ordering, in postorder, and their rows."""

    def __init__(self, pattern: sparse.csr_array, ordering: Ordering, dofs: np.ndarray) -> None:
        """Analyse a lower triangle whose entries are their places among the matrix's values.

        ``dofs`` is each unknown's row in the vectors that will be solved for.
        """
        size = len(dofs)
        ones = np.ones((2, size), np.int32)
        label = np.zeros(size, np.int32)
        elimination.amalgamate(ordering.parent, ordering.below, ones[0], ones[1], label)
        postorder = np.argsort(label, kind="stable")
        _, front_of, pivots = np.unique(label, return_inverse=True, return_counts=True)
        first = _starts(pivots)
        top = postorder[first[1:] - 1]
        self._pivots = pivots
        self._heights = pivots + ordering.below[top]
        self._parent = np.where(ordering.parent[top] < 0, -1, front_of[ordering.parent[top]])
        self._row_starts = _starts(self._heights)

        order = ordering.order[postorder]
        front_of = front_of[postorder]
        lower = _permuted(pattern, order)
        rows, self._in_parent = np.full((2, self._row_starts[-1]), -1, np.int32)
        in_front = np.empty(lower.nnz, np.int32)
        elimination.list_rows(
            lower.indptr,
            lower.indices,
            front_of,
            first,
            self._parent,
            self._row_starts,
            pivots.copy(),
            rows,
            self._in_parent,
            in_front,
        )
        self._rows = dofs[order][rows].astype(np.int32)
        by_column = np.argsort(lower.indices, kind="stable")
        columns = lower.indices[by_column]
        self._entry_front = front_of[columns]
        self._entry_row = in_front[by_column]
        self._entry_column = columns - first[self._entry_front]
        self._sources = lower.data[by_column].astype(np.int32)

    def plan(self, tall: int) -> tuple[Plan, int]:
        """Lay out the numbers for registers of ``tall`` rows. Also return the stack's length."""
        count = len(self._pivots)
        padded = -(-self._heights // tall) * tall
        # A tile may run one register past a column's end, into rows that must not be in use.
        strides = padded + (tall if tall > 1 else 0)
        fronts, length = _stack_places(self._parent, strides * self._heights + tall)
        whole, rest = np.divmod(self._pivots, PANEL)
        skipped = PANEL * (PANEL * whole * (whole - 1) // 2 + rest * whole)
        children = np.argsort(self._parent, kind="stable")[np.count_nonzero(self._parent < 0) :]
        targets = self._entry_column * strides[self._entry_front] + self._entry_row
        plan = Plan(
            pivots=self._pivots,
            row_starts=self._row_starts,
            rows=self._rows,
            in_parent=self._in_parent,
            child_starts=_starts(np.bincount(self._parent[children], minlength=count)),
            children=children,
            entry_starts=_starts(np.bincount(self._entry_front, minlength=count)),
            sources=self._sources,
            targets=targets.astype(np.int32),
            strides=strides,
            fronts=fronts,
            panels=_starts(padded * self._pivots - skipped),
        )
        return plan, length


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _stack_places(parent: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """Place each front, from its start to its parent's, and return the length of it all.

    Odd and even generations have a stack each, so a front never lies on top of its children and
    nothing is moved. The two grow towards each other.
    """
    count = len(parent)
    parents = parent.tolist()
    side = [0] * (count + 1)
    for front in reversed(range(count)):
        side[front] = 1 - side[parents[front]]
    tops, length = [0, 0], 0
    places, held = [0] * count, [0] * (count + 1)
    for front, size in enumerate(sizes.tolist()):
        mine = side[front]
        places[front] = -tops[1] - size if mine else tops[0]
        length = max(length, tops[0] + tops[1] + size)
        tops[1 - mine] -= held[front]
        if parents[front] >= 0:
            tops[mine] += size
            held[parents[front]] += size
    return np.array(places, np.int64) + length * np.array(side[:count], np.int64), length
