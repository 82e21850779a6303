"""Answers blocks of queries, each by the fastest route that is accurate enough."""

from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.signs import keeps_its_sign, reads_function_parameter
from rfem_dolfinx.errors import AccuracyWarning, warn_caller
from rfem_dolfinx.offline.affine_terms import only_constants_change
from rfem_dolfinx.offline.defaults import sketch_work
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.audit import Auditor, certified
from rfem_dolfinx.query.balance import LoadBalance
from rfem_dolfinx.query.routes import Routes, Solved
from rfem_dolfinx.query.stream import TRIAL, Stream
from rfem_dolfinx.reduced.sketches.region_means import LOWEST
from rfem_dolfinx.reduced.solver import ReducedSolution
from rfem_dolfinx.solvers.full_model import require_accuracy
from rfem_dolfinx.solvers.protocol import Outcome

# Where a problem is solved in full by default, a factorisation aims at this, which costs no more,
_DIRECT_AIM = 1e-8
# and an iteration at this share of max_error, so that a time loop does not add up errors.
_ITERATIVE_AIM = 0.01
# The default of max_error, which also limits a problem that has none and cannot be sketched.
MAX_ERROR = 0.1
# The tolerance of derivatives that have no other, and of the outputs that an optimiser compares.
PRECISE = 1e-6
# What `solve_exact` aims at, what it warns of, and what it refuses.
_EXACT_AIM, _EXACT_WARNING, _EXACT_LIMIT = 1e-11, 1e-6, 0.1
# More single outputs than this, with no gradient between them, are not an optimiser's.
_LINE_SEARCH = 32
# If a sampled weight is so far below its field's level, in logarithm, another may be negative.
_NEAR_ZERO = 0.7


class QueryDriver:
    """The online stage of one problem. Every method is collective.

    Attributes:
        routes: The sketch and the full solves.
        stream: The record of the queries.
        rtol: The tolerance of a call that gives none.
        max_error: Without a tolerance, the largest error to let through.
        balance: The check of a pure Neumann problem's loads.
        precise: For how many more queries an optimiser is taken to be at work.
    """

    def __init__(
        self, routes: Routes, rtol: float | None, max_error: float | None, stream: Stream
    ) -> None:
        self.routes, self.rtol, self.max_error, self.stream = routes, rtol, max_error, stream
        self.precise = 0
        self._waited = 0  # The single outputs since the latest derivative.
        self._auditor = None if max_error is None else Auditor(routes, stream, max_error)
        self.balance = LoadBalance(routes.full)
        self._latest: tuple[np.ndarray, Solved] | None = None

    def prepare(self) -> None:
        """Run the offline stage now, if it is asked for or the first query would need it."""
        routes, plan = self.routes, self.routes.plan
        if not routes.model.variables.parameters:
            self.balance.check(Block.of(plan.reference[None]), "the reference field")
        wanted = self.sketches and (self.rtol is None or self._trained_constants)
        if plan.named or (wanted and not self.waits):
            routes.reduced  # noqa: B018
            if self.max_error is not None:
                routes.indicator, routes.bound  # noqa: B018

    @cached_property
    def sketches(self) -> bool:
        """Whether a query without a tolerance starts with the sketch."""
        routes, full = self.routes, self.routes.full
        if not routes.has_sketch:
            return False
        if routes.plan.named or self.max_error is None or self._trained_constants:
            return True
        if full.solvers.is_small or self._load_is_a_parameter:
            return False
        work = 0.0 if only_constants_change(routes.model) else sketch_work(routes.model)
        return work < full.solvers.work(self.max_error, full.load_count)

    @property
    def waits(self) -> bool:
        """Whether the offline stage is put off, in case an optimiser is to use the problem.

        An optimiser asks for single outputs and gradients, and needs the full model. Where that is
        factorised, it has no use for a basis.
        """
        routes, plan, full = self.routes, self.routes.plan, self.routes.full
        asked = plan.named or plan.trained or routes.model.variables.expansion is not None
        if routes.built is not None or asked or self.max_error is None or full.outputs is None:
            return False
        return full.solvers.prefers_direct(self.max_error, full.load_count)

    def answer(self, block: Block, answers: np.ndarray, outputs: bool, rtol: float | None) -> None:
        """Write a block's solutions, or its ``outputs``, into an array ``(fields, loads, ...)``.

        If a field fails, its row is NaN, and the others are finished before the error is raised.
        """
        self.balance.check(block)
        rtol, limit = rtol or self.rtol, self.max_error or MAX_ERROR
        if rtol is not None:
            self._to_tolerance(block, answers, outputs, rtol, rtol, "rtol")
        elif not self.sketches or (outputs and len(block) == 1 and self._keeps_waiting()):
            self._in_full(block, None, answers, outputs, self.default_aim, limit, "max_error")
        elif self.precise >= len(block) and self._auditor and not self.routes.plan.is_papers:
            self.precise -= len(block)
            self._to_tolerance(block, answers, outputs, min(PRECISE, limit), limit, "max_error")
        elif self._auditor is None:
            self.plain(block, self.routes.reduced.solve(block), answers, outputs)
            self.stream.counts["sketched"] += len(block)
        else:
            self.precise, first = 0, 0
            while first < len(block):
                first += self._some(block.take(slice(first, None)), answers[first:], outputs)
            self.stream.warn_if_costly(limit)

    @cached_property
    def default_aim(self) -> float:
        """The tolerance of a problem that is solved in full by default."""
        full, aim = self.routes.full, _ITERATIVE_AIM * (self.max_error or MAX_ERROR)
        return min(aim, _DIRECT_AIM) if full.solvers.prefers_direct(aim, full.load_count) else aim

    def plain(
        self, block: Block, found: ReducedSolution, answers: np.ndarray, outputs: bool
    ) -> None:
        """Write the sketch's own answers."""
        if block.xi is not None and not self._prior_is_safe:
            system = self.routes.full.system
            lowest = found.sketched.features[:, : system.admissible.operator_terms, LOWEST]
            if len(rows := np.flatnonzero(~(lowest.max(axis=1) < _NEAR_ZERO))):
                system.admissible.check(block.take(rows).data, block.numbers[rows], system.ranks)
        if outputs:
            answers[:] = self.routes.reduced.output(block, found.coordinates)
        else:
            self.routes.reduced.expand(found.coordinates, answers)

    def state(self, block: Block, aim: float, limit: float, name: str) -> Solved:
        """Solve one field in full for its derivatives, unless its outputs have just done so."""
        self._waited = 0
        self.balance.check(block)
        latest, ranks = self._latest, self.routes.full.system.ranks
        usable = latest is not None and latest[1].outcome.errors[0] <= aim
        if (
            latest is not None
            and usable
            and not ranks.any(not np.array_equal(latest[0], block.data))
        ):
            solved = latest[1]
        else:
            # A derivative is made of the solution's slopes, so an offset must not loosen the aim.
            solved = self.routes.solve(block, self.routes.guess(block, aim), aim, of_variation=True)
            require_accuracy(solved.outcome, block.numbers, limit, name=name)
        self.stream.count_full(solved.outcome.direct)
        return solved

    def estimate_error(self, block: Block) -> float:
        """Estimate the relative L2 error of one field's sketched solution, at its worst load."""
        routes, system = self.routes, self.routes.full.system
        found = routes.reduced.solve(block)
        sketched = np.empty((1, routes.full.load_count, len(system.free)))
        routes.reduced.expand(found.coordinates, sketched)
        rows, coarse, error = sketched.copy(), routes.reduced.coarse_space(found), 0.0
        aim = float(np.fmin(routes.indicator(found).errors[0], MAX_ERROR)) / 4
        with limited_blas(system.ranks):
            while True:
                outcome = routes.full.solve(block, rows, aim, coarse)
                require_accuracy(outcome, block.numbers, _EXACT_LIMIT)
                pairs = [(system.norm(u - s), system.norm(u)) for u, s in zip(rows[0], sketched[0])]
                error = max(gap / size if size else 0.0 for gap, size in pairs)
                if error >= 2 * outcome.errors[0] or aim <= _EXACT_AIM:
                    return error
                aim = max(min(error, aim) / 4, _EXACT_AIM)

    def solve_exact(self, block: Block) -> np.ndarray:
        """Return one field's full finite element solutions, from PETSc: ``(loads, dofs)``."""
        self.balance.check(block)
        full = self.routes.full
        rows = full.start(block)
        with limited_blas(full.system.ranks):
            outcome = full.solve_by_petsc(block, rows, _EXACT_AIM)
        require_accuracy(outcome, block.numbers, _EXACT_LIMIT, name="an error")
        if (error := outcome.errors[0]) > _EXACT_WARNING:
            contrast = full.system.contrast(full.system.admissible.weights.of(block.data[0]))
            message = f"rounding leaves the full solution of field 0 an error of about {error:.0e}"
            warn_caller(f"{message}, at a contrast of {contrast:.0e}", AccuracyWarning)
        return np.asarray(rows[0])

    def _keeps_waiting(self) -> bool:
        self._waited += 1
        return self._waited <= _LINE_SEARCH and self.waits

    def _some(self, block: Block, answers: np.ndarray, outputs: bool) -> int:
        """Answer the first queries of a block within ``max_error``, and return how many."""
        routes, stream, limit = self.routes, self.stream, self.max_error
        assert self._auditor is not None and limit is not None
        skipped = stream.skip(len(block))
        count = skipped or min(len(block), TRIAL if stream.on_trial else len(block))
        block, answers = block.take(slice(count)), answers[:count]
        found = routes.guess(block, limit) if skipped else routes.sketch(block)
        if skipped or found is None:
            self._in_full(block, found, answers, outputs, limit, limit, "max_error")
            return count
        self.plain(block, found, answers, outputs)
        review = self._auditor.review(block, found, answers, outputs)
        stream.counts["sketched"] += count - (len(review.repaired) if review else 0)
        if review is not None:
            self._settle(review.outcome, review.repaired, block, answers, limit, "max_error")
        return count

    def _to_tolerance(
        self, block: Block, answers: np.ndarray, outputs: bool, aim: float, limit: float, name: str
    ) -> None:
        routes = self.routes
        exact_sum = routes.built is not None and routes.built.sketch.kind == "affine"
        if not (exact_sum and self.sketches and routes.bound and (found := routes.sketch(block))):
            self._in_full(block, routes.guess(block, aim), answers, outputs, aim, limit, name)
            return
        self.plain(block, found, answers, outputs)
        proven = certified(routes, block, found, routes.indicator(found), answers, outputs, aim)
        self.stream.counts["sketched"] += int(proven.sum())
        if len(rows := np.flatnonzero(~proven)):
            rest = answers[rows]
            try:
                self._in_full(block.take(rows), found.take(rows), rest, outputs, aim, limit, name)
            finally:
                answers[rows] = rest

    def _in_full(
        self,
        block: Block,
        found: ReducedSolution | None,
        answers: np.ndarray,
        outputs: bool,
        aim: float,
        limit: float,
        name: str,
    ) -> None:
        routes, size, outcomes = self.routes, self.routes.full.chunk, []
        in_place = not outputs and answers.dtype == np.float64
        for first in range(0, len(block), size):
            part = slice(first, first + size)
            solved = routes.solve(
                block.take(part),
                found and found.take(part),
                aim,
                rows=answers[part] if in_place else None,
                outputs=outputs,
                of_variation=name != "rtol" and aim > _DIRECT_AIM,
            )
            if not in_place:
                answers[part] = solved.values if outputs else solved.rows
            outcomes.append(solved.outcome)
        if outputs and len(block) == 1:
            self._latest = block.data.copy(), solved
        self._settle(_joined(outcomes, size), np.arange(len(block)), block, answers, limit, name)

    def _settle(
        self,
        outcome: Outcome,
        rows: np.ndarray,
        block: Block,
        answers: np.ndarray,
        limit: float,
        name: str,
    ) -> None:
        """Count the full solves of some rows, and raise if one has failed."""
        good = outcome.errors <= limit
        self.stream.count_full(outcome.direct[good])
        if not good.all():
            answers[rows[~good]] = np.nan
            require_accuracy(outcome, block.numbers[rows], limit, name=name)

    @cached_property
    def _trained_constants(self) -> bool:
        return self.routes.plan.trained and only_constants_change(self.routes.model)

    @property
    def _load_is_a_parameter(self) -> bool:
        """Whether a load holds a Function that is a parameter. No basis spans its responses."""
        full, system = self.routes.full, self.routes.full.system
        weights, count = system.admissible.weights, system.admissible.operator_terms
        others = [form.weights for form in (full.loads.weighted if full.loads else ())]
        mine = reads_function_parameter(weights.formulas[count:], weights.leaves) or any(
            reads_function_parameter(each.formulas, each.leaves) for each in others
        )
        return system.ranks.any(mine)

    @cached_property
    def _prior_is_safe(self) -> bool:
        """Whether every xi is sure to give positive weights, also in cells that are not read."""
        admissible, expansion = (
            self.routes.full.system.admissible,
            self.routes.model.variables.expansion,
        )
        assert expansion is not None
        formulas = admissible.weights.formulas[: admissible.operator_terms]
        safe = all(keeps_its_sign(f, admissible.weights.leaves, expansion.log) for f in formulas)
        return not self.routes.full.system.ranks.any(admissible.signed or not safe)


def _joined(outcomes: list[Outcome], size: int) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    return Outcome(
        np.concatenate([each.errors for each in outcomes]),
        np.concatenate([each.direct for each in outcomes]),
        {n * size + at: why for n, each in enumerate(outcomes) for at, why in each.reasons.items()},
    )
