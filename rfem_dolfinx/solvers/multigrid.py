"""The iterative route where a rank can hold the whole system: blocks, precisions and threads."""

from dataclasses import replace

import numpy as np

from rfem_dolfinx.linalg.workers import Workers
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.solvers.aggregation import coarsen
from rfem_dolfinx.solvers.multigrid_cg import MultigridCG
from rfem_dolfinx.solvers.protocol import Systems
from rfem_dolfinx.solvers.whole_system import WholeSystem

# The bytes of a row of lanes. The loads of one field fill a cache line. Fields fill half of one:
# their matrices then stay longer in the cache, and fewer lanes wait for the slowest.
_LOAD_BYTES, _FIELD_BYTES = 64, 32
# Up to so many systems are quicker one by one than in a block with empty lanes.
_FEW = 2
# From so many loads, the lanes are the loads of one field, whose one matrix stays in the cache.
_MANY_LOADS = 6
# The bytes of a dof in a lane: eight vectors and an inverse in at most float64, and two in float64.
_DOF_BYTES = 88


class MultigridSolver:
    """Conjugate gradients with an aggregation multigrid, one system to a lane."""

    def __init__(self, system: WholeSystem, ranks: Ranks) -> None:
        self._system, self._grids = system, coarsen(system)
        self._workers: Workers[MultigridCG] = Workers(ranks)

    def solve(
        self,
        systems: Systems,
        rtol: float,
        safety: np.ndarray,
        single: np.ndarray,
        budget: int,
    ) -> np.ndarray:
        """Improve the solutions, and tell which fields have reached ``rtol``.

        Args:
            systems: The systems.
            rtol: The tolerance.
            safety: Each field's `safety_factor`, or infinity if it is not to be tried.
            single: Whether each field may be tried in float32.
            budget: The most iterations.
        """
        systems = replace(systems, loads=np.ascontiguousarray(systems.loads, dtype=np.float64))
        reached, left = np.zeros(len(safety), dtype=bool), safety < np.inf
        for dtype, chosen in ((np.float32, left & single), (np.float64, left)):
            fields = np.flatnonzero(chosen)
            # Fields that are as hard as each other finish together.
            fields = fields[np.argsort(safety[fields], kind="stable")]
            matrices, lanes = self._shape(len(fields), systems.solutions.shape[1], dtype)
            if len(fields) and (lanes > 1 or dtype is np.float64):
                shape = matrices, lanes, dtype
                reached[fields], left[fields] = self._run(
                    systems, fields, shape, rtol, safety, budget
                )
        return reached

    def release(self) -> None:
        """Free the work arrays."""
        self._workers.release()

    def _shape(self, fields: int, loads: int, dtype: type) -> tuple[int, int]:
        """Return how many matrices a block has, and how many lanes."""
        size = np.dtype(dtype).itemsize
        shapes = [(1, _LOAD_BYTES // size)] if loads > _FEW else []
        if loads < _MANY_LOADS and fields > _FEW:
            shapes.insert(0, (_FIELD_BYTES // size, _FIELD_BYTES // size))
        fitting = (shape for shape in shapes if Workers.fits(self._bytes(*shape, dtype)))
        return next(fitting, (1, 1))

    def _bytes(self, matrices: int, lanes: int, dtype: type) -> int:
        numbers = sum(grid.galerkin.shape[0] for grid in self._grids)
        dofs = sum(len(grid.unknown) for grid in self._grids)
        return int(matrices * numbers * np.dtype(dtype).itemsize + lanes * dofs * _DOF_BYTES)

    def _run(
        self,
        systems: Systems,
        fields: np.ndarray,
        shape: tuple[int, int, type],
        rtol: float,
        safety: np.ndarray,
        budget: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which of some fields have reached ``rtol``, and which might in float64."""
        matrices, lanes, _ = shape
        count, loads, _ = systems.solutions.shape
        reached, retry = np.zeros((2, count * loads), dtype=bool)

        def work(solver: MultigridCG, block: np.ndarray) -> None:
            block = np.pad(block, (0, matrices - len(block)), mode="edge")
            with np.errstate(all="ignore"):
                solver.set_up(systems.weights, block.tolist())
                for first in range(0, loads, lanes // matrices):
                    chosen = np.minimum(first + np.arange(lanes // matrices), loads - 1)
                    pairs = block * loads + chosen
                    found = solver.solve(systems, pairs, safety[pairs // loads], rtol, budget)
                    reached[pairs], retry[pairs] = found

        self._workers.run(
            shape,
            lambda: MultigridCG(self._system, self._grids, *shape),
            self._bytes(*shape),
            np.split(fields, range(matrices, len(fields), matrices)),
            work,
        )
        by_field = reached.reshape(count, loads)[fields], retry.reshape(count, loads)[fields]
        return by_field[0].all(axis=1), by_field[1].any(axis=1)
