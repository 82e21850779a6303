"""Queries in the coordinates of a random field, on the ball."""

import gc
import time

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import smooth
from benchmarks.matching import matched
from benchmarks.peers.stock import Stock
from benchmarks.points import point_evaluation, points_in_ball
from benchmarks.report import Report
from benchmarks.sample import solved_sample
from benchmarks.scale import QUICK, Scale
from benchmarks.timing import Run, time_each

MODES = 150
LENGTH = 0.4
DEVIATION = 0.8
_POINTS = points_in_ball(100)
_ROUGH_LENGTH = 0.15
_SMOOTH_LENGTH = 0.5


def lognormal(case: Case) -> rfem.RandomField:
    """Return the distribution of this suite and of the Monte Carlo one."""
    space = case.coefficient.function_space
    return rfem.RandomField(space, length=LENGTH, std=DEVIATION, modes=MODES, log=True)


def run(report: Report, scale: Scale) -> None:
    """Measure errors and speed from `xi`, then rough fields, then ten times the cells."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    small = _ball(report, scale)
    gc.collect()
    _rough(report, scale)
    gc.collect()
    problem, _ = _build(report, "large ball", ball_problem(scale.large_size))
    large = Run(ours.NAME, "outputs from xi", _time_outputs(report, "large ball", problem, scale))
    report.record("large ball", large)
    ratio = large.seconds / small.seconds
    report.figure("large ball: time over the ball's", ratio, "x", at_most=1.5)


def _build(report: Report, name: str, case: Case) -> tuple[rfem.SketchedProblem, rfem.RandomField]:
    start = time.perf_counter()
    prior = lognormal(case)
    report.figure(f"{name}: time for the modes", time.perf_counter() - start, "s")
    problem, offline = ours.build(case, outputs=[rfem.PointValues(_POINTS)], prior=prior)
    report.figure(f"{name}: offline time", offline, "s")
    return problem, prior


def _time_outputs(
    report: Report, name: str, problem: rfem.SketchedProblem, scale: Scale
) -> list[float]:
    rng = np.random.default_rng(ours.POOL_SEED)
    batches = rng.normal(size=(1 + scale.repeats, 16 * scale.batch, MODES))
    before = dict(problem.counts)
    (times,) = ours.time_batches([lambda xi: problem.output(xi=xi)], batches)
    for route, count in problem.counts.items():
        share = (count - before[route]) / batches[..., 0].size
        report.figure(f"{name}: queries {route}", share, "%")
    return times


def _ball(report: Report, scale: Scale) -> Run:
    case = ball_problem(scale.size)
    problem, prior = _build(report, "ball", case)
    xi = np.random.default_rng(ours.SAMPLE_SEED).normal(size=(scale.sample, MODES))
    sample = solved_sample(case, prior.expand(xi))
    evaluation = point_evaluation(case, _POINTS)
    exact = sample.exact @ evaluation.T
    errors = {
        "solutions": sample.errors(problem.solve_many(xi=xi)),
        "outputs": np.linalg.norm(problem.output(xi=xi) - exact, axis=1)
        / np.linalg.norm(exact, axis=1),
    }
    for name, each in errors.items():
        report.figure(f"{name}: mean error", each.mean(), "%", at_most=0.03)
        report.figure(f"{name}: worst error", each.max(), "%")
    times = _time_outputs(report, "ball", problem, scale)
    batch = ours.run("outputs from xi", times, errors["outputs"])
    stock = matched(Stock(case), sample.observed(evaluation), batch.error, scale.budget)
    report.record("ball", batch, stock)
    report.speedup("outputs from xi", batch, stock, at_least=2000)
    _whole_fields(report, case, Run(ours.NAME, "one field", time_each(prior.expand, xi, 1.0, 5)))
    return batch


def _whole_fields(report: Report, case: Case, expansion: Run) -> None:
    try:
        import gstools
    except ImportError:
        report.details["GSTools"] = "not installed: it is in the extra `bench`"
        return
    # Its default of 1000 Fourier modes would be slower, so it is given as many as we have.
    model = gstools.Gaussian(dim=3, var=DEVIATION**2, len_scale=LENGTH * np.sqrt(np.pi / 2))
    generator = gstools.SRF(model, mode_no=MODES)
    generator.set_pos(case.midpoints.T)
    times = time_each(lambda seed: np.exp(generator(seed=seed)), range(4), np.inf, least=1)
    peer = Run("GSTools", f"{MODES} modes", times[1:])
    report.record("ball", expansion, peer)
    report.speedup("a whole field", expansion, peer, at_least=20)


def _rough(report: Report, scale: Scale) -> None:
    """The fields are the family's own, and so have detail that the prior's modes lack."""
    case = ball_problem(scale.size)
    modes = 200 if scale is QUICK else 1000
    prior = rfem.RandomField(
        case.coefficient.function_space, length=_ROUGH_LENGTH, modes=modes, log=True
    )
    problem, offline = ours.build(case, prior=prior, max_error=None)
    stretched = case.midpoints * _SMOOTH_LENGTH / _ROUGH_LENGTH
    sample = solved_sample(case, smooth(stretched, scale.sample, ours.SAMPLE_SEED))
    errors = sample.errors(problem.solve_many(sample.fields))
    report.figure(f"rough: variance in {modes} modes", prior.variance_kept, "%")
    report.figure("rough: offline time", offline, "s")
    report.figure("rough: mean error of the plain sketch", errors.mean(), "%", at_most=0.07)
    report.figure("rough: worst error", errors.max(), "%")
