"""The plain sketch's error on each kind of field, and whether the estimates notice it."""

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import iid, inclusions, smooth
from benchmarks.report import Report
from benchmarks.sample import Sample, solved_sample
from benchmarks.scale import Scale

# Each family, and the powers to which its fields are raised: a power scales the log-contrast.
_POWERS = ((iid, (1,)), (smooth, (0.5, 1, 2)), (inclusions, (1, 2, 4)))
_TOLERANCES = (1e-1, 1e-2, 1e-4, 1e-8)


def run(report: Report, scale: Scale) -> None:
    """Measure errors alone."""
    case = ball_problem(scale.size)
    problem = ours.build(case, max_error=None)[0]
    for family, powers in _POWERS:
        fields = family(case.midpoints, scale.sample, ours.SAMPLE_SEED)
        for power in powers:
            chosen = fields if power == 1 else fields[: scale.sample // 2] ** power
            _measure(report, f"{family.__name__}**{power:g}", problem, solved_sample(case, chosen))


def _measure(report: Report, label: str, problem: rfem.SketchedProblem, sample: Sample) -> None:
    errors = sample.errors(problem.solve_many(sample.fields))
    ratios = np.array([problem.estimate_error(field) for field in sample.fields]) / errors
    worst = max(
        sample.errors(problem.solve_many(sample.fields, rtol=rtol)).max() / rtol
        for rtol in _TOLERANCES
    )
    report.figure(f"{label}: mean error", errors.mean(), "%")
    report.figure(f"{label}: worst error", errors.max(), "%")
    report.figure(
        f"{label}: estimate's worst factor", np.maximum(ratios, 1 / ratios).max(), "x", at_most=2
    )
    report.figure(f"{label}: worst error over rtol", worst, "x", at_most=1)
