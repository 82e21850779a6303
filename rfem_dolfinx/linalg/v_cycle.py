"""A multigrid V-cycle on several systems at once, with Gauss-Seidel sweeps."""

import numpy as np

from rfem_dolfinx.kernels.multigrid import Kernels, addresses
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg.aggregation import HEAD, Grid
from rfem_dolfinx.linalg.hierarchy import OVERCORRECTION, Hierarchy
from rfem_dolfinx.linalg.layout import Layout


class VCycle:
    """The vectors of all grids, with a column for each system.

    Attributes:
        right: The finest grid's right-hand side, which is the residual of conjugate gradients.
        z: The cycle's solution for it, ghosts included.
        product: The matrix times the search direction.
    """

    def __init__(self, grids: list[Grid], layout: Layout, lanes: int, dtype: type) -> None:
        """Allocate. Collective."""
        self._grids, self._layout = grids, layout
        sizes = [grid.pattern.size for grid in grids]

        def vectors(count: int, size: int) -> list[np.ndarray]:
            # Several to an allocation, which is then large enough to be given huge pages.
            whole = aligned(count * (size + HEAD), lanes, dtype).reshape(count, -1, lanes)
            return list(whole[:, :size])

        self.right, self.z, self._upper, self.product, self._spare = vectors(5, sizes[0])
        self._coarse = [vectors(3, size) for size in sizes[1:]]
        self._vectors = addresses(each for three in self._coarse for each in three)
        records = addresses(grid.record for grid in grids[1:])
        self._below = len(records), records, grids[-1].envelope, OVERCORRECTION
        self._border = None
        if layout.ranks.size > 1:
            pattern, touched = grids[0].pattern, np.zeros(sizes[0])
            touched[pattern.columns[pattern.starts[layout.owned] :]] = touched[layout.owned :] = 1.0
            layout.add_to_owners(touched)
            self._border = np.flatnonzero(touched[: layout.owned])

    def down(self, run: Kernels, numbers: Hierarchy, steps: np.ndarray | None) -> np.ndarray:
        """Begin to solve roughly for `right`, and return its product with the solution to come.

        Given ``steps``, alpha and beta, first finish the step that the last z began:
        ``product = A z + beta * product``, and ``right -= alpha * product``. Collective.
        """
        layout, border, grid = self._layout, self._border, self._grids[0]
        x, upper, right = self._spare, self._upper, self._coarse[0][0]
        matrix = grid.record, numbers.values[0], numbers.inverses[0]
        swept, corrected = np.empty((2, x.shape[1]))
        run.sweep_down(*matrix, self.right, x, upper, self.z, self.product, steps, swept)
        self.z, self._spare = x, self.z
        if border is not None:
            layout.update_ghosts(x)
            upper[border] -= (across := self._across(run, numbers))
            swept -= _products(x[border], across)
        run.restrict_to(grid.record, len(right), upper, right)
        layout.ranks.sum_in_place(right)
        run.descend(*self._below, numbers.coarse, self._vectors, corrected)
        return np.asarray(layout.ranks.sum(swept) + OVERCORRECTION * corrected)

    def up(self, run: Kernels, numbers: Hierarchy) -> np.ndarray:
        """Finish the solution `z`, and return its products with A z and D z. Collective."""
        layout, border, grid = self._layout, self._border, self._grids[0]
        z, upper, sums = self.z, self._upper, np.empty((2, self.z.shape[1]))
        run.prolong(grid.record, OVERCORRECTION, self._coarse[0][1], z, upper)
        if border is not None:
            upper[border] = before = self._across(run, numbers)
        run.sweep_up(
            grid.record, numbers.values[0], numbers.inverses[0], self.right, z, upper, sums
        )
        if border is not None:
            layout.update_ghosts(z)
            change = self._across(run, numbers) - before
            upper[border] += change
            sums[0] += _products(z[border], change - before)
        return np.asarray(layout.ranks.sum(sums))

    def _across(self, run: Kernels, numbers: Hierarchy) -> np.ndarray:
        """Return the part of A z that the sweeps leave out, on this rank's border."""
        layout, border, total = self._layout, self._border, self._spare
        total[border], total[layout.owned :] = -numbers.relief[border] * self.z[border], 0.0
        run.add_across(self._grids[0].record, numbers.values[0], self.z, total)
        layout.add_to_owners(total)
        return np.asarray(total[border])


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("il,il->l", left, right, dtype=float))
