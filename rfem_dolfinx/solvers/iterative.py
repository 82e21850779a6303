"""The iterative route: which systems go through conjugate gradients, and in what precision."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.contrast import cell_anisotropy
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.ssor_cg import from_lanes
from rfem_dolfinx.solvers.multigrid import MultigridSolver
from rfem_dolfinx.solvers.pcg import Krylov
from rfem_dolfinx.solvers.protocol import Outcome, Systems
from rfem_dolfinx.solvers.sharing import FieldSharing
from rfem_dolfinx.solvers.stopping import safety_factor
from rfem_dolfinx.solvers.whole_system import condition_of_mesh

# The lanes in float32 and in float64: a cache line of each.
_SINGLE_LANES = 16
_DOUBLE_LANES = 8
# Past this contrast, the safety factor asks for more digits than the iteration can give.
_MOST_CONTRAST = 1e9
# Rounding leaves about this error for each unit of the condition number.
_ROUNDING_PER_CONDITION = 1e-17
# The tightest tolerances that are worth trying in float64 and in float32.
_DOUBLE_RTOL = 1e-12
_SINGLE_RTOL = 1e-5
# Past this condition a stiff island leaks in float32, and the iteration may never see its level.
_SINGLE_CONDITION = 2e5
# Once most of a block has failed, fields above this share of its contrast are not tried.
_TOO_HARD = 0.3


class IterativeSolver:
    """Conjugate gradients, with a lane for each load of each field."""

    def __init__(self, system: FullSystem, sharing: Callable[[], FieldSharing] | None) -> None:
        """``sharing`` is None if the whole system is too large for a rank."""
        self._system, self._sharing = system, sharing
        self._krylov: dict[int, Krylov] = {}
        self._no_basis = np.empty((len(system.free), 0), np.float32)
        self._basis = self._no_basis
        # The iterations that cost as much as a solve by another route.
        size = system.unknowns
        self._budget = int(np.clip(size / 40 if system.dimension == 3 else size**0.5, 60, 2000))

    def solve(self, systems: Systems, rtol: float) -> Outcome:
        """See `BatchSolver.solve`. A field that is left to another route has an infinite error."""
        system, coarse = self._system, systems.coarse
        count = len(systems.solutions)
        contrast, coherent, jump = system.contrasts(systems.weights) * self._anisotropy
        resolved = np.zeros(count, dtype=bool) if coarse is None else coarse.resolved
        safety = safety_factor(coherent, jump, resolved)
        spread = condition_of_mesh(system)
        wanted = (contrast < _MOST_CONTRAST) & (rtol > _DOUBLE_RTOL)
        wanted &= rtol > _ROUNDING_PER_CONDITION * contrast * spread
        safety[~wanted] = np.inf
        single = (safety * spread < _SINGLE_CONDITION) & (rtol >= _SINGLE_RTOL)
        if not wanted.any():
            done = wanted
        elif self._sharing is not None and self._suits_multigrid(count, coarse is not None):

            def solve(mine: Systems, rows: slice) -> np.ndarray:
                return multigrid.solve(mine, rtol, safety[rows], single[rows], self._budget)

            multigrid = self._multigrid
            done = self._sharing().solve(systems, solve) > 0
        else:
            done = self._solve_distributed(systems, rtol, safety, single, contrast)
        reasons = dict.fromkeys(np.flatnonzero(~done).tolist(), "conjugate gradients stalled")
        return Outcome(np.where(done, rtol, np.inf), np.zeros(count, dtype=bool), reasons)

    def release(self) -> None:
        """Free the work arrays."""
        self._krylov = {}
        if "_multigrid" in vars(self):
            self._multigrid.release()

    def _suits_multigrid(self, fields: int, has_basis: bool) -> bool:
        """Tell whether the ranks have enough fields to share, and the basis is no better.

        Aggregates do not follow the rotations of a vector problem, and a basis does.
        """
        system = self._system
        return 2 * fields >= system.ranks.size and not (system.block > 1 and has_basis)

    @cached_property
    def _multigrid(self) -> MultigridSolver:
        assert self._sharing is not None
        return MultigridSolver(self._sharing().whole, self._system.ranks)

    @cached_property
    def _anisotropy(self) -> float:
        system = self._system
        return float(system.ranks.max(cell_anisotropy(system.terms, system.block)))

    def _solve_distributed(
        self,
        systems: Systems,
        rtol: float,
        safety: np.ndarray,
        single: np.ndarray,
        contrast: np.ndarray,
    ) -> np.ndarray:
        """Iterate on all ranks together, and tell which fields have reached ``rtol``."""
        count, loads, _ = systems.solutions.shape
        basis = self._no_basis if systems.coarse is None else systems.coarse.basis
        if basis is not self._basis:
            self._basis, self._krylov = basis, {}
        reached = np.zeros(count * loads, dtype=bool)
        waiting = np.flatnonzero(np.repeat(safety < np.inf, loads))
        while len(waiting):
            pairs, waiting = np.split(waiting, [_SINGLE_LANES])
            reached[pairs] = self._iterate(systems, pairs, single[pairs // loads], safety, rtol)
            failed = pairs[~reached[pairs]] // loads
            if 2 * len(failed) > len(pairs):
                limit = _TOO_HARD * np.median(contrast[failed])
                waiting = waiting[contrast[waiting // loads] < limit]
        return np.asarray(reached.reshape(count, loads).all(axis=1))

    def _iterate(
        self,
        systems: Systems,
        pairs: np.ndarray,
        single: np.ndarray,
        safety: np.ndarray,
        rtol: float,
    ) -> np.ndarray:
        """Tell which pairs, numbered ``field * loads + load``, have reached ``rtol``."""
        reached, left = np.zeros(len(pairs), dtype=bool), np.arange(len(pairs))
        if np.count_nonzero(single) > _DOUBLE_LANES:
            reached[single], retry = self._run(systems, pairs[single], safety, rtol, np.float32)
            left = np.setdiff1d(left, left[single][~retry])
        while len(left):
            part, left = np.split(left, [_DOUBLE_LANES if len(left) > 2 else 1])
            reached[part] = self._run(systems, pairs[part], safety, rtol, np.float64)[0]
        return reached

    def _run(
        self, systems: Systems, pairs: np.ndarray, safety: np.ndarray, rtol: float, dtype: type
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which pairs meet ``rtol``, and which others might in a higher precision."""
        count, (total, loads, size) = len(pairs), systems.solutions.shape
        lanes = 1 if count == 1 else _SINGLE_LANES if dtype is np.float32 else _DOUBLE_LANES
        if lanes not in self._krylov:
            self._krylov[lanes] = Krylov(self._system, self._basis, lanes, dtype)
        krylov, pairs = self._krylov[lanes], np.pad(pairs, (0, lanes - count), mode="edge")
        fields, rows = pairs // loads, systems.solutions.reshape(total * loads, size)
        given = systems.loads.reshape(len(systems.loads) * loads, size)
        with np.errstate(all="ignore"):
            converged, clean = krylov.run(
                [_rows(block, fields) for block in systems.weights],
                given if len(given) == 1 else _rows(given, pairs % len(given)),
                _rows(rows, pairs),
                systems.offset,
                None if systems.coarse is None else systems.coarse.grams[fields],
                safety[fields],
                rtol,
                self._budget if count > 1 else self._budget // 2,
            )
        targets = np.where(converged, pairs, -1)
        from_lanes(krylov.solution, systems.offset, self._system.free, targets, rows)
        # A field beyond the range of float32 fails at once.
        retry = ~clean & (converged | (krylov.iterations < 3))
        return clean[:count], retry[:count]


def _rows(array: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return ``array[chosen]``, without a copy if the rows are consecutive."""
    return array[chosen[0] : chosen[-1] + 1] if (np.diff(chosen) == 1).all() else array[chosen]
