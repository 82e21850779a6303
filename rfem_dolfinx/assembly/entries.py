"""Where the entries of a matrix stand among the values of its `Pattern`."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from rfem_dolfinx.linalg.pattern import Pattern

type Slots = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes rows and columns, which broadcast, and returns their places. -1 leaves an entry out."""


def pattern_of(links: sparse.sparray, block: int) -> Pattern:
    """Return the pattern of a matrix that has no negative entry, and of its transpose."""
    below = sparse.csr_array(sparse.tril(links + links.T, -1))
    below.sort_indices()
    starts, columns = below.indptr.astype(np.int64), below.indices.astype(np.int32)
    return Pattern(starts, columns, block, None, symmetric=False, definite=False)


def coordinates(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each value."""
    rows, every = pattern.rows(), np.arange(pattern.size, dtype=np.int32)
    return np.r_[rows, every, pattern.columns], np.r_[pattern.columns, every, rows]


def slots_in(pattern: Pattern) -> Slots:
    """Return the way to the places of entries. One outside the pattern goes to the diagonal."""
    counted = np.arange(1, len(pattern.columns) + 1, dtype=np.int32)
    below = sparse.csr_array((counted, pattern.columns, pattern.starts), (pattern.size,) * 2)

    def slots(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
        if not later.size:
            return np.asarray(later)
        off = below[later.ravel(), earlier.ravel()].reshape(later.shape) - 1
        return np.where(
            off < 0, pattern.diagonal.start + later, off + pattern.above.start * (columns > rows)
        )

    return slots
