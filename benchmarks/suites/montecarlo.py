"""The mean of an output over smooth fields, to 0.5% with 95% confidence.

Drawing a smooth field costs more than solving for it, and is left out of both sides: samples come
from a pool that is drawn beforehand. The pool's accurate solutions then give the true mean and
variance. Plain Monte Carlo is not run. Its cost is the tuned peer's measured time per solve, times
the samples that this variance needs for the interval that we reached. The peer may err by a further
0.5% in each output, free of charge.
"""

import math
import time

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import smooth
from benchmarks.matching import matched
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.sample import solved_sample
from benchmarks.scale import Scale
from benchmarks.timing import Run

_QUANTILE = 1.96
_PILOT = 3200  # the fewest samples at which the default corrects one in a hundred
_MARGIN = 1.15  # the pilot's variance is itself an estimate


def run(report: Report, scale: Scale) -> None:
    """Run `monte_carlo` on the integral of the solution, and cost plain Monte Carlo."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    integral = ufl.TestFunction(case.space) * ufl.dx
    problem, offline = ours.build(case, outputs=[integral])
    pool = solved_sample(case, smooth(case.midpoints, scale.batch, ours.POOL_SEED))
    weights = fem.assemble_vector(fem.form(integral)).array
    values = pool.exact @ weights

    def estimate(samples: int, seed: int) -> tuple[float, float]:
        def draw(rng: np.random.Generator) -> np.ndarray:
            return pool.fields[rng.integers(len(pool.fields))]

        outputs = rfem.monte_carlo(problem, draw, samples, seed=seed).outputs
        return outputs.mean[0], np.ptp(outputs.mean_interval) / (2 * outputs.mean[0])

    # The pilot is the warm-up too. Neither side is charged for learning its variance.
    samples = math.ceil(_MARGIN * _PILOT * (estimate(_PILOT, seed=0)[1] / scale.half_width) ** 2)
    start = time.perf_counter()
    mean, half_width = estimate(samples, seed=1)
    elapsed = time.perf_counter() - start

    sample = ours.error_sample(case, smooth, scale.sample)
    sample = sample.observed(scipy.sparse.csr_matrix(weights))
    tuned = matched(Tuned(case), sample, scale.half_width, scale.budget)
    plain_samples = math.ceil((_QUANTILE * values.std() / (half_width * values.mean())) ** 2)
    plain = plain_samples * tuned.seconds
    report.record("smooth", Run(ours.NAME, "monte_carlo", [elapsed / samples]), tuned)
    report.figure("half-width of the 95% interval", half_width, "%", at_most=scale.half_width)
    report.figure("true error of the mean", abs(mean / values.mean() - 1), "%")
    report.figure("monte_carlo: samples", samples)
    report.figure("monte_carlo: time", elapsed, "s")
    report.figure("plain Monte Carlo: samples needed", plain_samples)
    report.figure("plain Monte Carlo: samples times the tuned solve", plain, "s")
    report.figure("speed-up over plain Monte Carlo", plain / elapsed, "x", at_least=10)
    report.figure("the same, with the offline stage", plain / (elapsed + offline), "x")
