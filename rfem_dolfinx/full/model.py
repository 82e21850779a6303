"""The full finite element model: from a block of queries to its solutions and outputs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_dolfinx.assembly.protocol import Assembler, Systems
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.factors import Factors, Inverse
from rfem_dolfinx.full.outputs import Outputs
from rfem_dolfinx.full.sizes import Sizes
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Outcome
from rfem_dolfinx.linalg.select import Method, Solvers
from rfem_dolfinx.parallel.threads import limited_blas, thread_count

if TYPE_CHECKING:
    from rfem_dolfinx.forms.lagrangian import Lagrangian

# Writes first guesses for some of a block's queries into rows.
type Guess = Callable[[slice, np.ndarray], None]

# A factorisation that is this accurate in norm has only rounding errors, which are local: they
# are in proportion to the solution near them, and not to its peak.
LOCAL_ROUNDING = 1e-9
# Without a guess, how much larger than the solver's a relative error is taken to be: an output's,
# and that of a solution's variation. A wrong figure costs time, and no accuracy.
OUTPUT_GAIN, _VARIATION_GAIN = 30.0, 2.5
# The most corrections, and the loosest and the tightest tolerance of one.
CORRECTIONS, LOOSEST_CORRECTION, TIGHTEST_CORRECTION = 4, 0.03, 1e-6
_ROUNDING = float(np.finfo(np.float64).epsneg)
# The tightest tolerance that is worth asking of any solver.
_TIGHTEST = 1e-15
# The arrays of the fields that are solved in one call take about this much, or up to eight times
# as much if that fills the lanes.
_CHUNK_BYTES = 2**26
# The widest vector register holds this many fields.
_LANES = 16


@dataclass(frozen=True)
class Solved:
    """The full solutions of a few fields.

    Attributes:
        inverse: Their systems and factors.
        rows: Shape ``(fields, loads, dofs)``.
        outcome: How they fared. If outputs were asked for, the errors are theirs.
        first: How the solver fared, before any correction.
        values: The outputs, ``(fields, loads, m)``.
        before: The rows before their corrections, if they were staged and all have had one.
        kept: What the derivatives at these solutions share.
    """

    inverse: Inverse
    rows: np.ndarray
    outcome: Outcome
    first: Outcome
    values: np.ndarray | None = None
    before: np.ndarray | None = None
    kept: dict[Any, Any] = field(default_factory=dict, init=False)


class FullModel:
    """Solves ``A(p) u = b(p)`` for each load. No answer depends on an earlier call.

    Every method is collective.

    Attributes:
        assembler: The way from queries to systems.
        solvers: The ways to solve them.
        lagrangian: The way to derivatives and to functionals.
        layout: That of the solutions.
        sizes: What errors are measured against.
        factors: The maker of each block's systems and factors.
    """

    def __init__(self, assembler: Assembler, solvers: Solvers, lagrangian: "Lagrangian") -> None:
        self.lagrangian = lagrangian
        self.assembler, self.solvers, self.layout = assembler, solvers, assembler.layout
        self.sizes, self.factors = Sizes(assembler), Factors(assembler, solvers)

    def rows(self, count: int) -> np.ndarray:
        """Return an array for the solutions of some fields."""
        return np.empty((count, self.assembler.load_count, self.assembler.pattern.size))

    def outputs(self, systems: Systems, rows: np.ndarray) -> Outputs:
        """Return the outputs, functionals included, about some solutions."""
        return Outputs(self.assembler, self.lagrangian, systems, rows)

    @cached_property
    def chunk(self) -> int:
        """How many fields to solve at once."""
        assembler, ranks = self.assembler, self.layout.ranks
        numbers = assembler.numbers + 2 * assembler.pattern.length * (ranks.size > 1)
        vectors = 3 + len(self.lagrangian.functionals)
        numbers += assembler.load_count * (
            vectors * assembler.pattern.size + 4 * assembler.output_count
        )
        fitting = _CHUNK_BYTES // int(ranks.max(8 * numbers + 1))
        count = max(fitting, min(8 * fitting, _LANES * max(2, ranks.size)), 1)
        return count // _LANES * _LANES or count

    def at_rest(self, block: Block) -> Block:
        """Return the queries as they are to be checked: without any first guesses of their own."""
        return block

    def lanes(self, method: Method) -> int:
        """Return the fewest fields that keep the lanes of every thread and rank busy."""
        ranks = self.layout.ranks
        threads = int(ranks.min(thread_count(ranks)))
        return _LANES // 2 * threads * self.solvers.sharers(method)

    def answer(
        self,
        block: Block,
        method: Method,
        tolerance: Tolerance,
        solutions: np.ndarray | None,
        values: np.ndarray | None = None,
        guess: Guess | None = None,
    ) -> Outcome:
        """Write the solutions of any number of queries, or their outputs, or both.

        A field that fails raises nothing, and does not spoil the others.
        """
        count, outcomes = len(block), []
        in_place = solutions is not None and solutions.dtype == np.float64
        for first in range(0, count, self.chunk):
            part = slice(first, min(count, first + self.chunk))
            rows = solutions[part] if solutions is not None and in_place else None
            solved = self.solve(block, method, tolerance, values is not None, guess, part, rows)
            if solutions is not None and not in_place:
                solutions[part] = solved.rows
            if values is not None:
                values[part] = solved.values
            outcomes.append(solved.outcome)
            del solved  # Its arrays would else outlive the making of the next chunk's.
        return Outcome.joined(outcomes)

    def solve(
        self,
        block: Block,
        method: Method,
        tolerance: Tolerance,
        outputs: bool = False,
        guess: Guess | None = None,
        part: slice = slice(None),
        rows: np.ndarray | None = None,
        hold: bool = False,
    ) -> Solved:
        """Solve a ``part`` of a block, of one `chunk` at most, into ``rows`` if they are given.

        The tolerance is that of the ``outputs`` if they are wanted. See `Solver.factor` for
        ``hold``.
        """
        block = block.take(part)
        rows = self.rows(len(block)) if rows is None else rows
        if guess is not None:
            guess(part, rows)
        staged = hold and outputs and len(block) > 1 and method != "direct"
        with limited_blas(self.layout.ranks, len(block)):
            inverse = self.factors.of(block, method, hold)
            return self.solve_with(inverse, rows, tolerance, outputs, guess is not None, staged)

    @np.errstate(all="ignore")  # A field that fails may hold anything.
    def solve_with(
        self,
        inverse: Inverse,
        rows: np.ndarray,
        tolerance: Tolerance,
        outputs: bool,
        guessed: bool,
        staged: bool = False,
    ) -> Solved:
        """Solve some systems for their loads, into rows that may hold a guess.

        The solver finds the solution less its *level*: the value in its range that is nearest to
        zero. So a large offset costs the variation no digits, and taking it out costs none to a
        place where the solution is small. If ``staged``, it leaves the outputs' last digits to a
        correction, which a derivative would need anyway.
        """
        inverse.systems.start(rows, guessed)
        if not (outputs or self.assembler.has_levels):  # Errors count against the solution's norm.
            outcome = inverse.solve(inverse.loads, rows, tolerance.aim, tolerance.norm)
            return Solved(inverse, rows, outcome, outcome)
        if outputs and tolerance.norm != "L2":
            tolerance = replace(tolerance, norm="L2")
        systems, loads, shifted = inverse.systems, inverse.loads, rows
        if self.assembler.has_levels and (level := self.layout.nearest_zero(rows)).any():
            shifted = rows - level
            if (sums := systems.row_sums()) is not None:
                loads = loads - level[:, :, : self.layout.block] @ sums
        aim = tolerance.aim / (OUTPUT_GAIN if outputs and not staged else _VARIATION_GAIN)
        if outputs and inverse.method == "direct":
            aim = min(aim, LOCAL_ROUNDING)
        elif guessed and not staged and inverse.method != "direct":
            unit = Outcome(np.ones(len(rows)), np.zeros(len(rows), dtype=bool), {})
            gains = self._judge(systems, rows, shifted, unit, tolerance, outputs)[0]
            aim = tolerance.aim / np.fmax(np.median(gains) * (2.0 if outputs else 1.2), 1.0)
        first = inverse.solve(loads, shifted, max(aim, _TIGHTEST), tolerance.norm)
        if shifted is not rows:
            np.add(shifted, level, out=rows)
            systems.start(rows, True)
        errors, values = self._judge(systems, rows, shifted, first, tolerance, outputs)
        solved = Solved(inverse, rows, replace(first, errors=errors), first, values)
        if not errors.max() <= tolerance.aim:
            # No correction mends what has stopped the solver short of the tolerance.
            left = np.flatnonzero(~(errors <= tolerance.aim) & (first.errors <= tolerance.aim))
            if len(left) and staged and first.errors.max() <= tolerance.aim:
                solved, left = replace(solved, before=rows.copy()), np.arange(len(rows))
            if len(left):
                self._correct(solved, left, tolerance)
        return solved

    def _correct(self, solved: Solved, left: np.ndarray, tolerance: Tolerance) -> None:
        """Solve for the residuals of some fields, until they meet the tolerance."""
        inverse, rows, errors = solved.inverse.take(left), solved.rows[left], solved.outcome.errors
        systems, outputs = inverse.systems, solved.values is not None
        for _ in range(CORRECTIONS):
            rtol = np.fmax(tolerance.aim / 2 / errors[left].max(), TIGHTEST_CORRECTION)
            rtol = min(float(rtol), LOOSEST_CORRECTION)
            steps, outcome = inverse.correct(inverse.loads, rows, rtol, tolerance.norm)
            errors[left], values = self._judge(systems, rows, steps, outcome, tolerance, outputs)
            if solved.values is not None and values is not None:
                solved.values[left] = values
                about = self.outputs(systems, rows)
                sizes, gross = self.sizes.of_outputs(systems, about, rows, values, tolerance.aim)
                if rtol == TIGHTEST_CORRECTION:  # Norms cannot clear so small an output.
                    moves = np.abs(self.layout.ranks.sum(about.of(steps))) / sizes
                    moves[~(outcome.errors < LOOSEST_CORRECTION)] = np.inf
                    errors[left] = np.fmin(errors[left], moves.max(axis=(1, 2)))
                errors[left] += _ROUNDING * (gross / sizes).max(axis=(1, 2))
            if errors[left].max() <= tolerance.aim:
                break
        solved.rows[left] = rows

    def _judge(
        self,
        systems: Systems,
        rows: np.ndarray,
        steps: np.ndarray,
        outcome: Outcome,
        tolerance: Tolerance,
        outputs: bool,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each field's error and any outputs, given how the solve for a step has fared.

        An output l is wrong by at most ``norm(l) * norm(error)``, and under local rounding by the
        solver's relative error times the magnitudes of its terms.
        """
        ranks, shares = self.layout.ranks, outcome.errors[:, None]
        if not outputs:
            sizes = self.sizes.of_solutions(systems, rows, tolerance.norm, tolerance.aim)
            return _worst(shares, self.sizes.norms(systems, steps, tolerance.norm), sizes), None
        about, shares = self.outputs(systems, rows), shares[:, :, None]
        values = about.values(outcome.errors < np.inf)
        local = outcome.direct & (outcome.errors <= LOCAL_ROUNDING)
        if local.any():
            reach = ranks.sum(about.of(steps, absolute=True))
            if (
                local.all()
                and (errors := _worst(shares, reach, np.abs(values))).max() <= tolerance.aim
            ):
                return errors, values
        most = self.sizes.norms(systems, steps, "L2")[:, :, None] * about.norms
        if local.any():
            most[local] = reach[local]
        return _worst(
            shares, most, self.sizes.of_outputs(systems, about, rows, values, tolerance.aim)[0]
        ), values


def is_local(outcome: Outcome) -> bool:
    """Tell whether all of some solutions have only `LOCAL_ROUNDING`."""
    return bool(outcome.direct.all() and outcome.errors.max() <= LOCAL_ROUNDING)


def _worst(shares: np.ndarray, reaches: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each field's largest ``share * reach / size``. A failure's is infinite."""
    ratios = np.where(reaches == 0, 0.0, reaches / sizes) * shares
    return np.asarray(np.fmin(ratios.reshape(len(ratios), -1).max(axis=1), np.inf))
