"""The matrices of a block on every grid, and what they tell of their eigenvalues."""

from collections.abc import Hashable, Sequence

import numpy as np

from rfem_dolfinx.kernels.multigrid import Kernels, addresses, kernels
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg.aggregation import Grid
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.protocol import Matrices
from rfem_dolfinx.linalg.stopping import Spectrum
from rfem_dolfinx.parallel.comm import Ranks

# A function that is constant on aggregates has too much energy, so the coarse correction falls
# short, and is weighted up. See Braess, Computing 55 (1995).
OVERCORRECTION = 1.5
# On smooth vectors L + D is about D / 2, so the two sweeps together act as this much over D.
_SWEEPS = 4.0
# The steps of inverse iteration on the coarsest grid.
_POWERS = 4


class Hierarchy:
    """The numbers of a multigrid M, with a column for each matrix A.

    Attributes:
        key: Says whose matrices these are.
        spectra: Room for their `Spectrum`, by the number of lanes. `set_up` clears it.
        values: Each grid's values.
        inverses: The inverse of the diagonal that each grid is swept with.
        factor: The coarsest grid's Cholesky factor.
        coarse: The addresses of those on the coarse grids, as the kernel ``descend`` takes them.
        relief: What is added to that diagonal on the finest grid, for the links between ranks.
        constants: The Poincaré constants of each grid's aggregates: see `networks`.
        softest: The greatest of the finest grid's inverses.
        swept: About the greatest eigenvalues against M of the mass matrix, and of A's diagonal, on
            what the sweeps solve for.
        coarsest: The same against the coarsest matrix.
    """

    def __init__(self, grids: list[Grid], layout: Layout, width: int, dtype: type) -> None:
        self._grids, self._layout = grids, layout
        self.width, self.dtype = width, dtype
        self.key: Hashable = None
        self.spectra: dict[int, Spectrum] = {}
        self.values = [aligned(grid.pattern.length, width, dtype) for grid in grids]
        self.inverses = [aligned(grid.pattern.size, width, dtype) for grid in grids[:-1]]
        self.factor = aligned(grids[-1].envelope[-1], width, dtype)
        pairs = zip(self.values[1:], [*self.inverses[1:], self.factor])
        self.coarse = addresses(each for pair in pairs for each in pair)
        self.relief = aligned(grids[0].pattern.size * (layout.ranks.size > 1), width, dtype)
        self.constants: list[np.ndarray] = []
        self.softest = np.zeros(width)
        self.swept, self.coarsest = np.zeros((2, 2, width))
        self._kernels = self.kernels("hierarchy", width)

    @staticmethod
    def numbers(grids: list[Grid]) -> int:
        """Return how many numbers are kept for a matrix."""
        on_grids = sum(grid.pattern.length + 2 * grid.pattern.size for grid in grids)
        return int(on_grids + grids[-1].envelope[-1])

    def kernels(self, name: str, lanes: int) -> Kernels:
        """Load a file's kernels, for so many systems on these matrices."""
        top = self._grids[0]
        assert top.transfer is not None
        sizes = {"BLOCK": top.pattern.block, "MOTIONS": self._grids[1].pattern.block}
        sizes["REACH"] = top.transfer.targets.shape[1]
        return kernels(name, self.dtype, self.width, lanes, **sizes)

    def set_up(self, matrices: Matrices, rows: Sequence[int]) -> None:
        """Assemble every grid's matrices. Collective."""
        run, ranks, width = self._kernels, self._layout.ranks, self.width
        self.key, self.spectra = None, {}
        matrices.fill(rows, self.values[0])
        weights = self.values[0][self._grids[0].pattern.diagonal]
        diagonal = weights if ranks.size == 1 else self._relieved(weights)
        self.constants, self.swept, weight = [], np.zeros((2, width)), 1.0
        for level, (grid, coarse) in enumerate(zip(self._grids, self._grids[1:])):
            assert grid.transfer is not None
            values, below = self.values[level : level + 2]
            greatest = aligned(3, width, self.dtype)
            run.invert(grid.record, diagonal, weights, self.inverses[level], greatest)
            greatest = ranks.max(greatest.astype(float))
            self.softest = self.softest if level else greatest[0]
            self.swept += weight * _SWEEPS * greatest[1:]
            self.constants.append(self._poincare(grid, values))
            run.galerkin(grid.record, coarse.record, grid.transfer.shifts, values, below)
            weights, finer = aligned(coarse.pattern.size, width, self.dtype), weights
            run.lump(grid.record, len(weights), finer, weights)
            ranks.sum_in_place(below)
            ranks.sum_in_place(weights)
            diagonal = below[coarse.pattern.diagonal]
            weight = weight * OVERCORRECTION
            ranks = Ranks()
        run.factorise(coarse.record, coarse.envelope, below, self.factor)
        coarsest = [self._greatest_eigenvalue(each) for each in (coarse.mass[:, None], weights)]
        self.coarsest = np.array(coarsest)

    def _relieved(self, diagonal: np.ndarray) -> np.ndarray:
        """Move the diagonal to its owners, and return one with which the sweeps converge.

        They leave out the links between ranks, and half of those links' magnitudes makes up for
        that. See Baker, Falgout, Kolev and Yang, SIAM J. Sci. Comput. 33 (2011).
        """
        layout, grid, values = self._layout, self._grids[0], self.values[0]
        layout.add_to_owners(diagonal)
        diagonal[grid.owned :] = 0.0
        across = slice(grid.pattern.starts[grid.owned], len(grid.pattern.columns))
        rows = np.repeat(
            np.arange(grid.owned, len(diagonal)), np.diff(grid.pattern.starts)[grid.owned :]
        )
        self.relief[:] = 0.0
        for dofs in (rows, grid.pattern.columns[across]):
            np.add.at(self.relief, dofs, 0.5 * np.abs(values[across]))
        layout.add_to_owners(self.relief)
        relieved = aligned(len(diagonal), self.width, self.dtype)
        return np.add(diagonal, self.relief, out=relieved)

    def _poincare(self, grid: Grid, values: np.ndarray) -> np.ndarray:
        assert grid.transfer is not None
        inner = grid.transfer.networks
        largest = int(inner.sizes.max(initial=0))
        work = aligned(largest * (largest + 1) // 2, self.width, self.dtype)
        found = aligned(len(inner.sizes), self.width, self.dtype)
        arrays = inner.sizes, inner.starts, inner.places, inner.slots
        self._kernels.poincare(len(found), *arrays, values, work, found)
        return found

    def _greatest_eigenvalue(self, weights: np.ndarray) -> np.ndarray:
        """Estimate that of a diagonal matrix against the coarsest one, by inverse iteration."""
        grid, run = self._grids[-1], self.kernels("cycle", self.width)
        root = np.sqrt(weights, dtype=float)
        # Positive, as the lowest mode of diffusion is, and uneven, so as to hold every other.
        mode = 1.0 + np.cos(np.square(np.arange(len(root)), dtype=float))[:, None]
        mode, x = mode / np.linalg.norm(mode), aligned(len(root), self.width, self.dtype)
        for _ in range(_POWERS):
            x[:] = root * mode
            run.substitute(len(x), grid.envelope, self.factor, x)
            mode = root * x
            length = np.sqrt(np.einsum("il,il->l", mode, mode))
            mode /= np.where(length > 0, length, 1.0)
        return np.asarray(length)
