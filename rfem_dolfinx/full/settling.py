"""Solves for adjoints and changes until the derivative that they give is accurate.

A derivative is a product of the slopes of a state and an adjoint. Where they hardly overlap, as
for a far detector, it is tiny beside both, and their tolerances say nothing of it. So iterated
solutions are corrected until the derivative itself stops moving.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.full.model import (
    LOCAL_ROUNDING,
    LOOSEST_CORRECTION,
    OUTPUT_GAIN,
    TIGHTEST_CORRECTION,
    Solved,
    is_local,
)
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Outcome
from rfem_dolfinx.parallel.comm import Ranks

# Each correction gains a digit and a half at least, so these reach rounding from any tolerance.
_MOST_CORRECTIONS = 10
# A correction that is this small beside the solution is rounding.
_ROUNDING = 1e-14

# Gives new arrays, from the states and the responses, whose last axes must each settle in norm.
type Measure = Callable[..., list[np.ndarray]]


@dataclass(frozen=True)
class Response:
    """A solve with zero Dirichlet values.

    Attributes:
        loads: Gives its loads, from the states and the earlier responses. For one field their first
            axis may run over several vectors, which then share its factor.
        transpose: Whether it is an adjoint.
        known: Its solutions, if the states give them.
    """

    loads: Callable[..., np.ndarray]
    transpose: bool
    known: np.ndarray | None = None


@dataclass(frozen=True)
class Settling:
    """The solves that follow those of some fields. Every method is collective."""

    solved: Solved
    tolerance: Tolerance
    ranks: Ranks

    def measured(
        self, chain: Sequence[Response], measure: Measure, still: bool = False
    ) -> list[np.ndarray]:
        """Return the measure, settled. The states are corrected too, unless held ``still``."""
        rows, local = self._first(chain, still)
        return measure(*rows) if local else self._corrected(chain, rows, measure, still)

    def solutions(self, chain: Sequence[Response], measure: Measure) -> list[np.ndarray]:
        """Return the states and the responses, at which the measure has settled."""
        rows, local = self._first(chain, False)
        if not local:
            self._corrected(chain, rows, measure, False)
        return rows

    def _first(self, chain: Sequence[Response], still: bool) -> tuple[list[np.ndarray], bool]:
        """Solve for each response in turn, and tell whether no correction need follow."""
        inverse, tolerance = self.solved.inverse, self.tolerance
        aim, rows = tolerance.aim, [self.solved.rows]
        if inverse.method == "direct":  # Then no correction need follow.
            aim = min(aim / OUTPUT_GAIN, LOCAL_ROUNDING)
        aim = max(aim, _ROUNDING)
        local = still or is_local(self.solved.first)
        for each in chain:
            if each.known is not None:
                rows.append(each.known)
                continue
            loads = each.loads(*rows)
            found, outcome = self._respond(self._by_field(loads), aim, each.transpose)
            tolerance.require(outcome, inverse.systems.numbers, _word(each))
            rows.append(found.reshape(max(len(found), len(loads)), *loads.shape[1:]))
            local = local and is_local(outcome)
        return rows, local

    def _respond(
        self, loads: np.ndarray, aim: float, transpose: bool
    ) -> tuple[np.ndarray, Outcome]:
        """Solve, unless this is the latest tangent again, as in ``J.T @ (J @ v) + H @ v``."""
        inverse, kept = self.solved.inverse, self.solved.kept
        if transpose:
            return inverse.respond(loads, aim, "L2", transpose)
        latest = kept.get("tangent")
        if self.ranks.any(not (latest and latest[0] == aim and np.array_equal(latest[1], loads))):
            kept["tangent"] = aim, loads, *inverse.respond(loads, aim, "L2")
        _, _, found, outcome = kept["tangent"]
        return found, outcome

    def _corrected(
        self, chain: Sequence[Response], rows: list[np.ndarray], measure: Measure, still: bool
    ) -> list[np.ndarray]:
        inverse, tolerance, rtol = self.solved.inverse, self.tolerance, LOOSEST_CORRECTION
        rows[still:] = map(np.copy, rows[still:])  # Other derivatives may share them.
        every = [Response(lambda: inverse.loads, False), *chain]
        # The correction that the outputs have had serves as the states' first.
        serves = not still and self.solved.outcome.errors.max() <= tolerance.aim
        earlier = self.solved.before if serves and chain[0].known is None else None
        result = measure(rows[0] if earlier is None else earlier, *rows[1:])
        for _ in range(_MOST_CORRECTIONS):
            moved = 0.0 if earlier is None else self._share(rows[0] - earlier, earlier)
            first, earlier = still or earlier is not None, None
            for at, each in list(enumerate(every))[first:]:
                loads, own = self._by_field(each.loads(*rows[:at])), self._by_field(rows[at])
                steps, outcome = inverse.correct(loads, own, rtol, "L2", each.transpose)
                Tolerance(rtol, 0.5).require(outcome, inverse.systems.numbers, _word(chain[-1]))
                moved = max(moved, self._share(steps, own))
            before, result = result, measure(*rows)
            gaps = (np.subtract(old, new, out=old) for new, old in zip(result, before))
            gap = max(map(self._share, gaps, result), default=0)
            if not gap > tolerance.aim or moved <= _ROUNDING:
                return result
            rtol = float(np.clip(tolerance.aim / gap / 10, TIGHTEST_CORRECTION, LOOSEST_CORRECTION))
        if gap > tolerance.limit and moved > LOCAL_ROUNDING:
            raise ConvergenceError(
                f"the derivative did not reach {tolerance.name}={tolerance.limit:g}: corrections "
                f"still move it by {gap:.1e} of its norm. Ask for a looser tolerance"
            )
        return result

    def _by_field(self, rows: np.ndarray) -> np.ndarray:
        """Return rows as the solver takes them: a view, if they are C-contiguous."""
        rows = np.ascontiguousarray(rows)
        if len(self.solved.rows) > 1:
            return rows
        return rows.reshape(1, len(rows) * rows.shape[1], rows.shape[2])

    def _share(self, part: np.ndarray, whole: np.ndarray) -> float:
        """Return the largest ratio of two arrays' norms along the last axis."""
        top, bottom = self.ranks.sum(np.array([np.vecdot(each, each) for each in (part, whole)]))
        with np.errstate(all="ignore"):
            return float(np.sqrt(np.max(np.where(top == 0, 0.0, top / bottom))))


def _word(response: Response) -> str:
    return "the adjoint of field" if response.transpose else "the change in field"
