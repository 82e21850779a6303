"""Forms other than plain P1 diffusion, on smooth fields."""

from functools import partial

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import gaussian, smooth
from benchmarks.forms import elasticity_problem, exponential_problem, nodal_problem
from benchmarks.matching import USUAL_ERROR, matched
from benchmarks.peers.stock import Stock
from benchmarks.report import Report
from benchmarks.scale import Scale


def run(report: Report, scale: Scale) -> None:
    """Measure a batch of each form beside the stock peer."""
    few = scale.sample // 4
    for name, make, size, family, count, target in (
        ("P2", partial(ball_problem, degree=2), scale.p2_size, smooth, few, 300),
        ("elasticity", elasticity_problem, scale.elastic_size, smooth, few, 400),
        ("exp(m)", exponential_problem, scale.size, gaussian, scale.sample, 200),
        ("exp(m), P1 m", nodal_problem, scale.size, gaussian, scale.sample, 300),
    ):
        ours.warm_up(make(1.5 * ours.WARM_UP_SIZE))
        case = make(size)
        problem, offline = ours.build(case)
        sample = ours.error_sample(case, family, count)
        batches = ours.new_batches(case, family, scale.batch, scale.repeats)
        (batch,) = ours.batch_runs({"default": (problem, None)}, sample, batches, scale.batch)
        batch = batch.as_stream()
        stock = matched(Stock(case), sample, max(batch.error, USUAL_ERROR), scale.budget)
        report.record(name, batch, stock)
        report.figure(f"{name}: unknowns", problem.u.x.array.size)
        report.figure(
            f"{name}: error", batch.error, "%", at_most=None if name == "elasticity" else 0.025
        )
        report.speedup(name, batch, stock, at_least=target)
        report.figure(f"{name}: offline time", offline, "s")
        report.payoff(name, offline, batch, stock)
