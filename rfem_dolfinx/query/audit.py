"""Audits: which sketched answers to doubt, and the repair of those that are found wanting.

1. An audit is a full solve to a quarter of ``max_error``. It gives the ratio of an answer's error
   to its indicator, and `Calibration` predicts that ratio for fields of like features.
2. A query is audited if its predicted error, plus a margin, is above ``max_error``; so is any field
   unlike those audited, and any that `Stream.due` names. For Constants, a residual bound clears
   most queries in place of an audit.
3. If an audit finds more than the other three quarters, its own answer is returned: a repair.
"""

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.model import FullModel, Solved
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Outcome
from rfem_dolfinx.query.calibration import Calibration
from rfem_dolfinx.query.route import Route
from rfem_dolfinx.query.sketch import SketchModel
from rfem_dolfinx.query.stream import Stream
from rfem_dolfinx.reduced.indicator import Indicated
from rfem_dolfinx.reduced.solver import ReducedSolution

# A full solve takes this many fields for the price of two or three.
_LANES = 8
# Before any audit, the relative deviation of an error's ratio to its indicator. A norm varies
# little. An output's error has a sign, and may be small by chance.
_NORM_SPREAD, _OUTPUT_SPREAD = 0.3, 0.7
# A bound lies so many deviations above the mean ratio. An output's has the heavier tail.
_NORM_DEVIATIONS, _OUTPUT_DEVIATIONS = 3.0, 4.0
# Before any audit, that ratio itself.
_USUAL_RATIO = 1.0


class Auditor:
    """Holds sketched answers to ``max_error``. All ranks see the same numbers, so they agree."""

    def __init__(self, full: FullModel, sketch: SketchModel, stream: Stream, values: int) -> None:
        """A field has so many ``values`` on this rank. Collective."""
        self._full, self._sketch, self._stream = full, sketch, stream
        self._values = int(full.layout.ranks.sum(values))
        self._solutions = Calibration(_NORM_SPREAD, _NORM_DEVIATIONS)
        self._outputs = Calibration(_OUTPUT_SPREAD, _OUTPUT_DEVIATIONS)

    def review(
        self, block: Block, found: ReducedSolution, route: Route, answers: np.ndarray, outputs: bool
    ) -> tuple[np.ndarray, Outcome] | None:
        """Audit what needs it, and overwrite the bad ones among solutions or ``outputs``.

        Returns:
            The rows that full solves have repaired, if any, and how those solves fared.
        """
        sketch, stream, tolerance = self._sketch, self._stream, route.tolerance
        if sketch.plan.is_papers and stream.warned:  # There is nothing more to say or do.
            return None
        unread = self._values if outputs and block.xi is not None else 0
        indicated, due = sketch.indicator(block, found), stream.due(len(block), unread)
        values, limit = answers if outputs else None, tolerance.limit
        risks = self._risks(indicated, values) / limit
        if not due.any() and risks.max() <= 1:
            stream.record(len(block), [])
            return None
        waiting = np.ones(len(block), dtype=bool)
        if sketch.bound is not None and (outputs or tolerance.norm == "L2"):
            waiting = due | ~sketch.certifies(block, found, indicated, values, limit)
        repaired, errors, outcomes = list[int](), list[float](), list[Outcome]()
        while len(rows := self._next_group(risks, due, waiting)):
            part, guess = block.take(rows), sketch.guess(found.take(rows))
            solved = self._full.solve(part, route.method, tolerance, outputs, guess)
            stream.counts["audited"] += len(rows)
            waiting[rows] = due[rows] = False
            seen = self._learn(solved, answers[rows], indicated, rows, tolerance)
            doubt = np.maximum(solved.outcome.errors, tolerance.aim)
            if sketch.plan.is_papers:
                if self._warns(part, np.where(doubt < 1, seen, np.inf), limit):
                    return None
            elif len(bad := np.flatnonzero(~(seen + doubt <= limit))):
                answers[rows[bad]] = (solved.rows if solved.values is None else solved.values)[bad]
                repaired += rows[bad].tolist()
                errors += np.nan_to_num(seen[bad], nan=np.inf).tolist()
                outcomes.append(solved.outcome.take(bad))
            if waiting.any():
                risks = self._risks(indicated, values) / limit
        stream.record(len(block), errors)
        if not repaired:
            return None
        order = np.argsort(repaired)
        return np.array(repaired)[order], Outcome.joined(outcomes).take(order)

    def _learn(
        self,
        solved: Solved,
        answers: np.ndarray,
        indicated: Indicated,
        rows: np.ndarray,
        tolerance: Tolerance,
    ) -> np.ndarray:
        """Return the errors of some sketched answers, and note their ratios to the indicator."""
        sizes = self._full.sizes
        systems = solved.inverse.systems
        features = indicated.features[rows]
        with np.errstate(all="ignore"):
            if solved.values is not None:
                gaps = np.abs(solved.values - answers)
                scales = indicated.errors[rows, None] * np.maximum(indicated.sizes[rows], 1e-300)
                self._outputs.learn(features, (gaps / scales[:, :, None]).reshape(len(rows), -1))
                about = self._full.outputs(systems, solved.rows)
                own = sizes.of_outputs(systems, about, solved.rows, solved.values, tolerance.aim)[0]
                return np.asarray((gaps / own).max(axis=(1, 2)))
            own = sizes.of_solutions(systems, solved.rows, tolerance.norm, tolerance.aim)
            gaps = sizes.norms(systems, solved.rows - answers, tolerance.norm)
            seen = np.where(own == 0, 0.0, gaps / own).max(axis=1)
            self._solutions.learn(features, (seen / indicated.errors[rows])[:, None])
            return np.asarray(seen)

    def _risks(self, indicated: Indicated, values: np.ndarray | None) -> np.ndarray:
        """Return each query's likely worst error."""
        if values is None:
            usual = np.full((len(indicated.errors), 1), _USUAL_RATIO)
            bounds = self._solutions.bounds(indicated.features, usual)
            return np.asarray(bounds[:, 0] * indicated.errors)
        # The ratios are of absolute errors, since an output may pass through zero.
        sizes = (np.abs(values) / np.maximum(indicated.sizes, 1e-300)[:, :, None]).reshape(
            len(values), -1
        )
        bounds = self._outputs.bounds(indicated.features, _USUAL_RATIO * sizes)
        with np.errstate(over="ignore"):
            worst = (bounds / np.maximum(sizes, 1e-300)).max(axis=1)
            return np.asarray(worst * indicated.errors)

    def _next_group(self, risks: np.ndarray, due: np.ndarray, waiting: np.ndarray) -> np.ndarray:
        """Return the rows to audit next, from all over the doubtful ones, which teach the most."""
        doubtful = np.flatnonzero(waiting & (due | ~(risks <= 1)))
        lanes = min(_LANES, self._full.chunk)
        if len(doubtful) > lanes:
            first, rest = doubtful[due[doubtful]], doubtful[~due[doubtful]]
            rest = rest[np.argsort(-risks[rest], kind="stable")]
            spread = np.linspace(0, len(rest) - 1, max(0, lanes - len(first))).astype(int)
            return np.sort(np.concatenate([first, rest[spread]])[:lanes])
        if len(doubtful) > 2:  # The lanes that are left cost nothing, and teach.
            urgency = np.where(waiting, np.minimum(np.nan_to_num(risks, nan=2.0), 2.0), -1.0)
            urgency[doubtful] = 3.0
            rows = np.argsort(-urgency, kind="stable")[:lanes]
            return np.sort(rows[waiting[rows]])
        return doubtful

    def _warns(self, block: Block, errors: np.ndarray, limit: float) -> bool:
        """Warn of an answer by one of the paper's methods, which is returned as it is."""
        for row in np.flatnonzero(~(errors <= limit))[:1]:
            self._stream.warn(
                f"the sketched answer for field {block.numbers[row]} has an estimated error of "
                f"{min(errors[row], 99):.0%}, above max_error={limit:g}. "
                "LaplacianBasis and RowSampling are the paper's methods, and are not repaired: "
                "pass rtol, or use the default basis and sketch. Other fields may be as wrong: "
                "unless this warning is raised as an error, this problem will not warn again."
            )
            return True
        return False
