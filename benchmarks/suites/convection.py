"""The paper's ball with a uniform stream through it, which is not symmetric."""

import statistics
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import FAMILIES
from benchmarks.matching import USUAL_ERROR
from benchmarks.peers.krylov import new_prefix, require_convergence
from benchmarks.report import Report
from benchmarks.sample import Sample, solved_sample
from benchmarks.scale import Scale
from benchmarks.timing import Run, time_each

# The Péclet number on the radius, where the field is 1.
_SPEED = 10.0
_EXACT = {"ksp_type": "gmres", "pc_type": "ilu"}
# Stock takes the first of these tolerances that is enough, on so many fields.
_TOLERANCES, _TRIAL = np.logspace(-1, -4, 7), 4


def run(report: Report, scale: Scale) -> None:
    """Measure a default batch of two families, and a tight one, beside stock."""
    ours.warm_up(_with_stream(ball_problem(ours.WARM_UP_SIZE)))
    case = _with_stream(ball_problem(scale.size))
    for name in ("iid", "smooth"):
        family, exact = FAMILIES[name], _Stock(case, _EXACT)
        fields = family(case.midpoints, scale.sample // 2, ours.SAMPLE_SEED)
        sample = solved_sample(case, fields, partial(exact.solve, tolerance=1e-12))
        problem, offline = ours.build(case)
        batches = ours.new_batches(case, family, scale.batch, scale.repeats)
        (batch,) = ours.batch_runs({"default": (problem, None)}, sample, batches, scale.batch)
        batch, stock = batch.as_stream(), _fastest(case, sample.first(_TRIAL))
        report.record(name, batch, stock)
        report.figure(f"{name}: error", batch.error, "%", at_most=0.03)
        report.speedup(name, batch, stock, at_least=200)
        report.figure(f"{name}: offline time", offline, "s")
    batches = ours.new_batches(case, family, _TRIAL, 2)
    (tight,) = ours.batch_runs(
        {"rtol=1e-8": (problem, 1e-8)}, sample.first(_TRIAL), batches, _TRIAL
    )
    report.record("smooth", tight)
    report.speedup("smooth, rtol=1e-8, beside stock at 2%", tight, stock, at_least=1)


class _Stock:
    """One `LinearProblem`, reused."""

    def __init__(self, case: Case, options: dict[str, str]) -> None:
        self._field = case.coefficient.copy()
        a = ufl.replace(case.a, {case.coefficient: self._field})
        self._problem = LinearProblem(
            a, case.L, bcs=case.bcs, petsc_options_prefix=new_prefix(), petsc_options=options
        )

    def solve(self, field: np.ndarray, tolerance: float) -> np.ndarray:
        self._field.x.array[:] = field
        self._problem.solver.setTolerances(rtol=tolerance)
        row = self._problem.solve().x.array
        require_convergence(self._problem.solver)
        return row


def _with_stream(case: Case) -> Case:
    v, u = case.a.arguments()
    stream = fem.Constant(case.mesh, np.array([_SPEED, 0.0, 0.0]))
    return replace(case, a=case.a + ufl.dot(stream, ufl.grad(u)) * v * ufl.dx)


def _fastest(case: Case, sample: Sample) -> Run:
    """Return the fastest of four solvers, each at the loosest tolerance that is enough."""
    runs = []
    for method, preconditioner in product(("bcgs", "gmres"), ("ilu", "jacobi")):
        stock = _Stock(case, {"ksp_type": method, "pc_type": preconditioner})
        for tolerance in _TOLERANCES:
            solve = partial(stock.solve, tolerance=tolerance)
            try:
                error = statistics.mean(sample.errors(map(solve, sample.fields)))
            except RuntimeError:  # BiCGStab may break down.
                break
            if error <= USUAL_ERROR:
                times = time_each(solve, sample.fields, 0.0, _TRIAL)
                runs.append(Run("stock", f"{method}, {preconditioner}", times, error))
                break
    return min(runs, key=lambda each: each.seconds)
