"""A multigrid V-cycle on several systems at once, with Gauss-Seidel sweeps."""

import numpy as np

from rfem_dolfinx.kernels import dense_cholesky
from rfem_dolfinx.kernels.gauss_seidel import Level, sweep_down, sweep_up
from rfem_dolfinx.kernels.lanes import sparse_product
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.solvers.aggregation import Grid

# A function that is constant on aggregates has too much energy, so the coarse correction falls
# short, and is weighted up. See Braess, Computing 55 (1995).
_OVERCORRECTION = 1.5


class VCycle:
    """The matrices and vectors of all levels.

    Attributes:
        top: The finest level.
    """

    def __init__(self, grids: list[Grid], matrices: int, lanes: int, dtype: type) -> None:
        """Allocate for ``lanes`` systems, with one matrix or with as many."""
        self._grids = grids
        self._shapes = (0,) * matrices, (0,) * lanes
        self.top, *self._coarse = (_level(grid, matrices, lanes, dtype) for grid in grids)
        self._no_steps: np.ndarray = np.empty((0, lanes), dtype)
        self._spare = aligned(len(self.top.x), lanes, dtype)
        last = grids[-1]
        dofs = np.arange(len(last.unknown))
        rows, columns = np.append(last.rows, dofs), np.append(last.columns, dofs)
        self._packed = rows * (rows + 1) // 2 + columns
        self._factor = np.empty((0, lanes))

    def set_up(self, weights: np.ndarray) -> None:
        """Assemble every level, for weights with a column for each matrix."""
        values = weights
        for grid, level in zip(self._grids, [self.top, *self._coarse]):
            galerkin = grid.galerkin.indptr, grid.galerkin.indices, grid.galerkin.data
            sparse_product(*galerkin, values, level.values, self._shapes[0])
            values = level.values
            diagonal = values[len(grid.columns) :][: len(grid.unknown)]
            np.reciprocal(diagonal, out=level.inverse)
            level.inverse[~grid.unknown] = 0.0
        systems = np.zeros((len(self._shapes[1]), self._packed[-1] + 1))
        systems[:, self._packed] = values.T
        systems[:, -1] = 1.0
        self._factor = dense_cholesky.factorise(systems, len(diagonal))

    def apply(self, product: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
        """Solve roughly for ``top.right`` into ``top.x``. Return the sums of `sweep_up`.

        Given ``steps``, first update ``product`` and ``top.right`` as `sweep_down` says.
        """
        z = self.top.x
        self.top, self._spare = self.top._replace(x=self._spare), z
        levels = [self.top, *self._coarse]
        for level, coarse in zip(levels, self._coarse):
            coarse.right[:] = 0.0
            finish = self._no_steps if steps is None or level is not self.top else steps
            sweep_down(level, coarse.right, z, product, finish, *self._shapes)
        coarse.right[-1] = 0.0
        coarse.x[:] = dense_cholesky.substitute(self._factor, coarse.right)
        sums = np.empty((3, z.shape[1]))
        for level, coarse in zip(levels[-2::-1], levels[::-1]):
            sweep_up(level, coarse.x, _OVERCORRECTION, sums, *self._shapes)
        return sums


def _level(grid: Grid, matrices: int, lanes: int, dtype: type) -> Level:
    size = len(grid.unknown)
    values = aligned(grid.galerkin.shape[0], matrices, dtype)
    vectors = aligned(3 * size, lanes, dtype).reshape(3, size, lanes)
    inverse = aligned(size, matrices, dtype)
    return Level(grid.starts, grid.columns, grid.labels, values, inverse, *vectors)
