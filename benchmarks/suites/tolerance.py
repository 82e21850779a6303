"""Solving to a tolerance on the ball."""

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import FAMILIES, Family, inclusions, smooth
from benchmarks.forms import elasticity_problem
from benchmarks.matching import matched
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.scale import Scale

_SPEED_TARGETS = {1e-2: 6, 1e-4: 5}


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
    _energy(report, "inclusions", case, inclusions, scale)
    _energy(report, "elasticity", elasticity_problem(scale.elastic_size), smooth, scale)


def _energy(report: Report, name: str, case: Case, family: Family, scale: Scale) -> None:
    """Judge ``norm="energy"`` by the energy that DOLFINx assembles."""
    problem, u = ours.build(case, norm="energy")[0], fem.Function(case.space)
    sample = ours.error_sample(case, family, scale.sample // 4)
    energy = fem.form(ufl.replace(case.a, dict.fromkeys(case.a.arguments(), u)))

    def norm(field: np.ndarray, row: np.ndarray) -> float:
        case.coefficient.x.array[:], u.x.array[:] = field, row
        return float(np.sqrt(fem.assemble_scalar(energy)))

    for setting, rtol, limit in ("default", None, 0.1), ("rtol=0.01", 1e-2, 1e-2):
        rows = problem.solve_many(sample.fields, rtol=rtol)
        triples = zip(sample.fields, rows, sample.exact)
        worst = max(norm(field, row - exact) / norm(field, exact) for field, row, exact in triples)
        label = f"{name}, energy norm, {setting}: worst error over the limit"
        report.figure(label, worst / limit, "x", at_most=1)
