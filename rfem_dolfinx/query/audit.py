"""Audits: which sketched answers to doubt, and the repair of those that are found wanting."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.query.calibration import Calibration
from rfem_dolfinx.query.indicator import Indicated
from rfem_dolfinx.query.routes import Routes
from rfem_dolfinx.query.stream import Stream
from rfem_dolfinx.reduced.solver import ReducedSolution
from rfem_dolfinx.solvers.protocol import Outcome

# An audit is accurate to this share of max_error. So it passes a sketch only within the rest.
AUDIT_SHARE = 0.25
# A full solve takes this many fields for the price of two or three.
_LANES = 8
# Before any audit, the relative deviation of an error's ratio to its indicator. A norm varies
# little. An output's error has a sign, and may be small by chance.
_NORM_SPREAD, _OUTPUT_SPREAD = 0.3, 0.7
# A bound lies so many deviations above the mean ratio. An output's has the heavier tail.
_NORM_DEVIATIONS, _OUTPUT_DEVIATIONS = 3.0, 4.0
# Before any audit, that ratio itself.
_USUAL_RATIO = 1.0


@dataclass(frozen=True)
class Review:
    """What has become of a block's sketched answers.

    Attributes:
        repaired: The rows that full solves have replaced.
        outcome: How those solves fared.
    """

    repaired: np.ndarray
    outcome: Outcome


class Auditor:
    """Holds sketched answers to ``max_error``. All ranks see the same numbers, so they agree."""

    def __init__(self, routes: Routes, stream: Stream, max_error: float) -> None:
        self._routes, self._stream, self._max_error = routes, stream, max_error
        self._values = int(routes.full.system.ranks.sum(routes.model.reader.owned))
        self._solutions = Calibration(_NORM_SPREAD, _NORM_DEVIATIONS)
        self._outputs = Calibration(_OUTPUT_SPREAD, _OUTPUT_DEVIATIONS)

    def review(
        self, block: Block, found: ReducedSolution, answers: np.ndarray, outputs: bool
    ) -> Review | None:
        """Audit what needs it, and overwrite the bad ones among solutions or ``outputs``."""
        routes, stream = self._routes, self._stream
        if routes.plan.is_papers and stream.warned:  # There is nothing more to say or do.
            return None
        unread = self._values if outputs and block.xi is not None else 0
        signs, due = routes.indicator(found), stream.due(len(block), unread)
        risks = self._risks(signs, answers if outputs else None)
        if not due.any() and risks.max() <= 1:
            stream.record(len(block), [])
            return None
        waiting = np.ones(len(block), dtype=bool)
        if routes.bound is not None:
            waiting = due | ~certified(
                routes, block, found, signs, answers, outputs, self._max_error
            )
        repaired, errors, outcomes = list[int](), list[float](), list[tuple[float, bool, str]]()
        while len(rows := self._next_group(risks, due, waiting)):
            part = block.take(rows)
            solved = routes.solve(
                part,
                found.take(rows),
                AUDIT_SHARE * self._max_error,
                outputs=outputs,
                of_variation=True,
            )
            stream.counts["audited"] += len(rows)
            waiting[rows] = due[rows] = False
            with np.errstate(all="ignore"):
                if solved.values is not None and solved.sizes is not None:
                    better, gaps = solved.values, np.abs(solved.values - answers[rows])
                    seen = (gaps / solved.sizes).max(axis=(1, 2))
                    ratios = gaps / self._scales(signs)[rows, :, None]
                    self._outputs.learn(signs.features[rows], ratios.reshape(len(rows), -1))
                else:
                    better, sizes = solved.rows, routes.sizes(solved.rows)
                    gaps = routes.full.norms(better - answers[rows])
                    seen = np.where(sizes == 0, 0.0, gaps / sizes).max(axis=1)
                    self._solutions.learn(
                        signs.features[rows], (seen / signs.errors[rows])[:, None]
                    )
            doubt = np.maximum(solved.outcome.errors, AUDIT_SHARE * self._max_error)
            if routes.plan.is_papers:
                if self._warns(part, np.where(doubt < 1, seen, np.inf)):
                    return None
            else:
                for at in np.flatnonzero(~(seen + doubt <= self._max_error)).tolist():
                    answers[rows[at]], outcome = better[at], solved.outcome
                    repaired.append(rows[at])
                    errors.append(float(np.nan_to_num(seen[at], nan=np.inf)))
                    why = outcome.reasons.get(at, "")
                    outcomes.append((outcome.errors[at], outcome.direct[at], why))
            if waiting.any():
                risks = self._risks(signs, answers if outputs else None)
        stream.record(len(block), errors)
        if not repaired:
            return None
        order = np.argsort(repaired)
        reached, direct, reasons = zip(*(outcomes[at] for at in order))
        failures = {at: why for at, why in enumerate(reasons) if why}
        return Review(
            np.array(repaired)[order], Outcome(np.array(reached), np.array(direct), failures)
        )

    def _risks(self, signs: Indicated, values: np.ndarray | None) -> np.ndarray:
        """Return each query's likely worst error, as a share of ``max_error``."""
        if values is None:
            usual = np.full((len(signs.errors), 1), _USUAL_RATIO)
            bounds = self._solutions.bounds(signs.features, usual)
            return np.asarray(bounds[:, 0] * (signs.errors / self._max_error))
        # The ratios are of absolute errors, since an output may pass through zero.
        sizes = (np.abs(values) / np.maximum(signs.sizes, 1e-300)[:, :, None]).reshape(
            len(values), -1
        )
        bounds = self._outputs.bounds(signs.features, _USUAL_RATIO * sizes)
        with np.errstate(over="ignore"):
            worst = (bounds / np.maximum(sizes, 1e-300)).max(axis=1)
            return np.asarray(worst * (signs.errors / self._max_error))

    def _scales(self, signs: Indicated) -> np.ndarray:
        return np.asarray(signs.errors[:, None] * np.maximum(signs.sizes, 1e-300))

    def _next_group(self, risks: np.ndarray, due: np.ndarray, waiting: np.ndarray) -> np.ndarray:
        """Return the rows to audit next, from all over the doubtful ones, which teach the most."""
        doubtful = np.flatnonzero(waiting & (due | ~(risks <= 1)))
        if len(doubtful) > _LANES:
            first, rest = doubtful[due[doubtful]], doubtful[~due[doubtful]]
            rest = rest[np.argsort(-risks[rest], kind="stable")]
            spread = np.linspace(0, len(rest) - 1, max(0, _LANES - len(first))).astype(int)
            return np.sort(np.concatenate([first, rest[spread]])[:_LANES])
        if len(doubtful) > 2:  # The lanes that are left cost nothing, and teach.
            urgency = np.where(waiting, np.minimum(np.nan_to_num(risks, nan=2.0), 2.0), -1.0)
            urgency[doubtful] = 3.0
            rows = np.argsort(-urgency, kind="stable")[:_LANES]
            return np.sort(rows[waiting[rows]])
        return doubtful

    def _warns(self, block: Block, errors: np.ndarray) -> bool:
        """Warn of an answer by one of the paper's methods, which is returned as it is."""
        for row in np.flatnonzero(~(errors <= self._max_error))[:1]:
            self._stream.warn(
                f"the sketched answer for field {block.numbers[row]} has an estimated error of "
                f"{min(errors[row], 99):.0%}, above max_error={self._max_error:g}. "
                "LaplacianBasis and RowSampling are the paper's methods, and are not repaired: "
                "pass rtol, or use the default basis and sketch. Other fields may be as wrong: "
                "unless this warning is raised as an error, this problem will not warn again."
            )
            return True
        return False


def certified(
    routes: Routes,
    block: Block,
    found: ReducedSolution,
    signs: Indicated,
    answers: np.ndarray,
    outputs: bool,
    limit: float,
) -> np.ndarray:
    """Tell which answers of an exact sum its residual proves to be within a limit."""
    assert routes.bound is not None
    if outputs:
        errors = routes.bound.of_outputs(block, routes.reduced, found)
        return np.asarray((errors * (1 + limit) <= limit * np.abs(answers)).all(axis=(1, 2)))
    errors = routes.bound.of_solutions(block, found)
    return np.asarray((errors * (1 + limit) <= limit * signs.sizes).all(axis=1))
