"""How well the default `max_error` holds on streams of fields, and what it costs."""

import time
from collections import Counter

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import FAMILIES, Family, Seed, gaussian, inclusions, rough, smooth
from benchmarks.report import Report
from benchmarks.sample import Sample
from benchmarks.scale import Scale
from benchmarks.timing import Run

_MAX_ERROR = 0.1
# Every answer of a stream needs an accurate solve to judge it, so the streams use a coarser ball.
_STREAM_SIZE = 0.08


def mild(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return smooth lognormal fields of deviation 1/2."""
    return np.sqrt(smooth(midpoints, count, seed))


def hardest(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return rough lognormal fields of deviation 2."""
    return rough(midpoints, count, seed) ** 2


def mixed(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return mild fields, of which one in eight has inclusions of a contrast up to 1000."""
    rng = np.random.default_rng(seed)
    fields = mild(midpoints, count, rng)
    is_hard = rng.random(count) < 1 / 8
    fields[is_hard] *= inclusions(midpoints, is_hard.sum(), rng) ** 3
    return fields


def drifting(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return lognormal fields of length 0.25, whose deviation grows from 0.1 to 2."""
    return np.exp(np.linspace(0.1, 2, count)[:, None] * gaussian(midpoints, count, seed, 0.25))


def run(report: Report, scale: Scale) -> None:
    """Judge every answer of each stream, then time the default beside the two simple settings."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(max(scale.size, _STREAM_SIZE))
    for name, family in (FAMILIES | {"mixed": mixed, "drifting": drifting}).items():
        sample = ours.error_sample(case, family, scale.batch // 2)
        for setting in ("batch", "single calls"):
            stream = _stream(ours.build(case)[0], sample, setting)
            report.record(name, stream)
            report.promise(f"{name}, {setting}", stream, _MAX_ERROR)
    _overhead(report, mild, {"max_error": None}, scale.batch, scale)
    _overhead(report, hardest, {"rtol": _MAX_ERROR}, scale.batch // 4, scale)


def _stream(problem: rfem.SketchedProblem, sample: Sample, setting: str) -> Run:
    start = time.perf_counter()
    if setting == "batch":
        found = problem.solve_many(sample.fields)
    else:
        found = np.array([problem.solve(field).x.array.copy() for field in sample.fields])
    times = [(time.perf_counter() - start) / len(found)]
    return ours.run(setting, times, sample.errors(found), Counter(problem.counts))


def _overhead(report: Report, family: Family, options: dict, count: int, scale: Scale) -> None:
    case = ball_problem(scale.size)
    (other,) = (f"{key}={value}" for key, value in options.items())
    settings = {
        "default": (ours.build(case)[0], None),
        other: (ours.build(case, **options)[0], None),
    }
    sample = ours.error_sample(case, family, scale.sample // 4)
    batches = ours.new_batches(case, family, count, scale.repeats + 2)
    default, simple = ours.batch_runs(settings, sample, batches, count)
    report.record(family.__name__, default, simple)
    ratio = default.seconds / simple.seconds
    report.figure(f"{family.__name__}: default's time over {other}", ratio, "x", at_most=1.25)
