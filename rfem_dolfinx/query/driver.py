"""Takes blocks of queries along the route that is chosen for them."""

from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import AccuracyWarning, warn_caller
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.full.model import Guess, Solved
from rfem_dolfinx.full.stepping import Stepper
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Outcome
from rfem_dolfinx.linalg.select import Method
from rfem_dolfinx.offline.build import OfflineOptions
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.audit import Auditor
from rfem_dolfinx.query.balance import LoadBalance
from rfem_dolfinx.query.models import full_model, stepper
from rfem_dolfinx.query.route import (
    EXACT,
    MAX_ERROR,
    PRECISE,
    SOLVES_WORTH_A_SKETCH,
    Request,
    Route,
    Wanted,
    choose_route,
)
from rfem_dolfinx.query.sketch import SketchModel
from rfem_dolfinx.query.stream import TRIAL, Stream
from rfem_dolfinx.reduced.solver import ReducedSolver

# What `solve_exact` aims at, and what it refuses.
_BY_PETSC = Tolerance(1e-11, MAX_ERROR, "max_error")
# The sketch takes a few kB for each load and output of each query, and so many of those at once.
_MOST_FORMS = 2**16


class Driver:
    """The online stage of one problem. Every method is collective.

    Attributes:
        discretisation: The problem, as arrays.
        request: What the user has asked of it.
        full: Its full model.
        sketch: The sketch of that.
        stream: The record of the queries.
        balance: The check of a pure Neumann problem's loads.
        stepper: Returns the `Stepper` for a loop in which some parameters change.
        differentiated: Whether the full model has given a derivative. Outputs are then its too.
    """

    def __init__(
        self,
        discretisation: FullProblem,
        request: Request,
        plan: OfflineOptions,
        built: ReducedSolver | None = None,
    ) -> None:
        self.discretisation, self.request = discretisation, request
        assembler, forms = discretisation.assembler, discretisation.forms
        self.full = full_model(discretisation, plan.reference, request.method)
        self.sketch = SketchModel(discretisation, self.full, plan, built)
        self.stream = Stream()
        self.balance = LoadBalance(self.full, forms.loads is not None)
        self.differentiated = False
        self._most = max(1, _MOST_FORMS // (assembler.load_count + assembler.output_count))
        self._choose = lru_cache(partial(choose_route, request, self.full, self.sketch))
        self.stepper = cache(partial(stepper, discretisation, self.full))
        self._auditor = Auditor(self.full, self.sketch, self.stream, discretisation.reader.owned)
        self._latest: tuple[tuple[object, ...], Block, Solved] | None = None

    def prepare(self) -> None:
        """Check the request, and run the offline stage if it is asked for or will be needed."""
        plan, route = self.sketch.plan, self.route("solutions")
        if not self.discretisation.variables.parameters:
            self.balance.check(Block.of(plan.reference[None]), "the reference field")
        if plan.named or route.name == "sketch":
            self.sketch.build()
        if route.sketch in ("audited", "certified"):
            self.sketch.indicator, self.sketch.bound  # noqa: B018

    @property
    def method(self) -> Method:
        """How the full model is solved by default."""
        return self._choose("solutions", None, 1).method

    def route(self, wanted: Wanted, rtol: float | None = None, queries: int = 1) -> Route:
        """Return the route of a call."""
        if wanted == "outputs" and self.differentiated and not (rtol or self.request.rtol):
            wanted = "derivatives"  # A line search must see the function whose slope it has.
        return self._choose(wanted, rtol, queries)

    def answer(self, block: Block, answers: np.ndarray, outputs: bool, rtol: float | None) -> None:
        """Write a block's solutions, or its ``outputs``, into an array ``(fields, loads, ...)``.

        If a field fails, its row is NaN, and the others are finished before the error is raised.
        """
        if len(block) > self._most and not self.discretisation.states:
            for first in range(0, len(block), self._most):
                part = slice(first, first + self._most)
                self.answer(block.take(part), answers[part], outputs, rtol)
            return
        self.balance.check(block)
        queries = min(int(block.numbers[-1]) + 1, SOLVES_WORTH_A_SKETCH)
        route = self.route("outputs" if outputs else "solutions", rtol, queries)
        sketch = self.sketch
        if route.sketch == "plain":
            sketch.write(block, sketch.build().solve(block), answers, outputs)
            self.stream.counts["sketched"] += len(block)
        elif route.sketch == "audited":
            first = 0
            while first < len(block):
                first += self._audited(
                    block.take(slice(first, None)), route, answers[first:], outputs
                )
            self.stream.warn_if_costly(route.tolerance.limit)
        elif route.sketch == "certified" and sketch.bound and self.request.norm == "L2":
            self._certified(block, route, answers, outputs)
        elif outputs and len(block) == 1:
            solved = self.solved(block, route)
            answers[:] = solved.values
            self._settle(solved.outcome, block, route.tolerance, answers)
        elif len(block) == 1 and route.method == "direct" and answers.itemsize == 8 and self._loop:
            with limited_blas(self.full.layout.ranks):
                outcome, _ = self._loop.solve(block, route.method, route.tolerance, answers)
            self._settle(outcome, block, route.tolerance, answers)
        else:
            self._in_full(block, route, self.guess(block, route), answers, outputs)

    def next_step(self, rtol: float | None) -> np.ndarray | None:
        """Return the solution for the present values, if it is a plain step of the user's loop."""
        if (loop := vars(self).get("_loop")) is None or self.full.layout.ranks.size > 1:
            return None
        route, rows = self._choose("solutions", rtol, 1), self.full.rows(1)
        present = self.discretisation.sources.views
        if route.sketch is not None or not loop.repeat(present, route.tolerance, rows):
            return None
        self.stream.counts["direct"] += 1
        return rows

    def solved(self, block: Block, route: Route) -> Solved:
        """Solve one field for its outputs. Its derivatives may follow, and need not solve again."""
        way, latest = (route.sketch is None, route.method, route.tolerance), self._latest
        known = latest is not None and latest[0] == way and latest[1].equals(block)
        if self.full.layout.ranks.any(not known) or latest is None:
            block, latest = block.copy(), None
            self._latest = None  # Its factor's arrays are then free for this one's.
            guess = self.guess(block, route)
            solved = self.full.solve(block, route.method, route.tolerance, True, guess, hold=True)
            latest = self._latest = way, block, solved
        return latest[2]

    def guess(self, block: Block, route: Route) -> Guess | None:
        """Return the sketch's solutions, if the route's full solves gain by them."""
        gains = route.sketch is not None and route.method == "iterative"
        return self.sketch.guess(self.sketch.try_solve(block)) if gains else None

    def estimate_error(self, block: Block) -> float:
        """Estimate the relative error of one field's sketched solution, at its worst load."""
        full, sketch, norm = self.full, self.sketch, self.request.norm
        found, sketched = sketch.build().solve(block), full.rows(1)
        sketch.write(block, found, sketched, False)
        aim = float(np.fmin(sketch.indicator(block, found).errors[0], MAX_ERROR)) / 4
        while True:
            tolerance = replace(_BY_PETSC, aim=aim, norm=norm)
            method = self.route("solutions", aim).method
            solved = full.solve(block, method, tolerance, guess=sketch.guess(found))
            tolerance.require(solved.outcome, block.numbers)
            both = np.concatenate([solved.rows - sketched, solved.rows], axis=1)
            if norm == "L2":  # The diagonal mass matrix would overstate a rough error.
                norms = np.array([sketch.model.system.norm(row) for row in both[0]])
            else:
                norms = full.sizes.norms(solved.inverse.systems, both, norm)[0]
            gaps, sizes = np.split(norms, 2)
            error = float(np.divide(gaps, sizes, out=0 * gaps, where=sizes > 0).max())
            if error >= 2 * solved.outcome.errors[0] or aim <= _BY_PETSC.aim:
                return error
            aim = max(min(error, aim) / 4, _BY_PETSC.aim)

    def solve_exact(self, block: Block) -> np.ndarray:
        """Return one field's full finite element solutions, from PETSc: ``(loads, dofs)``."""
        self.balance.check(block)
        solved = self.full.solve(block, "petsc", _BY_PETSC)
        _BY_PETSC.require(solved.outcome, block.numbers)
        if (error := solved.outcome.errors[0]) > PRECISE:
            warn_caller(_rounded(0, error), AccuracyWarning)
        return np.asarray(solved.rows[0])

    @cached_property
    def _loop(self) -> Stepper | None:
        """What serves the user's own time loop. Its sign is a Function that the matrix lacks."""
        problem = self.discretisation
        spaces = [each.reader.space for each in problem.variables.parameters]
        free = [
            i
            for i in range(len(spaces))
            if i + problem.sources.coefficients not in problem.in_matrix
        ]
        if problem.states or all(spaces[index] is None for index in free):
            return None
        return self.stepper(tuple(sorted(free, key=lambda index: spaces[index] is None)))

    def _audited(self, block: Block, route: Route, answers: np.ndarray, outputs: bool) -> int:
        """Answer the first queries of a block within ``max_error``, and return how many."""
        stream = self.stream
        skipped = stream.skip(len(block))
        count = skipped or min(len(block), TRIAL if stream.on_trial else len(block))
        block, answers = block.take(slice(count)), answers[:count]
        if skipped or (found := self.sketch.try_solve(block)) is None:
            guess = self.guess(block, route) if skipped else None
            loosest = replace(route.tolerance, aim=route.tolerance.limit)
            self._in_full(block, replace(route, tolerance=loosest), guess, answers, outputs)
            return count
        self.sketch.write(block, found, answers, outputs)
        repaired = self._auditor.review(block, found, route, answers, outputs)
        stream.counts["sketched"] += count - (0 if repaired is None else len(repaired[0]))
        if repaired is not None:
            self._settle(repaired[1], block, route.tolerance, answers, repaired[0])
        return count

    def _certified(self, block: Block, route: Route, answers: np.ndarray, outputs: bool) -> None:
        """Keep the sketch's answers that are proven to meet the tolerance, and solve the rest."""
        sketch = self.sketch
        if (found := sketch.try_solve(block)) is None:
            self._in_full(block, route, None, answers, outputs)
            return
        sketch.write(block, found, answers, outputs)
        values, indicated = answers if outputs else None, sketch.indicator(block, found)
        proven = sketch.certifies(block, found, indicated, values, route.tolerance.aim)
        self.stream.counts["sketched"] += int(proven.sum())
        if len(rows := np.flatnonzero(~proven)):
            rest = answers[rows]
            try:
                self._in_full(
                    block.take(rows), route, sketch.guess(found.take(rows)), rest, outputs
                )
            finally:
                answers[rows] = rest

    def _in_full(
        self, block: Block, route: Route, guess: Guess | None, answers: np.ndarray, outputs: bool
    ) -> None:
        rows, values = (None, answers) if outputs else (answers, None)
        outcome = self.full.answer(block, route.method, route.tolerance, rows, values, guess)
        self._settle(outcome, block, route.tolerance, answers)

    def _settle(
        self,
        outcome: Outcome,
        block: Block,
        tolerance: Tolerance,
        answers: np.ndarray,
        rows: np.ndarray | slice = slice(None),
    ) -> None:
        """Count the full solves of some rows, and raise if one has failed."""
        if all(error <= tolerance.aim for error in outcome.errors.tolist()):
            self.stream.count_full(outcome.direct)
            return
        good, numbers = outcome.errors <= tolerance.limit, block.numbers[rows]
        self.stream.count_full(outcome.direct[good])
        answers[np.arange(len(answers))[rows][~good]] = np.nan
        tolerance.require(outcome, numbers)
        worst = int(outcome.errors.argmax())
        if tolerance.aim <= EXACT and outcome.errors[worst] > PRECISE and not self.stream.warned:
            self.stream.warn(_rounded(numbers[worst], outcome.errors[worst]))


def _rounded(number: int, error: float) -> str:
    return (
        f"rounding leaves the full solution of field {number} an error of about {error:.0e}: "
        "its contrast is very high, or the cells are very thin"
    )
