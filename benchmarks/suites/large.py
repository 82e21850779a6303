"""The ball with ten times the cells."""

from functools import partial

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import iid
from benchmarks.matching import USUAL_ERROR, matched
from benchmarks.peers.limit import read_and_write
from benchmarks.peers.stock import Stock
from benchmarks.report import Report
from benchmarks.scale import Scale
from benchmarks.timing import Run, peak_memory


def run(report: Report, scale: Scale) -> None:
    """Measure the offline stage, once, and batches of iid fields, beside the stock peer."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.large_size)
    report.figure("cells", len(case.midpoints))
    report.figure("before the offline stage: peak memory", peak_memory(), "GB")
    problem, offline = ours.build(case)
    report.figure("offline: peak memory of the process", peak_memory(), "GB", at_most=4)
    report.details["problem"] = repr(problem)

    sample, count = ours.error_sample(case, iid, scale.sample // 6), scale.batch // 4
    batches = ours.new_batches(case, iid, count, scale.repeats)
    (batch,) = ours.batch_runs({"default": (problem, None)}, sample, batches, count)
    report.figure("after the batches: peak memory, theirs included", peak_memory(), "GB", at_most=4)
    bare = partial(read_and_write, out=ours.solutions(problem, count))
    del problem
    (times,) = ours.time_batches([bare], ours.new_batches(case, iid, count, scale.repeats))
    limit = Run("limit", "read and write", times)
    stock = matched(Stock(case), sample, max(batch.error, USUAL_ERROR), scale.budget)
    report.record("iid", batch, limit, stock)
    report.figure("offline: time", offline, "s")
    report.figure("offline: time", offline / stock.seconds, "stock solves", at_most=25)
    report.figure("iid: error", batch.error, "%", at_most=0.013)
    report.speedup("iid, batch", batch, stock, at_least=650)
    report.figure("iid, batch: time over the limit", batch.seconds / limit.seconds, "x")
    report.payoff("iid", offline, batch, stock)
