"""The solvers' view of matrices that are given as arrays."""

import numpy as np
from scipy import sparse

from rfem_dolfinx.linalg.layout import Layout, NullSpace
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.parallel.comm import Ranks


class Columns:
    """`Matrices` whose values are stored. ``filled`` lists the lanes of each call to `fill`."""

    def __init__(self, values):
        self.values, self.filled = values, []

    def __len__(self):
        return self.values.shape[1]

    def fill(self, rows, values):
        self.filled.append(len(rows))
        values[:] = self.values[:, rows]


def on_one_pattern(matrices, symmetric=True, definite=True):
    """Return the pattern and the `Columns` of some dense or sparse matrices."""
    matrices = [sparse.csr_array(each) for each in matrices]
    lower = sparse.csr_array(sparse.tril(sum(abs(each) + abs(each).T for each in matrices), -1))
    lower.sort_indices()
    arrays = lower.indptr.astype(np.int64), lower.indices.astype(np.int32)
    pattern = Pattern(*arrays, 1, None, symmetric, definite)
    values = np.empty((pattern.length, len(matrices)))
    for column, matrix in zip(values.T, matrices):
        column[pattern.diagonal] = matrix.diagonal()
        if lower.nnz:
            column[pattern.above] = matrix[pattern.columns, pattern.rows()]
            column[: lower.nnz] = matrix[pattern.rows(), pattern.columns]
    return pattern, Columns(values)


def layout_of(free, null=None):
    """Return a layout on one process. The solutions are orthogonal to any ``null`` columns."""
    size = len(free)
    return Layout(
        ranks=Ranks(),
        owned=size,
        numbering=np.arange(size),
        free=free,
        block=1,
        mass=np.ones(size),
        dimension=2,
        null=None if null is None else NullSpace(null, np.linalg.pinv(null).T),
        motions=lambda: np.ones((size, 1)),
        add_to_owners=lambda _: None,
        update_ghosts=lambda _: None,
    )


def exact(matrices, free, loads, given):
    """Solve dense matrices by LAPACK. ``given`` has the held values."""
    solutions = given * ~free
    forces = (loads - solutions @ matrices.swapaxes(1, 2))[..., free]
    inner = matrices[:, free][:, :, free]
    solutions[..., free] = np.linalg.solve(inner, forces.swapaxes(1, 2)).swapaxes(1, 2)
    return solutions
