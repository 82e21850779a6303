"""Wall-clock times and peak memory."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from types import FunctionType
from typing import Any


@dataclass(frozen=True)
class Run:
    """One solver, at one setting, on one family of fields.

    Attributes:
        solver: "rfem", or the name of a peer.
        setting: Its arguments, or its preconditioner.
        times: Seconds per query, as measured.
        error: The mean relative error, where one was measured.
        details: Whatever else is worth keeping, such as a peer's tolerance.
    """

    solver: str
    setting: str
    times: list[float]
    error: float | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def as_stream(self) -> "Run":
        """Return the run with the mean of its times, so that rare audits count in full."""
        return replace(self, times=[statistics.mean(self.times)])

    @property
    def seconds(self) -> float:
        """The median time per query."""
        return statistics.median(self.times)


def seconds(call: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    """Return how long one call takes."""
    start = time.perf_counter()
    call(*args, **kwargs)
    return time.perf_counter() - start


def time_each(
    call: Callable[[Any], Any], inputs: Iterable[Any], budget: float, least: int
) -> list[float]:
    """Time `call` on one input after another: `least` of them, then until `budget` seconds pass."""
    times: list[float] = []
    for item in inputs:
        times.append(seconds(call, item))
        if len(times) >= least and sum(times) >= budget:
            break
    return times


def peak_memory() -> float:
    """Return the most memory that this process has held so far, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


class Timed:
    """Stands in for a problem's class, and then for the problem. It adds up their time.

    That of the operators and the functions which the problem returns counts too.
    """

    def __init__(self, make: Callable[..., Any]) -> None:
        self.seconds = 0.0
        self._make = make

    def __call__(self, *forms: Any, **arguments: Any) -> "Timed":
        """Make the problem."""
        self.remake = lambda kind, **options: kind(*forms, **arguments, **options)
        self.problem = self._timed(self._make, *forms, **arguments)
        return self

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._timed, getattr(self.problem, name))

    def _timed(self, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        result = call(*args, **kwargs)
        self.seconds += time.perf_counter() - start
        return self._watched(result)

    def _watched(self, result: Any) -> Any:
        if isinstance(result, tuple):
            return tuple(map(self._watched, result))
        if hasattr(result, "rmatvec"):
            return _TimedOperator(*(partial(self._timed, x.dot) for x in (result, result.T)))
        return partial(self._timed, result) if isinstance(result, FunctionType) else result


@dataclass(frozen=True)
class _TimedOperator:
    dot: Callable[[Any], Any]
    transposed: Callable[[Any], Any]

    def __matmul__(self, operand: Any) -> Any:
        return self.dot(operand)

    @property
    def T(self) -> "_TimedOperator":
        return _TimedOperator(self.transposed, self.dot)
