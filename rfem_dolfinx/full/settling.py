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
from rfem_dolfinx.parallel.comm import Ranks

# Each correction gains a digit and a half at least, so these reach rounding from any tolerance.
_MOST_CORRECTIONS = 10
# A correction that is this small beside the solution is rounding.
_ROUNDING = 1e-14

# Gives arrays, from the states and the responses, whose last axes must each settle in norm.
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

    def __call__(
        self, chain: Sequence[Response], measure: Measure, still: bool = False
    ) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
        """Solve for each response in turn. The states are corrected too, unless held ``still``.

        Returns:
            The states and the responses, and their measure if it had to be taken.
        """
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
            found, outcome = inverse.respond(self._by_field(loads), aim, "L2", each.transpose)
            tolerance.require(outcome, inverse.systems.numbers, _word(each))
            rows.append(found.reshape(max(len(found), len(loads)), *loads.shape[1:]))
            local = local and is_local(outcome)
        if local:
            return rows, None
        if not still:
            rows[0] = rows[0].copy()
        return rows, self._corrected(chain, rows, measure, still)

    def _corrected(
        self, chain: Sequence[Response], rows: list[np.ndarray], measure: Measure, still: bool
    ) -> list[np.ndarray]:
        inverse, tolerance, rtol = self.solved.inverse, self.tolerance, LOOSEST_CORRECTION
        every = [Response(lambda: inverse.loads, False), *chain]
        result = measure(*rows)
        for _ in range(_MOST_CORRECTIONS):
            moved = 0.0
            for at, each in list(enumerate(every))[still:]:
                loads, own = self._by_field(each.loads(*rows[:at])), self._by_field(rows[at])
                steps, outcome = inverse.correct(loads, own, rtol, "L2", each.transpose)
                Tolerance(rtol, 0.5).require(outcome, inverse.systems.numbers, _word(chain[-1]))
                moved = max(moved, self._share(steps, own))
            before, result = result, measure(*rows)
            gap = max((self._share(new - old, new) for new, old in zip(result, before)), default=0)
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
