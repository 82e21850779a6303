"""Build and time a `SketchedProblem`, through its public interface."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import rfem_dolfinx as rfem
from benchmarks.case import Case
from benchmarks.fields import Family
from benchmarks.sample import Sample, solved_sample
from benchmarks.timing import Run, seconds

NAME = "rfem"
ROUTES = ("sketched", "iterative", "direct")
WARM_UP_SIZE = 0.16  # the cell size of a ball on which everything compiles

# No two uses share a seed, so timed fields are always new to the problem.
SAMPLE_SEED, SINGLE_SEED, TRAINING_SEED, POOL_SEED, _FIRST_BATCH_SEED = range(5)


def build(case: Case, **options: Any) -> tuple[rfem.SketchedProblem, float]:
    """Return the sketched problem, and the seconds that its offline stage took."""
    start = time.perf_counter()
    problem = rfem.SketchedProblem(
        case.a, case.L, coefficient=case.coefficient, bcs=case.bcs, **options
    )
    return problem, time.perf_counter() - start


def warm_up(small: Case) -> None:
    """Import and compile what the offline stage needs, so that it is not timed."""
    build(small, max_error=None)[0].solve()


def error_sample(case: Case, family: Family, count: int) -> Sample:
    """Return the fields of a family on which errors are measured."""
    return solved_sample(case, family(case.midpoints, count, SAMPLE_SEED))


def new_batches(case: Case, family: Family, count: int, repeats: int) -> Iterator[np.ndarray]:
    """Yield a batch of `count` fields for the warm-up, then `repeats` more."""
    for repeat in range(1 + repeats):
        yield family(case.midpoints, count, _FIRST_BATCH_SEED + repeat)


def time_batches(
    calls: list[Callable[[np.ndarray], Any]], batches: Iterable[np.ndarray]
) -> list[list[float]]:
    """Return each call's seconds per field on every batch but the first, which warms it up."""
    times = [[seconds(call, fields) / len(fields) for call in calls] for fields in batches]
    return np.transpose(times[1:]).tolist()


def solutions(problem: rfem.SketchedProblem, count: int) -> np.ndarray:
    """Return an array for `count` solutions."""
    return np.empty((count, problem.u.x.array.size))


def batch_runs(
    settings: dict[str, tuple[rfem.SketchedProblem, float | None]],
    sample: Sample,
    batches: Iterable[np.ndarray],
    count: int,
) -> list[Run]:
    """Measure `solve_many` for each named problem and `rtol`, on batches of `count` fields."""
    out = np.empty((count, sample.exact.shape[1]))
    times: dict[str, list[float]] = {name: [] for name in settings}
    counts: dict[str, Counter[str]] = {name: Counter() for name in settings}
    for fields in batches:
        for name, (problem, rtol) in settings.items():
            with counting(problem, counts[name]):
                times[name].append(seconds(problem.solve_many, fields, rtol=rtol, out=out) / count)
        del fields  # Else two batches are held while the next is drawn.
    # Errors come last: a stream's first answers are audited more often than those that are timed.
    errors = {
        name: sample.errors(problem.solve_many(sample.fields, rtol=rtol))
        for name, (problem, rtol) in settings.items()
    }
    return [run(name, times[name][1:], errors[name], counts[name]) for name in settings]


@contextmanager
def counting(problem: rfem.SketchedProblem, total: Counter[str]) -> Iterator[None]:
    """Add to `total` the routes of the queries in a `with` block."""
    before = Counter(problem.counts)
    yield
    total.update(Counter(problem.counts) - before)


def run(
    setting: str, times: list[float], errors: np.ndarray | None, counts: Counter[str] | None = None
) -> Run:
    """Return the record of one of our settings, with each field's error and each route's share."""
    details: dict[str, Any] = {} if errors is None else {"errors": errors.tolist()}
    if counts:
        queries = sum(counts[route] for route in ROUTES)
        details["routes"] = {route: number / queries for route, number in counts.items()}
    return Run(NAME, setting, times, None if errors is None else float(errors.mean()), details)
