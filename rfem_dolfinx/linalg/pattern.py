"""The sparsity pattern that all the matrices of a problem share."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Pattern:
    """A structurally symmetric pattern, on all of a rank's dofs, held ones too.

    A matrix on it is a column of *values*: the entries below the diagonal, row by row; the
    diagonal; any row sums; and, unless it is symmetric, the mirror of each entry below.

    Attributes:
        starts: Where each row's entries below the diagonal start, in int64.
        columns: Their columns, rising within each row, in int32.
        block: The number of components, which lie next to each other at each node.
        row_sums: What is known of each row's sum over each component's columns: that it is
            ``"zero"``, as in diffusion; that it is ``"stored"`` among the values, ``block`` to a
            row; or nothing. ``kernels/residual.c`` takes them in place of the rounded diagonal.
        symmetric: Whether the matrices are symmetric.
        definite: Whether they are also positive definite, off the held dofs and any null space.
        scaled: Whether each cell's stiffness is known to be a fixed matrix times one number, so
            that no field changes its anisotropy or its compressibility.
        nodal: Whether matrices that are not definite may suit an iteration: their dofs are one
            continuous function's values at nodes, with no ties and no null space.
    """

    starts: np.ndarray
    columns: np.ndarray
    block: int
    row_sums: Literal["zero", "stored"] | None
    symmetric: bool = True
    definite: bool = True
    scaled: bool = False
    nodal: bool = False

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    @property
    def diagonal(self) -> slice:
        """Where the diagonal is among the values."""
        return slice(len(self.columns), len(self.columns) + self.size)

    @property
    def sums(self) -> slice:
        """Where the row sums are."""
        first = self.diagonal.stop
        return slice(first, first + self.size * self.block * (self.row_sums == "stored"))

    @property
    def above(self) -> slice:
        """Where the entries above the diagonal are: in a symmetric matrix, with those below."""
        first = 0 if self.symmetric else self.sums.stop
        return slice(first, first + len(self.columns))

    @property
    def length(self) -> int:
        """The number of values."""
        return max(self.sums.stop, self.above.stop)

    def rows(self) -> np.ndarray:
        """Return the row of each entry below the diagonal."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))
