"""A multigrid V-cycle on several systems at once, with Gauss-Seidel sweeps."""

import numpy as np

from rfem_dolfinx.kernels import dense_cholesky
from rfem_dolfinx.kernels.gauss_seidel import Level, sweep_down, sweep_up
from rfem_dolfinx.kernels.lanes import add_sparse_product, to_lanes
from rfem_dolfinx.kernels.simd import aligned, read_only
from rfem_dolfinx.solvers.aggregation import Grid

# A function that is constant on aggregates has too much energy, so the coarse correction falls
# short, and is weighted up. See Braess, Computing 55 (1995).
_OVERCORRECTION = 1.5
# So many cells' weights are put in lanes at a time, and are still in the cache when they are used.
_CELLS_AT_ONCE = 4096


class VCycle:
    """The matrices and vectors of all levels.

    Attributes:
        top: The finest level.
    """

    def __init__(
        self, grids: list[Grid], cells: int, matrices: int, lanes: int, dtype: type
    ) -> None:
        """Allocate for ``lanes`` systems, with one matrix or with as many."""
        self._grids, self._cells = grids, cells
        self._weights = aligned(_CELLS_AT_ONCE, matrices, dtype)
        self._shapes = (0,) * matrices, (0,) * lanes
        self.top, *self._coarse = (_level(grid, matrices, lanes, dtype) for grid in grids)
        self._no_steps: np.ndarray = np.empty((0, lanes), dtype)
        self._spare = aligned(len(self.top.x), lanes, dtype)
        last = grids[-1]
        dofs = np.arange(len(last.unknown))
        rows, columns = np.append(last.rows, dofs), np.append(last.columns, dofs)
        self._packed = rows * (rows + 1) // 2 + columns
        self._factor = np.empty((0, lanes))

    def set_up(self, weights: list[np.ndarray], fields: list[int]) -> None:
        """Assemble every level, with a matrix for each of some rows of the weights."""
        self._assemble(weights, fields)
        values = self.top.values
        for grid, level in zip(self._grids, [self.top, *self._coarse]):
            if level is not self.top:
                level.values[:] = 0.0
                self._add(grid, slice(None), values, level.values)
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

    def _assemble(self, weights: list[np.ndarray], fields: list[int]) -> None:
        grid, values, cells = self._grids[0], self.top.values, self._cells
        fixed = grid.galerkin.shape[1] - 1
        values[:], self._weights[0] = 0.0, 1.0
        self._add(grid, slice(fixed, None), self._weights, values)
        for first, block in zip(range(0, fixed, cells), map(read_only, weights)):
            for cell in range(0, cells, _CELLS_AT_ONCE):
                part = self._weights[: cells - cell]
                to_lanes(block, tuple([row * block.shape[1] + cell for row in fields]), part, 0)
                self._add(grid, slice(first + cell, first + cell + len(part) + 1), part, values)

    def _add(self, grid: Grid, edges: slice, x: np.ndarray, out: np.ndarray) -> None:
        """Add the product of x with the columns of the grid's map that lie between some edges."""
        matrix = grid.galerkin
        add_sparse_product(
            matrix.indptr[edges], matrix.indices, matrix.data, x, out, self._shapes[0]
        )


def _level(grid: Grid, matrices: int, lanes: int, dtype: type) -> Level:
    size = len(grid.unknown)
    values = aligned(grid.galerkin.shape[0], matrices, dtype)
    vectors = aligned(3 * size, lanes, dtype).reshape(3, size, lanes)
    inverse = aligned(size, matrices, dtype)
    return Level(grid.starts, grid.columns, grid.labels, values, inverse, *vectors)
