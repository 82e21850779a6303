"""The default path and the paper's, on the paper's problem."""

import statistics
from collections import Counter
from collections.abc import Iterable

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import FAMILIES, Family, iid
from benchmarks.matching import USUAL_ERROR, matched
from benchmarks.peers.limit import read_and_write
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.sample import Sample
from benchmarks.scale import Scale
from benchmarks.timing import Run, peak_memory, seconds

_ERROR_TARGETS = {"iid": 0.013, "smooth": 0.02, "inclusions": 0.025}
_SPEED_TARGETS = {"iid": 650, "smooth": 550, "inclusions": 220, "rough": 45}
# The families on which few answers need repair, so that the sketch sets the speed.
_MILD = ("iid", "smooth")


def run(report: Report, scale: Scale) -> None:
    """Measure the offline stage, batches and single calls, beside stock, tuned and the limit."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    measured, offline_times = {}, []
    for name, family in FAMILIES.items():
        # A new problem, so that one family's audits do not steer the next one's routes.
        problem, offline = ours.build(case)
        if not offline_times:
            report.figure("offline: peak memory of the process", peak_memory(), "GB", at_most=1.5)
        offline_times.append(offline)
        sample = ours.error_sample(case, family, scale.sample)
        measured[name] = sample, _queries(problem, case, family, sample, scale)
    offline = statistics.median(offline_times)
    report.figure("offline: time", offline, "s")
    report.details |= {"problem": repr(problem), "offline_times": offline_times}

    peers = Stock(case), Tuned(case)
    for name, (sample, (batch, narrow, single, limit)) in measured.items():
        error = max(batch.error, USUAL_ERROR)
        stock, tuned = (matched(peer, sample, error, scale.budget) for peer in peers)
        report.record(name, batch, narrow, single, limit, stock, tuned)
        if name == "iid":
            report.figure("offline: time", offline / stock.seconds, "stock solves", at_most=22)
        is_mild = name in _MILD
        report.figure(f"{name}: error", batch.error, "%", at_most=_ERROR_TARGETS.get(name))
        report.speedup(f"{name}, batch", batch, stock, at_least=_SPEED_TARGETS[name])
        report.speedup(f"{name}, batch", batch, tuned)
        report.figure(
            f"{name}, batch: time over the limit",
            batch.seconds / limit.seconds,
            "x",
        )
        report.speedup(f"{name}, float32 batch", narrow, stock)
        report.speedup(f"{name}, one call", single, stock, at_least=250 if is_mild else None)
        report.payoff(name, offline, batch, stock)
        report.payoff(name, offline, batch, tuned)
    _papers_path(report, case, peers[0], scale)


def _queries(
    problem: rfem.SketchedProblem,
    case: Case,
    family: Family,
    sample: Sample,
    scale: Scale,
) -> tuple[Run, Run, Run, Run]:
    """Return a batch, a batch of float32 fields, a single call, and the limit of a batch."""
    count, few = scale.batch, scale.batch // 4
    out = ours.solutions(problem, count)
    times: dict[str, list[float]] = {name: [] for name in ("wide", "narrow", "single", "limit")}
    counts: dict[str, Counter[str]] = {name: Counter() for name in times}
    # The kinds of call take turns, so that no one slow moment decides the time of any.
    for fields in ours.new_batches(case, family, count + few + scale.sample, scale.repeats):
        wide, narrow, singles = np.split(fields, [count, count + few])
        narrow = narrow.astype(np.float32)
        for name, batch in (("wide", wide), ("narrow", narrow)):
            with ours.counting(problem, counts[name]):
                times[name].append(
                    seconds(problem.solve_many, batch, out=out[: len(batch)]) / len(batch)
                )
        times["limit"].append(seconds(read_and_write, wide, out) / count)
        with ours.counting(problem, counts["single"]):
            # A mean, because a median would hide the calls that are audited or repaired.
            times["single"].append(statistics.mean(seconds(problem.solve, p) for p in singles))

    def run(setting: str, name: str, solutions: Iterable[np.ndarray]) -> Run:
        return ours.run(
            setting, times[name][1:], sample.errors(solutions), counts[name]
        ).as_stream()

    return (
        run("default", "wide", problem.solve_many(sample.fields)),
        run("float32 fields", "narrow", problem.solve_many(sample.fields.astype(np.float32))),
        run("one call", "single", (problem.solve(field).x.array for field in sample.fields)),
        Run("limit", "read and write", times["limit"][1:]),
    )


def _papers_path(report: Report, case: Case, peer: Stock, scale: Scale) -> None:
    options = {"basis": rfem.LaplacianBasis(50), "sketch": rfem.RowSampling(5000), "seed": 0}
    problem, offline = ours.build(case, **options)
    sample = ours.error_sample(case, iid, scale.sample)
    batches = ours.new_batches(case, iid, scale.batch, 3)
    (paper,) = ours.batch_runs({"paper's path": (problem, None)}, sample, batches, scale.batch)
    stock = matched(peer, sample, paper.error, scale.budget)
    report.record("iid", paper, stock)
    report.figure("paper's path, iid: error", paper.error, "%", at_most=0.1)
    report.speedup("paper's path, iid", paper, stock, at_least=40)
    report.figure("paper's path: offline time", offline, "s")
    report.payoff("paper's path", offline, paper, stock)
