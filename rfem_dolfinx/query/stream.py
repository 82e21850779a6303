"""What a problem remembers of its queries so far. Everything here is counted, never timed."""

import numpy as np

from rfem_dolfinx.errors import AccuracyWarning, warn_caller

# Whatever the indicator says, the 1st, 2nd, 4th, 8th... query is audited, and then one in so many.
_AUDIT_EVERY = 1024
# Outputs from xi cost nothing in the mesh, so that period grows with it, by one for so many values.
_VALUES_PER_PERIOD = 100_000
# The sketch is judged on this many queries at a time, and skipped if over half needed repair:
TRIAL = 16
# for this many queries at first, and twice as many after each trial that fails, up to a limit.
_FIRST_SKIP, _LONGEST_SKIP = 128, 2048
# A repair costs some twenty sketches, so this share of them is most of the time.
_COSTLY_SHARE, _COSTLY_COUNT = 0.1, 5


class Stream:
    """The counts, the schedule of audits, the skipping of the sketch, and the one warning.

    Attributes:
        counts: The queries by the route that answered them, and those audited.
        warned: Whether the warning has been given, and was not raised as an error.
    """

    def __init__(self) -> None:
        self.counts = dict.fromkeys(("sketched", "iterative", "direct", "audited"), 0)
        self.warned = False
        self._reviewed = self._repaired = self._skipped = 0
        self._trial = self._failures = self._to_skip = 0
        self._next_skip, self._worst = _FIRST_SKIP, 0.0

    def count_full(self, direct: np.ndarray) -> None:
        """Count queries that full solves have answered, given which of those were direct."""
        factorised = int(np.count_nonzero(direct))
        self.counts["direct"] += factorised
        self.counts["iterative"] += len(direct) - factorised

    def due(self, count: int, unread: int = 0) -> np.ndarray:
        """Tell which of the next sketched queries must be audited.

        ``unread`` counts the field's values, if an audit reads them and a query does not.
        """
        period = _AUDIT_EVERY * max(1, unread // _VALUES_PER_PERIOD)
        before, self._reviewed = self._reviewed, self._reviewed + count
        same_period = before // period == self._reviewed // period
        if same_period and before.bit_length() == self._reviewed.bit_length():
            return np.zeros(count, dtype=bool)
        numbers = np.arange(before + 1, self._reviewed + 1)
        return np.asarray((numbers & (numbers - 1) == 0) | (numbers % period == 0))

    @property
    def on_trial(self) -> bool:
        """Whether the sketch has yet to show that it suits the stream, or to show it again."""
        return self._next_skip > _FIRST_SKIP or not self._reviewed

    def skip(self, count: int) -> int:
        """Return how many of the next ``count`` queries go straight to a full solve."""
        skipped = min(count, self._to_skip)
        self._to_skip -= skipped
        self._skipped += skipped
        return skipped

    def record(self, count: int, errors: list[float]) -> None:
        """Note that ``count`` queries were sketched, and the errors of those that were repaired."""
        self._trial += count
        if errors:
            self._repaired += len(errors)
            self._failures += len(errors)
            self._worst = max(self._worst, *errors)
        if self._trial >= TRIAL:
            if 2 * self._failures > self._trial:
                self._to_skip = self._next_skip
                self._next_skip = min(2 * self._next_skip, _LONGEST_SKIP)
            else:
                self._next_skip = _FIRST_SKIP
            self._trial = self._failures = 0

    def warn_if_costly(self, max_error: float) -> None:
        """Give the warning, if repairs have come to cost much."""
        if self.warned or self._repaired < max(_COSTLY_COUNT, _COSTLY_SHARE * self._reviewed):
            return
        self.warn(
            f"{self._repaired} of {self._reviewed} sketched answers were near or beyond "
            f"max_error={max_error:g}, the worst with an error of {min(self._worst, 99):.0%}, "
            "and were repaired by full solves. The answers are right, but slower: these fields "
            "are too rough, or too far from the reference, for the sketch. Pass training fields "
            "or a prior like them, a larger basis or a larger max_error; or pass rtol, which "
            "builds no sketch that it does not need. This problem will not warn again."
        )

    def warn(self, message: str) -> None:
        """Give the one warning. If it is raised as an error, it will come again."""
        warn_caller(message, AccuracyWarning)
        self.warned = True
