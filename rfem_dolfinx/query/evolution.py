"""Takes a few fields at a time through all the steps, so that their factors stay in the cache."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from rfem_dolfinx.assembly.protocol import Systems
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import ConvergenceError, UnsupportedFormError
from rfem_dolfinx.full.stepping import Stepper
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Outcome
from rfem_dolfinx.linalg.select import Method
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.route import EXACT, PRECISE
from rfem_dolfinx.query.timeline import Timeline

# So many fields that share a matrix go through its factor together. With the factor's probe they
# fill whole passes, of 16 or 32 loads.
_SHARING = 127
# The most steps in one call of compiled code, which neither shows progress nor hears Ctrl-C.
_LEAP = 64


@dataclass(frozen=True)
class Evolution:
    """One call of ``evolve``. Each step is the full model's, since steps add up their errors.

    Attributes:
        driver: The problem's.
        timeline: What changes from step to step.
        outputs: Whether to keep the outputs, and not the solutions.
        method: How each step is solved.
        tolerance: What each step's solution is held to.
    """

    driver: Driver
    timeline: Timeline
    outputs: bool
    method: Method
    tolerance: Tolerance

    @classmethod
    def of(
        cls, driver: Driver, timeline: Timeline, outputs: bool, rtol: float | None
    ) -> "Evolution":
        """Choose the method and the tolerance. Collective."""
        request, sources = driver.request, driver.discretisation.sources
        if request.route == "sketch":
            raise UnsupportedFormError(
                "route='sketch' cannot serve evolve: a sketch's errors would add up over the "
                "steps. Leave route out"
            )
        rtol = rtol or request.rtol
        tolerance = Tolerance(rtol or EXACT, rtol or PRECISE, "rtol", request.norm)
        changing = {sources.coefficients + index for index in timeline.changing}
        solves = 1 if changing & driver.discretisation.in_matrix else timeline.steps
        method = driver.full.solvers.cheapest(tolerance.aim, solves)
        return cls(driver, timeline, outputs, method, tolerance)

    def answer(self, block: Block, answers: np.ndarray, tell: Callable[[int], None]) -> None:
        """Write a block's kept steps into an array ``(fields, loads * kept, ...)``. Collective.

        If a field fails, its row is NaN, and the others are finished before the error is raised.
        ``tell`` is given the number of solves, as they are made.
        """
        full, width = self.driver.full, self._width(block)
        loads, failures = full.assembler.load_count, list[ConvergenceError]()
        answers = answers.reshape(len(block), loads, -1, answers.shape[2])
        try:
            for first, load in product(range(0, len(block), width), range(loads)):
                part = slice(first, first + width)
                with limited_blas(full.layout.ranks, width):
                    failures += self._run(block.take(part), load, answers[part], tell)
        finally:
            if not self.driver.discretisation.states:
                self._stepper.release()
        if failures:
            raise failures[0]

    @cached_property
    def _stepper(self) -> Stepper:
        return self.driver.stepper(self.timeline.changing)

    @cached_property
    def _moves(self) -> np.ndarray | None:
        return self._stepper.in_columns(self.timeline.moves(self.driver.discretisation.length))

    def _width(self, block: Block) -> int:
        """Return how many fields to take at once."""
        problem, full = self.driver.discretisation, self.driver.full
        if problem.states:  # Newton's method has lanes of its own, and needs others waiting.
            return full.chunk
        parts = (block.data[:, problem.sources.part(index)] for index in problem.in_matrix)
        varies = full.layout.ranks.any(any((each != each[:1]).any() for each in parts))
        if varies or self.method != "direct":
            return min(full.chunk, full.lanes(self.method))
        return min(full.chunk, _SHARING * full.solvers.sharers(self.method))

    def _run(
        self, block: Block, load: int, answers: np.ndarray, tell: Callable[[int], None]
    ) -> list[ConvergenceError]:
        """Take some fields through the steps under one load, and return their failures."""
        driver, timeline, failures = self.driver, self.timeline, []
        block = Block(block.numbers, np.array(block.data, np.float64, order="C"), is_private=True)
        rows = np.empty((len(block), 1, driver.full.assembler.pattern.size))
        live, step = np.arange(len(block)), 0
        while step < timeline.steps - timeline.steps % timeline.every:
            timeline.begin(step, block.data)
            try:
                outcome, taken, systems = self._solve(block, load, rows, step)
                step, good = step + taken - 1, outcome.errors <= self.tolerance.limit
                if (step + 1) % timeline.every == 0:
                    kept = self._kept(systems, rows, good)[:, 0, : answers.shape[3]]
                    with np.errstate(over="ignore"):  # The batch checks the range of float32.
                        answers[live, load, step // timeline.every] = kept
            except ValueError as error:
                raise ValueError(f"at step {step + 1}, {error}") from None
            step += 1
            tell(taken * len(live))
            driver.stream.count_full(outcome.direct[good].repeat(taken))
            timeline.end(rows[:, 0], block.data)
            try:
                self.tolerance.require(outcome, block.numbers)
            except ConvergenceError as error:
                failures.append(ConvergenceError(f"at step {step}, {error}"))
                answers[live[~good]] = np.nan
                block, rows, live = block.take(np.flatnonzero(good)), rows[good], live[good]
                if not len(live):
                    break
        return failures

    def _solve(
        self, block: Block, load: int, rows: np.ndarray, step: int
    ) -> tuple[Outcome, int, Systems]:
        """Take a step or more, and return their outcome, their number and the last systems."""
        driver, timeline, way = self.driver, self.timeline, (self.method, self.tolerance)
        driver.balance.check(block)
        if driver.discretisation.states:
            solved = driver.full.solve(block, *way, rows=rows)
            return solved.outcome, 1, solved.inverse.systems
        leap = () if self._moves is None else (timeline.stretch(step, _LEAP), self._moves)
        changed = timeline.parts if step else None
        found = self._stepper.solve(block, *way, rows, slice(load, load + 1), changed, leap)
        return *found, self._stepper.systems(block)

    def _kept(self, systems: Systems, rows: np.ndarray, good: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # A field that fails may hold anything.
            return self.driver.full.outputs(systems, rows).values(good) if self.outputs else rows
