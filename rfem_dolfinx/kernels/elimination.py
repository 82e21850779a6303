"""The symbolic phase of a sparse Cholesky factorisation: which entries fill in, and where.

A pattern is given by rows, as ``starts`` and ``columns``, and holds the lower triangle with its
diagonal. See Liu, "The role of elimination trees in sparse factorization", SIMAX 11 (1990).
"""

import numpy as np

from rfem_dolfinx.kernels.simd import bare_kernel, index

# What a front costs beside its multiply-adds, in multiply-adds: once, for each entry that it hands
# to its parent, and for each that it keeps. More of the first two gives fewer, fuller fronts.
_FRONT_COST = 100
_UPDATE_COST = 3
_ENTRY_COST = 8


@bare_kernel
def count_columns(
    starts: np.ndarray,
    columns: np.ndarray,
    most: int,
    parent: np.ndarray,
    below: np.ndarray,
    seen: np.ndarray,
) -> bool:
    """Find the elimination tree, and how many entries the factor has below each pivot.

    Args:
        starts: Where each row of the pattern starts.
        columns: The column of each entry.
        most: The number of entries at which to give up.
        parent: Comes as -1, and leaves with each column's parent, or -1 for a root.
        below: Comes as zero, and leaves with the counts.
        seen: Work space.

    Returns:
        Whether the count was finished.
    """
    entries = 0
    for row in range(len(parent)):
        seen[row] = row
        for k in range(index(starts, row), index(starts, row + 1)):
            column = index(columns, k)
            while index(seen, column) != row:
                seen[column] = row
                below[column] += 1
                entries += 1
                if index(parent, column) < 0:
                    parent[column] = row
                column = index(parent, column)
        if entries > most:
            return False
    return True


@bare_kernel
def amalgamate(
    parent: np.ndarray, below: np.ndarray, pivots: np.ndarray, span: np.ndarray, label: np.ndarray
) -> None:
    """Join columns into relaxed supernodes, wherever the zeros cost less than a front saves.

    Args:
        parent: The elimination tree.
        below: The number of entries below each pivot.
        pivots: Work space, which comes as one.
        span: The same.
        label: Comes as zero. It leaves equal within a supernode, and rising in postorder.
    """
    size = len(parent)
    for column in range(size):
        above = index(parent, column)
        if above >= 0:
            span[above] += index(span, column)
            rest = index(below, column)
            mine = index(pivots, column)
            height = index(pivots, above) + index(below, above)
            zeros = mine * (height - rest)
            cost = zeros * (_ENTRY_COST + (height + rest + mine) // 2)
            if cost <= _FRONT_COST + _UPDATE_COST * rest * (rest + 1) // 2:
                pivots[above] += mine
                pivots[column] = 0
    # Each subtree takes a range of labels from the end of its parent's. `span` then holds the end
    # of what is left of that range.
    end = size
    for column in range(size - 1, -1, -1):
        above = index(parent, column)
        if above < 0:
            last = end - 1
            end -= index(span, column)
        else:
            last = index(span, above) - 1
            span[above] -= index(span, column)
        span[column] = last
        label[column] = last if index(pivots, column) else index(label, above)


@bare_kernel
def list_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    front_of: np.ndarray,
    first: np.ndarray,
    parent: np.ndarray,
    row_starts: np.ndarray,
    filled: np.ndarray,
    rows: np.ndarray,
    in_parent: np.ndarray,
    in_front: np.ndarray,
) -> None:
    """List the rows of each front, in rising order.

    Args:
        starts: Where each row of the pattern starts.
        columns: The column of each entry.
        front_of: The front that eliminates each column.
        first: Each front's first column.
        parent: Each front's parent.
        row_starts: Where each front's rows start in the next two arrays.
        filled: Work space, which comes as the number of each front's pivots.
        rows: Comes as -1, and leaves with the rows.
        in_parent: Leaves with the place of each row below the pivots in the parent's front.
        in_front: Leaves with the place of each entry's row in its column's front.
    """
    for row in range(len(front_of)):
        home = index(front_of, row)
        own = row - index(first, home)
        rows[index(row_starts, home) + own] = row
        for k in range(index(starts, row), index(starts, row + 1)):
            front = index(front_of, index(columns, k))
            child = -1
            while True:
                place = own
                fresh = False
                if front != home:
                    place = index(filled, front) - 1
                    fresh = index(rows, index(row_starts, front) + place) != row
                    place += fresh
                if child < 0:
                    in_front[k] = place
                else:
                    in_parent[child] = place
                if not fresh:
                    break
                child = index(row_starts, front) + place
                rows[child] = row
                filled[front] = place + 1
                front = index(parent, front)
