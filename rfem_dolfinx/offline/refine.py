"""Accurate solutions: conjugate gradients where they are quick and safe, else a full solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.kernels.ssor_cg import from_lanes
from rfem_dolfinx.reduced.solver import ReducedSolution
from rfem_dolfinx.solvers.pcg import Goal, Krylov
from rfem_dolfinx.solvers.stopping import safety_factor

# Given weights, an unassembled load, a guess, its offset and a tolerance, improves the guess in
# place and returns its error.
FullSolve = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float], float]


@dataclass(frozen=True)
class _Group:
    """Up to sixteen systems ``A (u - offset) = load``. Each array has a row for each of them."""

    weights: list[np.ndarray]
    loads: np.ndarray
    guesses: np.ndarray
    offset: np.ndarray
    systems: np.ndarray | None
    contrast: np.ndarray
    safety_factor: np.ndarray


class Refiner:
    """Improves sketched solutions to a tolerance, and estimates their error."""

    def __init__(self, system: FullSystem, basis: np.ndarray, full_solve: FullSolve) -> None:
        """Keep the parts. Work arrays are made when first needed."""
        self._system, self._full_solve = system, full_solve
        self._basis = basis.astype(np.float32, copy=False)
        self._krylov: dict[int, Krylov] = {}
        # The iterations on eight lanes that cost as much as eight full solves. A model, not a
        # timing, so that results repeat.
        size = system.unknowns
        self._budget = int(np.clip(size / 40 if system.dimension == 3 else size**0.5, 60, 2000))

    def refine(
        self,
        fields: np.ndarray,
        answers: ReducedSolution | None,
        rows: np.ndarray,
        rtol: float,
        first: int = 0,
        strict: bool = True,
    ) -> None:
        """Bring the solution rows of a block of fields within ``rtol``, in place.

        Args:
            fields: The block.
            answers: Its sketched answers, unless there is no basis yet.
            rows: The first guesses, with their Dirichlet values.
            rtol: The tolerance.
            first: The index of the block's first field, for messages.
            strict: Whether a tolerance that rounding puts out of reach is an error.
        """
        too_hard = np.inf
        for start in range(0, len(fields), 16):
            part = slice(start, start + 16)
            group = self._group(fields[part], answers and answers.part(part), rows[part])
            tried = group.contrast < too_hard
            left = ~self._iterate(group, tried, rtol)
            if 2 * np.count_nonzero(left & tried) > len(left):
                # Fields like these are quicker to solve in full.
                too_hard = 0.3 * float(np.median(group.contrast[left & tried]))
            for row in np.flatnonzero(left).tolist():
                self._finish(group, row, rtol, f"field {first + start + row}", strict)

    def adjoint(
        self,
        field: np.ndarray,
        answers: ReducedSolution,
        load: np.ndarray,
        guess: np.ndarray,
        rtol: float,
    ) -> None:
        """Solve, in place, for another load and zero Dirichlet data."""
        group = self._group(field[None], answers, guess[None])
        group = replace(group, loads=load[None], offset=np.zeros_like(guess))
        if not self._iterate(group, np.ones(1, dtype=bool), rtol)[0]:
            self._finish(group, 0, rtol, "the adjoint of field 0", True)

    def error(
        self, field: np.ndarray, answers: ReducedSolution, row: np.ndarray, centred: bool
    ) -> float:
        """Estimate a row's relative L2 error.

        If ``centred``, it is relative to the solution's variation, and only as sharp as an audit
        needs.
        """
        full, group = self._system, self._group(field[None], answers, row[None].copy())
        # Below this, an error is rounding, and a solution has no variation to speak of.
        noise = 1e-9 * full.rough_norm(row - full.offset) + 1e-15 * full.rough_norm(row)
        enough = 0.08 * full.rough_norm(row, centred) if centred else 0.0
        goal, only = Goal(0.0, 0.6, max(noise, enough), 4 * self._budget), np.zeros(1, dtype=int)
        if group.contrast[0] > 1e10 or not self._run(group, only, goal, np.float64)[0][0]:
            if not self._solve_in_full(group, 0, 1e-4) < 0.1:
                return 1.0
        better = group.guesses[0]
        if centred:
            gap, size = full.rough_norm(better - row), full.rough_norm(better, centred)
        else:
            gap, size = full.norm(better - row), full.norm(better)
        return gap / max(size, 1e3 * noise, 1e-300)

    def _group(
        self, fields: np.ndarray, answers: ReducedSolution | None, rows: np.ndarray
    ) -> _Group:
        full = self._system
        weights, loads = full.admissible.weights(fields), full.load[None]
        if full.terms.loads:
            loads = np.array([full.right_side(self._one(weights, row)) for row in range(len(rows))])
        contrast, coherent, jump = full.contrasts(weights)
        gentle = np.zeros(len(rows), dtype=bool) if answers is None else answers.gentle
        systems = None if answers is None else answers.systems
        return _Group(
            weights,
            loads,
            rows,
            full.offset,
            systems,
            contrast,
            safety_factor(coherent, jump, gentle),
        )

    def _one(self, weights: list[np.ndarray], row: int) -> np.ndarray:
        cells = len(self._system.volumes)
        return np.array([block[row, :cells] for block in weights], dtype=np.float64)

    def _iterate(self, group: _Group, wanted: np.ndarray, rtol: float) -> np.ndarray:
        """Try conjugate gradients on the rows wanted, and tell which have reached ``rtol``."""
        full, contrast = self._system, group.contrast
        # Rounding limits the accuracy, by about the condition number.
        spread = full.unknowns ** (2 / full.dimension)
        # In fewer than three dimensions a factorisation is cheap, and beats a cautious iteration.
        wanted = wanted & (contrast < (1e9 if full.dimension == 3 else 1e5))
        wanted &= rtol > np.maximum(1e-12, 1e-17 * contrast * spread)
        rows, reached = np.flatnonzero(wanted), np.zeros_like(wanted)
        # In float32 a stiff island leaks, and the iteration might never see its level.
        rough = rows[(group.safety_factor[rows] * spread < 2e5) & (rtol >= 1e-5)]
        if len(rough) > 8:
            reached[rough], retry = self._run(group, rough, self._goal(rtol, rough), np.float32)
            rows = np.setdiff1d(rows, rough[~retry])
        while len(rows):
            part, rows = np.split(rows, [8 if len(rows) > 2 else 1])
            reached[part] = self._run(group, part, self._goal(rtol, part), np.float64)[0]
        return reached

    def _goal(self, rtol: float, rows: np.ndarray) -> Goal:
        return Goal(rtol, 0.0, 0.0, self._budget if len(rows) > 1 else self._budget // 2)

    def _run(
        self, group: _Group, rows: np.ndarray, goal: Goal, dtype: type
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate on some rows, and improve their guesses.

        Returns:
            Which of them meet the goal, and which others might in a higher precision.
        """
        count = len(rows)
        lanes = 1 if count == 1 else 64 // np.dtype(dtype).itemsize
        if lanes not in self._krylov:
            self._krylov[lanes] = Krylov(self._system, self._basis, lanes, dtype)
        krylov, rows = self._krylov[lanes], np.pad(rows, (0, lanes - count), mode="edge")
        chosen = slice(None) if np.array_equal(rows, np.arange(len(group.guesses))) else rows
        with np.errstate(all="ignore"):
            converged, clean = krylov.run(
                [block[chosen] for block in group.weights],
                group.loads[chosen] if len(group.loads) > 1 else group.loads,
                group.guesses[chosen],
                group.offset,
                None if group.systems is None else group.systems[chosen],
                group.safety_factor[chosen],
                goal,
            )
        targets = np.where(converged, rows, -1)
        from_lanes(krylov.solution, group.offset, self._system.free, targets, group.guesses)
        # A field beyond the range of float32 fails at once.
        retry = ~clean & (converged | (krylov.iterations < 3))
        return clean[:count], retry[:count]

    def _solve_in_full(self, group: _Group, row: int, rtol: float) -> float:
        load, weights = group.loads[row % len(group.loads)], self._one(group.weights, row)
        return self._full_solve(weights, load, group.guesses[row], group.offset, rtol)

    def _finish(self, group: _Group, row: int, rtol: float, name: str, strict: bool) -> None:
        reached = self._solve_in_full(group, row, rtol)
        if not reached <= (rtol if strict else 0.1):
            raise ConvergenceError(
                f"{name} did not reach rtol={rtol:g}: the error reached is about {reached:.1e}, "
                "even with a full solve. Rounding sets this limit, at a contrast of "
                f"{group.contrast[row]:.0e}; ask for a looser tolerance"
            )
