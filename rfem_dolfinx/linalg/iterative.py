"""The iterative solver: which systems share a block, in what precision, and on which thread."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from rfem_dolfinx.kernels.native import register_bytes
from rfem_dolfinx.linalg import workers
from rfem_dolfinx.linalg.aggregation import Grid, coarsen
from rfem_dolfinx.linalg.conjugate_gradients import ConjugateGradients
from rfem_dolfinx.linalg.hierarchy import Hierarchy
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices, Norm, Outcome
from rfem_dolfinx.linalg.spectrum import Reference
from rfem_dolfinx.linalg.stopping import Aim, Spectrum

# The bytes of a row of matrices. With more, they leave the cache, and more wait for the slowest.
_FIELD_BYTES = 32
# Up to so many systems are quicker one by one than in a block with empty lanes.
_FEW = 2
# From so many loads, the lanes are the loads of one matrix, which stays in the cache.
_MANY_LOADS = 6
# Beyond this, or its inverse, on the diagonal, the products of an iteration may escape float32.
_SINGLE_RANGE = 1e15
# The least budget of steps, and the greatest.
_LEAST_STEPS, _MOST_STEPS = 200, 2000
# What follows was timed on cubes of a thousand to 40,000 dofs, against the factorisation in lanes.
# A step in float32 waits on memory. It takes as long as so many multiply-adds for each entry below
# the diagonal and for each unknown, and so many more in Python.
_STEP_ENTRY_WORK, _STEP_UNKNOWN_WORK, _STEP_WORK = 25, 80, 5e5
# The steps for each digit: a constant, and a share of the unknowns along one side.
_STEPS_PER_DIGIT, _STEPS_PER_SIDE = 2.0, 0.03
# A vector problem takes so many times more steps, and setting up takes as long as so many.
_VECTOR_STEPS, _SET_UP_STEPS = 1.5, 6.0
# Below about this tolerance the steps are in float64, and take so many times longer.
_SINGLE_RTOL, _DOUBLE_WORK = 1e-5, 1.7

type _Shape = tuple[int, int, type]


def work(pattern: Pattern, layout: Layout, rtol: float, loads: int = 1) -> float:
    """Return the expected time for a matrix, in a factorisation's multiply-adds. Collective."""
    side = (layout.unknowns / layout.block) ** (1 / layout.dimension)
    steps = digits(rtol) * (_STEPS_PER_DIGIT + _STEPS_PER_SIDE * side)
    steps *= _VECTOR_STEPS if layout.block > 1 else 1.0
    step = step_work(pattern, layout, loads) + _STEP_WORK
    step *= _DOUBLE_WORK if rtol < _SINGLE_RTOL else 1.0
    return float((_SET_UP_STEPS + loads * steps) * step)


def step_work(pattern: Pattern, layout: Layout, loads: int = 1) -> float:
    """Return the same for the kernels of one load's step, in float32. Collective."""
    # The loads of one matrix share its way from memory.
    entries = layout.ranks.sum(len(pattern.columns)) / (2 if loads >= _MANY_LOADS else 1)
    return float(_STEP_ENTRY_WORK * entries + _STEP_UNKNOWN_WORK * layout.unknowns)


def digits(rtol: float) -> float:
    """Return those that an iteration must gain. One goes to the slack in its bound."""
    return float(1 - np.log10(np.clip(rtol, 1e-16, 1.0)))


class IterativeSolver:
    """Conjugate gradients with an aggregation multigrid, for definite matrices. See `Solver`."""

    def __init__(self, pattern: Pattern, layout: Layout, reference: Matrices) -> None:
        """Do no work yet. ``reference`` holds one matrix, to which the grids are suited."""
        self._pattern, self._layout, self._matrix = pattern, layout, reference
        self._workers: workers.Workers[ConjugateGradients] = workers.Workers(layout.ranks)
        self._held: workers.Loans[Hierarchy] = workers.Loans()

    def factor(self, matrices: Matrices, hold: bool = False) -> "IterativeFactor":
        """See `Solver`."""
        return IterativeFactor(self, matrices, hold)

    def release(self) -> None:
        """See `Solver`."""
        self._workers.release()
        self._held = workers.Loans()

    def solve(
        self, factor: "IterativeFactor", loads: np.ndarray, solutions: np.ndarray, aim: Aim
    ) -> np.ndarray:
        """Return a bound on each system's error, which is above the tolerance if it is not met."""
        errors = np.full(solutions.shape[:2], np.inf)
        left = np.full(errors.shape, self._reference.spectrum.lowest[0] > 0)
        for dtype in (np.float32, np.float64):
            fields = np.flatnonzero(left.any(axis=1))
            shape = self._shape(len(fields), errors.shape[1], dtype)
            single = shape[1] > 1 and _suits_single(self._reference.spectrum, aim.rtol)[0]
            if len(fields) and (single or dtype is np.float64):
                self._run(factor, fields, shape, (loads, solutions, errors, left), aim)
        return errors

    @cached_property
    def budget(self) -> int:
        """The steps that cost as much as a solve by another route."""
        size = self._layout.unknowns
        steps = size / 40 if self._layout.dimension == 3 else size**0.5
        return int(np.clip(steps, _LEAST_STEPS, _MOST_STEPS))

    @cached_property
    def _grids(self) -> list[Grid]:
        values = np.empty((self._pattern.length, 1))
        self._matrix.fill([0], values)
        return coarsen(self._pattern, self._layout, values[:, 0])

    @cached_property
    def _reference(self) -> Reference:
        solver = ConjugateGradients(self._grids, self._layout, 1, 1, np.float64)
        with np.errstate(all="ignore"):
            solver.numbers.set_up(self._matrix, [0])
            return Reference(solver, self._pattern, self._layout, self.budget)

    def _shape(self, fields: int, loads: int, dtype: type) -> _Shape:
        """Return how many matrices a block has, how many lanes, and their type."""
        size = np.dtype(dtype).itemsize
        shapes = [(1, register_bytes() // size, dtype)] if loads > _FEW else []
        if loads < _MANY_LOADS and fields > _FEW:
            width = _FIELD_BYTES // size
            shapes.insert(0, (width, width, dtype))
        fitting = (each for each in shapes if self._bytes(*each) <= workers.MEMORY_LIMIT)
        return next(fitting, (1, 1, dtype))

    def _bytes(self, width: int, lanes: int, dtype: type) -> int:
        numbers, dofs = self._largest_part
        numbers = width * numbers + lanes * dofs * ConjugateGradients.VECTORS
        return int(numbers * np.dtype(dtype).itemsize)

    @cached_property
    def _largest_part(self) -> np.ndarray:
        mine = np.array([Hierarchy.numbers(self._grids), self._pattern.size], dtype=float)
        return np.asarray(self._layout.ranks.max(mine))

    def _run(
        self,
        factor: "IterativeFactor",
        fields: np.ndarray,
        shape: _Shape,
        arrays: tuple[np.ndarray, ...],
        aim: Aim,
    ) -> None:
        """Solve some matrices' systems that are left, and leave those that rounding has stopped."""
        (width, lanes, dtype), (loads, solutions, errors, left) = shape, arrays
        blocks = np.split(fields, range(width, len(fields), width))
        held = self._room(factor, width, dtype, len(blocks) * factor.hold)

        def solve_block(solver: ConjugateGradients, at: int) -> None:
            rows = np.pad(blocks[at], (0, width - len(blocks[at])), mode="edge")
            numbers = held[at] if at < len(held) else solver.numbers
            if numbers.key != (key := (factor.token, *rows.tolist())):
                numbers.set_up(factor.matrices, rows.tolist())
                numbers.key = key
            if lanes not in numbers.spectra:
                numbers.spectra[lanes] = self._reference.of(solver, numbers)
            spectrum, suited = numbers.spectra[lanes], np.ones(width, dtype=bool)
            if dtype is np.float32:
                in_range = np.abs(np.log(numbers.softest)) < np.log(_SINGLE_RANGE)
                suited = in_range & _suits_single(spectrum, aim.rtol)
            for first in range(0, errors.shape[1], lanes // width):
                chosen = first + np.arange(lanes // width)
                real = (np.arange(width) < len(blocks[at])) & (chosen < errors.shape[1])
                f, j = np.broadcast_arrays(rows, np.minimum(chosen, errors.shape[1] - 1))
                real &= left[f, j]
                found, spent = solver.solve(
                    numbers,
                    replace(spectrum, lowest=np.where(real & suited, spectrum.lowest, np.nan)),
                    [loads[a % len(loads), b] for a, b in zip(f, j)],
                    [solutions[a, b] for a, b in zip(f, j)],
                    aim,
                )
                errors[f[real], j[real]] = found[real]
                left[f[real], j[real]] = ((found > aim.rtol) & ~spent)[real]

        make = partial(ConjugateGradients, self._grids, self._layout, *shape)
        # Ranks that share a system must take its blocks in step, so on one thread.
        every = range(len(blocks))
        for part in [every] if self._layout.ranks.size == 1 else [[at] for at in every]:
            quietly = np.errstate(all="ignore")(solve_block)
            self._workers.run(shape, make, self._bytes(*shape), part, quietly)

    def _room(self, owner: object, width: int, dtype: type, blocks: int) -> list[Hierarchy]:
        """Return room to hold the first of some blocks, within half of the memory."""
        make = partial(Hierarchy, self._grids, self._layout, width, dtype)
        size, room = self._bytes(width, 0, dtype), workers.MEMORY_LIMIT // 2
        return self._held.lend(owner, (width, dtype), make, size, blocks, room)


@dataclass(frozen=True)
class IterativeFactor:
    """See `Factor`. Its ``token`` marks the work arrays that hold its matrices."""

    solver: IterativeSolver
    matrices: Matrices
    hold: bool
    token: object = field(default_factory=object)

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        """See `Factor`. A matrix that does not reach the tolerance has an infinite error."""
        found = self.solver.solve(self, loads, solutions, Aim(rtol, norm, self.solver.budget))
        return Outcome.of_iteration(found, rtol, "conjugate gradients stalled")


def _suits_single(spectrum: Spectrum, rtol: float) -> np.ndarray:
    """Tell whether float32 leaves a matrix definite, and a solution within the tolerance."""
    rounding, condition = np.finfo(np.float32).eps, spectrum.condition / spectrum.lowest
    return np.asarray((rounding * condition < 1) & (rounding * np.sqrt(condition) < rtol))
