"""The mean of an output over a lognormal field, to 0.5% with 95% confidence, from end to end.

Our time holds the modes, the offline stage, a pilot run that chooses the number of samples, and the
run itself. Plain Monte Carlo is given the modes, and draws its fields from them in blocks. Its
tuned solver may err by a further 0.5% in each output, free of charge.

Plain Monte Carlo takes many minutes to reach the interval. It is stopped after a minute, and its
time is scaled to the samples that it needs, unless RFEM_BENCH_WHOLE is set.
"""

import math
import os
import time
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.matching import matched
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.sample import solved_sample
from benchmarks.scale import Scale
from benchmarks.suites.prior import lognormal
from benchmarks.timing import Run

_QUANTILE = 1.96
_PILOT = 3200  # the fewest samples at which the default corrects one in a hundred
_MARGIN = 1.15  # the pilot's variance is itself an estimate
_PLAIN_SECONDS = 60.0
_BLOCK = 32  # fields that plain Monte Carlo draws at a time


def run(report: Report, scale: Scale) -> None:
    """Estimate the mean of the solution's integral, by `monte_carlo` and by plain Monte Carlo."""
    _estimate(ball_problem(ours.WARM_UP_SIZE), 0.1, max_error=None)
    case = ball_problem(scale.size)
    start = time.perf_counter()
    prior, result = _estimate(case, scale.half_width)
    elapsed = time.perf_counter() - start
    mean = result.outputs.mean[0]
    half_width = np.ptp(result.outputs.mean_interval) / (2 * mean)
    report.record("lognormal", Run(ours.NAME, "monte_carlo", [elapsed / result.samples]))
    report.figure("half-width of the 95% interval", half_width, "%", at_most=scale.half_width)
    report.figure("monte_carlo: samples", result.samples)
    report.figure("monte_carlo: time, all included", elapsed, "s")

    width = max(half_width, scale.half_width) * mean
    needed = math.ceil(_QUANTILE**2 * result.outputs.variance[0] / width**2)
    values, seconds = _plain(report, case, prior, needed, scale)
    plain = seconds * needed / len(values)
    gap = abs(values.mean() - mean) / (values.std() / len(values) ** 0.5)
    report.figure("plain Monte Carlo: samples needed", needed)
    report.figure("plain Monte Carlo: samples run", len(values))
    scaled = "" if len(values) == needed else ", scaled to those needed"
    report.figure(f"plain Monte Carlo: time{scaled}", plain, "s")
    report.figure("gap between the two means, in its standard errors", gap)
    report.figure("speed-up over plain Monte Carlo", plain / elapsed, "x", at_least=20)


def _estimate(case: Case, half_width: float, **options: None) -> tuple[rfem.RandomField, Any]:
    prior = lognormal(case)
    integral = ufl.TestFunction(case.space) * ufl.dx
    problem, _ = ours.build(case, outputs=[integral], prior=prior, **options)
    pilot = rfem.monte_carlo(problem, prior, _PILOT, seed=0, solutions=False)
    reached = np.ptp(pilot.outputs.mean_interval) / (2 * pilot.outputs.mean[0])
    if reached <= half_width:
        return prior, pilot
    samples = math.ceil(_MARGIN * _PILOT * (reached / half_width) ** 2)
    return prior, rfem.monte_carlo(problem, prior, samples, seed=1, solutions=False)


def _plain(
    report: Report, case: Case, prior: rfem.RandomField, needed: int, scale: Scale
) -> tuple[np.ndarray, float]:
    """Return the outputs that plain Monte Carlo got through, and its time."""
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(case.space) * ufl.dx)).array
    sample = solved_sample(case, prior.sample(scale.sample, ours.SAMPLE_SEED))
    peer = Tuned(case)
    tuned = matched(
        peer, sample.observed(scipy.sparse.csr_matrix(weights)), scale.half_width, scale.budget
    )
    report.record("lognormal", tuned)
    peer.use(peer.preconditioners[tuned.setting])
    limit = math.inf if os.environ.get("RFEM_BENCH_WHOLE") else _PLAIN_SECONDS
    rng = np.random.default_rng(ours.POOL_SEED)
    values: list[float] = []
    start = time.perf_counter()
    while len(values) < needed and time.perf_counter() - start < limit:
        fields = prior.sample(min(_BLOCK, needed - len(values)), rng)
        values += [weights @ peer.solve(field, tuned.details["tolerance"]) for field in fields]
    return np.array(values), time.perf_counter() - start
