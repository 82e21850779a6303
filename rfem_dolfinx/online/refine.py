"""Accurate solutions: conjugate gradients where they are quick and safe, else a full solve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.online import cholesky
from rfem_dolfinx.online.krylov import Goal, Krylov
from rfem_dolfinx.online.system import FullSystem

# Given weights, an unassembled load and a tolerance, improves a guess and returns its error.
FullSolve = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float], float]


@dataclass(frozen=True)
class _Task:
    """One linear system to improve a guess for."""

    weights: np.ndarray
    load: np.ndarray
    guess: np.ndarray
    sketched: np.ndarray | None
    contrast: float

    @property
    def caution(self) -> float:
        """How far below the tolerance to drive the error that the iteration can see.

        A stiff island, or a part behind a soft wall, can sit at the wrong level while adding
        next to nothing to the residual. It shows once the rest has fallen by about the square
        root of the contrast.
        """
        return max(2.0, np.sqrt(self.contrast) / 15)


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
        systems: np.ndarray | None,
        rows: np.ndarray,
        rtol: float,
        first: int = 0,
        strict: bool = True,
    ) -> None:
        """Bring the solution rows of a block of fields within ``rtol``, in place.

        Args:
            fields: The block.
            systems: Its sketched systems, unless there is no basis yet.
            rows: The first guesses, with their Dirichlet values.
            rtol: The tolerance.
            first: The index of the block's first field, for messages.
            strict: Whether a tolerance that rounding puts out of reach is an error.
        """
        too_hard = np.inf
        for start in range(0, len(fields), 8):
            group = range(start, min(start + 8, len(fields)))
            tasks = [
                self._task(fields[i], rows[i], None if systems is None else systems[i])
                for i in group
            ]
            tried = [task for task in tasks if task.contrast < too_hard]
            slow = self._iterate(tried, self._system.offset, rtol)
            if 2 * len(slow) > len(tasks):  # Fields like these are quicker to solve in full.
                too_hard = 0.3 * float(np.median([task.contrast for task in slow]))
            for index, task in zip(group, tasks, strict=True):
                if any(task is each for each in slow) or not any(task is each for each in tried):
                    self._finish(task, self._system.offset, rtol, f"field {first + index}", strict)

    def adjoint(
        self,
        field: np.ndarray,
        system: np.ndarray,
        load: np.ndarray,
        guess: np.ndarray,
        rtol: float,
    ) -> None:
        """Solve, in place, for another load and zero Dirichlet data."""
        task, zero = self._task(field, guess, system, load), np.zeros_like(guess)
        if self._iterate([task], zero, rtol):
            self._finish(task, zero, rtol, "the adjoint of field 0")

    def error(self, field: np.ndarray, system: np.ndarray, row: np.ndarray, centred: bool) -> float:
        """Estimate a row's L2 error, relative to the solution's norm or to its variation."""
        full, task = self._system, self._task(field, row.copy(), system)
        # Below this, an error is rounding, and a solution has no variation to speak of.
        noise = 1e-9 * full.norm(row - full.offset) + 1e-15 * full.norm(row)
        zero = np.zeros(1)
        goal = Goal(zero, zero + 0.8 / task.caution, zero + noise, 4 * self._budget)
        if task.contrast > 1e10 or not self._run([task], full.offset, goal)[0]:
            reached = self._full_solve(task.weights, task.load, task.guess, full.offset, 1e-4)
            if not reached < 0.1:
                return 1.0
        size = full.variation(task.guess) if centred else full.norm(task.guess)
        return full.norm(task.guess - row) / max(size, 1e3 * noise, 1e-300)

    def _task(
        self,
        field: np.ndarray,
        guess: np.ndarray,
        sketched: np.ndarray | None,
        load: np.ndarray | None = None,
    ) -> _Task:
        full = self._system
        weights = full.admissible.weights.of(field)
        load = full.right_side(weights) if load is None else load
        return _Task(weights, load, guess, sketched, full.contrast(weights))

    def _iterate(self, tasks: list[_Task], offset: np.ndarray, rtol: float) -> list[_Task]:
        """Try conjugate gradients on up to eight tasks. Return those that need a full solve."""
        full = self._system
        # Rounding limits the accuracy, and the iteration cannot see by how much.
        floor = 1e-17 * full.unknowns ** (2 / full.dimension)
        # In fewer than three dimensions a factorisation is cheap, and beats a cautious iteration.
        limit = 1e9 if full.dimension == 3 else 1e5
        easy = [t for t in tasks if t.contrast < limit and rtol > max(1e-12, floor * t.contrast)]
        solved = []
        for group in [easy] if len(easy) > 2 else [[task] for task in easy]:
            share = _lanes([rtol / task.caution for task in group])
            goal = Goal(share, 0 * share, 0 * share, self._budget // (1 if len(group) > 1 else 2))
            done = self._run(group, offset, goal)
            solved += [task for task, met in zip(group, done, strict=False) if met]
        return [task for task in tasks if not any(task is each for each in solved)]

    def _run(self, tasks: list[_Task], offset: np.ndarray, goal: Goal) -> np.ndarray:
        """Iterate on the tasks, and improve the guesses of those that meet the goal."""
        lanes = len(goal.absolute)
        padded = tasks + tasks[-1:] * (lanes - len(tasks))
        if lanes not in self._krylov:
            self._krylov[lanes] = Krylov(self._system, self._basis, lanes)
        krylov = self._krylov[lanes]
        weights = np.stack([task.weights for task in padded], axis=1)
        self._system.stencil.assemble(list(weights), krylov.values)
        krylov.start[:] = np.array([task.guess - offset for task in padded]).T
        krylov.residual[:] = np.array([task.load for task in padded]).T
        factor = None
        if tasks[0].sketched is not None:
            systems = np.array([task.sketched for task in padded])
            factor = cholesky.factorise(systems, self._basis.shape[1])
        with np.errstate(all="ignore"):
            done = krylov.run(factor, offset, goal)
        for lane, task in enumerate(tasks):
            if done[lane]:
                task.guess[:] += krylov.correction[:, lane]
        return done

    def _finish(
        self, task: _Task, offset: np.ndarray, rtol: float, name: str, strict: bool = True
    ) -> None:
        reached = self._full_solve(task.weights, task.load, task.guess, offset, rtol)
        if not reached <= (rtol if strict else 0.1):
            raise ConvergenceError(
                f"{name} did not reach rtol={rtol:g}: the error reached is about {reached:.1e}, even "
                f"with a full solve. Rounding sets this limit, at a contrast of {task.contrast:.0e}; "
                "ask for a looser tolerance"
            )


def _lanes(values: list[float]) -> np.ndarray:
    """Pad values to eight lanes, unless there is only one."""
    return np.array(values if len(values) == 1 else values + values[-1:] * (8 - len(values)))
