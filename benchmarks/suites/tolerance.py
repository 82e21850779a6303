"""Solving to a tolerance on the ball."""

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import FAMILIES
from benchmarks.matching import matched
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.scale import Scale

_SPEED_TARGETS = {1e-2: 8, 1e-4: 5}


def run(report: Report, scale: Scale) -> None:
    """Measure batches with `rtol` beside the peers, and the true errors beside `rtol`."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    problem, offline = ours.build(case)
    settings = {f"rtol={rtol:g}": (problem, rtol) for rtol in _SPEED_TARGETS}
    peers = Stock(case), Tuned(case)
    for name, family in FAMILIES.items():
        sample = ours.error_sample(case, family, scale.sample)
        batches = ours.new_batches(case, family, scale.batch // 4, scale.repeats)
        runs = ours.batch_runs(settings, sample, batches, scale.batch // 4)
        for batch, (rtol, target) in zip(runs, _SPEED_TARGETS.items()):
            stock, tuned = (matched(peer, sample, batch.error, scale.budget / 2) for peer in peers)
            report.record(name, batch, stock, tuned)
            label = f"{name}, {batch.setting}"
            report.speedup(label, batch, tuned, target)
            report.speedup(label, batch, stock)
            report.promise(label, batch, rtol)
            report.payoff(label, offline, batch, tuned)
