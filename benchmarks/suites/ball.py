"""The default path and the paper's, on the paper's problem."""

import statistics
from functools import partial

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import FAMILIES, Family, iid
from benchmarks.matching import matched
from benchmarks.peers.limit import read_and_write
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.sample import Sample
from benchmarks.scale import Scale
from benchmarks.timing import Run, peak_memory, seconds

_ERROR_TARGETS = {"iid": 0.025, "smooth": 0.025, "inclusions": 0.045}


def run(report: Report, scale: Scale) -> None:
    """Measure the offline stage, batches and single calls, beside stock, tuned and the limit."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    problem, first = ours.build(case)
    report.figure("offline: peak memory of the process", peak_memory(), "GB", at_most=1.5)
    offline_times = [first, ours.build(case)[1], ours.build(case)[1]]
    offline = statistics.median(offline_times)
    report.figure("offline: time", offline, "s", at_most=30)
    report.details |= {"problem": repr(problem), "offline_times": offline_times}

    peers = Stock(case), Tuned(case)
    for name, family in FAMILIES.items():
        sample = ours.error_sample(case, family, scale.sample)
        batch, narrow, single, limit = _queries(problem, case, family, sample, scale)
        stock, tuned = (matched(peer, sample, batch.error, scale.budget) for peer in peers)
        report.record(name, batch, narrow, single, limit, stock, tuned)
        if name == "iid":
            report.figure("offline: time", offline / stock.seconds, "stock solves", at_most=60)
        report.figure(f"{name}: error", batch.error, "%", at_most=_ERROR_TARGETS[name])
        report.speedup(f"{name}, batch", batch, stock, at_least=600)
        report.speedup(f"{name}, batch", batch, tuned, at_least=80)
        over_limit = batch.seconds / limit.seconds
        report.figure(f"{name}, batch: time over the limit", over_limit, "x", at_most=3.5)
        report.speedup(f"{name}, float32 batch", narrow, stock)
        report.speedup(f"{name}, one call", single, stock, at_least=200)
        report.payoff(name, offline, batch, stock)
        report.payoff(name, offline, batch, tuned)
    _papers_path(report, case, peers[0], scale)


def _queries(
    problem: rfem.SketchedProblem, case: Case, family: Family, sample: Sample, scale: Scale
) -> tuple[Run, Run, Run, Run]:
    """Return a batch, a batch of float32 fields, a single call, and the limit of a batch."""
    errors = sample.errors(problem.solve_many(sample.fields))
    narrow_errors = sample.errors(problem.solve_many(sample.fields.astype(np.float32)))
    single_errors = sample.errors(problem.solve(field).x.array for field in sample.fields)
    out = ours.solutions(problem, scale.batch)
    solve, times = partial(problem.solve_many, out=out), []
    # Single calls are spread between the batches, so that no one slow moment decides their time.
    singly = family(case.midpoints, (1 + scale.repeats) * scale.sample, ours.SINGLE_SEED)
    batches, single = ours.new_batches(case, family, scale.batch, scale.repeats), []
    for fields, others in zip(batches, np.split(singly, 1 + scale.repeats), strict=True):
        wide = seconds(solve, fields), seconds(read_and_write, fields, out)
        times.append((*wide, seconds(solve, fields.astype(np.float32))))
        single += [seconds(problem.solve, field) for field in others]
    batch, limit, narrow = (np.transpose(times[1:]) / scale.batch).tolist()
    return (
        ours.run("default", batch, errors),
        ours.run("float32 fields", narrow, narrow_errors),
        ours.run("one call", single, single_errors),
        Run("limit", "read and write", limit),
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
