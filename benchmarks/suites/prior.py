"""Queries in the coordinates of a random field, on the ball."""

import gc
import time
from collections import Counter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_matrix

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import smooth
from benchmarks.matching import USUAL_ERROR, matched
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
    case = ball_problem(scale.large_size)
    problem = _build(report, "large ball", case, lognormal(case), _integral(case))
    large = _time_outputs(problem, 16 * scale.batch, scale, None)
    report.record("large ball", large)
    ratio = large.seconds / small.seconds
    report.figure("large ball: time over the ball's", ratio, "x", at_most=1.5)


def _integral(case: Case) -> ufl.Form:
    return ufl.TestFunction(case.space) * ufl.dx


def _build(
    report: Report, name: str, case: Case, prior: rfem.RandomField, output: Any
) -> rfem.SketchedProblem:
    problem, offline = ours.build(case, outputs=[output], prior=prior)
    report.figure(f"{name}: offline time", offline, "s")
    return problem


def _time_outputs(
    problem: rfem.SketchedProblem, count: int, scale: Scale, errors: np.ndarray | None
) -> Run:
    batches = np.random.default_rng(ours.POOL_SEED).normal(size=(1 + scale.repeats, count, MODES))
    with ours.counting(problem, counts := Counter()):
        (times,) = ours.time_batches([lambda xi: problem.output(xi=xi)], batches)
    return ours.run("outputs from xi", times, errors, counts).as_stream()


def _ball(report: Report, scale: Scale) -> Run:
    """Measure one integral, and then 100 points, of which some read a hundredth of the peak."""
    case, start = ball_problem(scale.size), time.perf_counter()
    prior = lognormal(case)
    report.figure("time for the modes", time.perf_counter() - start, "s")
    xi = np.random.default_rng(ours.SAMPLE_SEED).normal(size=(scale.sample, MODES))
    sample, batches = solved_sample(case, prior.expand(xi)), []
    weights = csr_matrix(fem.assemble_vector(fem.form(_integral(case))).array)
    for name, output, evaluation, count in (
        ("integral", _integral(case), weights, 16 * scale.batch),
        ("100 points", rfem.PointValues(_POINTS), point_evaluation(case, _POINTS), scale.batch),
    ):
        problem, exact = _build(report, name, case, prior, output), sample.exact @ evaluation.T
        gaps = problem.output(xi=xi) - exact
        errors = np.linalg.norm(gaps, axis=1) / np.linalg.norm(exact, axis=1)
        report.figure(f"{name}: mean error", errors.mean(), "%", at_most=0.03)
        report.figure(f"{name}: worst output", np.abs(gaps / exact).max(), "%", at_most=0.1)
        batches.append(_time_outputs(problem, count, scale, errors))
        error = max(errors.mean(), USUAL_ERROR)
        stock = matched(Stock(case), sample.observed(evaluation), error, scale.budget)
        report.record(name, batches[-1], stock)
        report.speedup(
            f"{name} from xi", batches[-1], stock, at_least=2000 if name == "integral" else 150
        )
        if name == "integral":
            errors = sample.errors(problem.solve_many(xi=xi))
            report.figure("solutions: mean error", errors.mean(), "%", at_most=0.03)
    _whole_fields(report, case, Run(ours.NAME, "one field", time_each(prior.expand, xi, 1.0, 5)))
    return batches[0]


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
