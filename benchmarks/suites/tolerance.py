"""Solving to a tolerance on the ball."""

import numpy as np

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import FAMILIES
from benchmarks.matching import matched
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.scale import Scale
from benchmarks.timing import Run

_SPEED_TARGETS = {1e-2: 5, 1e-4: 3}


def run(report: Report, scale: Scale) -> None:
    """Measure batches with `rtol` beside the peers, and the true errors beside `rtol`."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    problem, offline = ours.build(case)
    settings = {f"rtol={rtol:g}": (problem, rtol) for rtol in _SPEED_TARGETS}
    peers = Stock(case), Tuned(case)
    for name, family in FAMILIES.items():
        sample = ours.error_sample(case, family, scale.sample)
        batches = ours.new_batches(case, family, scale.batch, 3)
        runs = ours.batch_runs(settings, sample, batches, scale.batch)
        for batch, (rtol, target) in zip(runs, _SPEED_TARGETS.items()):
            stock, tuned = (matched(peer, sample, batch.error, scale.budget / 2) for peer in peers)
            report.record(name, batch, stock, tuned)
            label = f"{name}, {batch.setting}"
            report.speedup(label, batch, tuned, None if name == "inclusions" else target)
            report.speedup(label, batch, stock)
            check_promise(report, label, batch, rtol)
            report.payoff(label, offline, batch, tuned)


def check_promise(report: Report, label: str, batch: Run, rtol: float) -> None:
    """Add how well the true errors of a run keep within `rtol`."""
    ratios = np.array(batch.details["errors"]) / rtol
    report.figure(f"{label}: worst error over rtol", ratios.max(), "x", at_most=2)
    report.figure(f"{label}: fields within rtol", np.mean(ratios <= 1), "%", at_least=0.99)
