"""Point outputs, gradients and saved problems, on the ball."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import iid, smooth
from benchmarks.launch import measured_by
from benchmarks.matching import matched
from benchmarks.peers.stock import Stock
from benchmarks.points import point_evaluation, points_in_ball
from benchmarks.report import Report
from benchmarks.scale import Scale
from benchmarks.timing import Run, seconds

_POINTS = 100


def run(report: Report, scale: Scale) -> None:
    """Measure outputs beside the stock peer, a gradient beside an output, and loading."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    points = points_in_ball(_POINTS)
    # The plain sketch. The suite `prior` shows what it costs to hold each point to `max_error`.
    problem, offline = ours.build(case, outputs=[rfem.PointValues(points)], max_error=None)
    report.figure("100 points: offline time", offline, "s")

    peer, evaluation = Stock(case), point_evaluation(case, points)
    for name, family in (("iid", iid), ("smooth", smooth)):
        # Both solvers' errors are those of the vector of outputs.
        sample = ours.error_sample(case, family, scale.sample).observed(evaluation)
        exact = sample.exact @ evaluation.T
        misfit = problem.output(sample.fields) - exact
        errors = np.linalg.norm(misfit, axis=1) / np.linalg.norm(exact, axis=1)
        batches = ours.new_batches(case, family, scale.batch, scale.repeats)
        batch = ours.run("max_error=None", *ours.time_batches([problem.output], batches), errors)
        stock = matched(peer, sample, batch.error, scale.budget)
        report.record(name, batch, stock)
        report.figure(f"{name}, 100 points: error", batch.error, "%")
        report.speedup(f"{name}, 100 points", batch, stock, at_least=500)
        report.payoff(f"{name}, 100 points", offline, batch, stock)

    # The two calls take turns, each on fields of its own, so that neither warms the cache.
    fields = smooth(case.midpoints, 64, ours.SINGLE_SEED)
    weights = np.random.default_rng(0).normal(size=_POINTS)
    times = [
        (seconds(problem.output, one), seconds(problem.gradient, other, weights=weights))
        for one, other in zip(fields[::2], fields[1::2])
    ]
    outputs, gradients = np.transpose(times[1:]).tolist()
    output, gradient = Run(ours.NAME, "one output", outputs), Run(ours.NAME, "gradient", gradients)
    report.record("smooth", output, gradient)
    report.figure(
        "gradient: time over one output", gradient.seconds / output.seconds, "x", at_most=4
    )
    _saved_problem(report, case, scale)


def _saved_problem(report: Report, case: Case, scale: Scale) -> None:
    problem, offline = ours.build(case)
    arguments = {"coefficient": case.coefficient, "bcs": case.bcs}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ball.rfem"
        problem.save(path)
        report.figure("saved problem: size", path.stat().st_size / 1e6, "MB")
        load = rfem.SketchedProblem.load
        loads = [seconds(load, path, case.a, case.L, **arguments) for _ in range(4)][1:]
        script = "benchmarks.second_run", str(path), str(scale.size)
        reruns = [measured_by(*script) for _ in range(4)][1:]
    report.details |= {"offline_seconds": offline, "load_times": loads, "second_runs": reruns}
    report.figure("load: time", statistics.median(loads), "s")
    speedup = offline / statistics.median(loads)
    report.figure("load: speed-up over the offline stage", speedup, "x", at_least=5)
    total = statistics.median(sum(stages.values()) for stages in reruns)
    report.figure("second run: import to first solution", total, "s", at_most=3)
