"""Tight tolerances in the plane, where the direct route answers."""

import statistics
import tracemalloc
from collections import Counter

import numpy as np
import ufl

from benchmarks import ours
from benchmarks.case import Case
from benchmarks.fields import Family, gaussian, smooth, two_valued
from benchmarks.matching import fastest
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.scale import FULL, Scale
from benchmarks.timing import Run, seconds
from benchmarks.workloads.darcy import darcy_problem
from benchmarks.workloads.subsurface import subsurface_problem

# At ten times the unknowns, nested dissection takes 10^1.5 times the work, and a factor of
# n log n entries. Fewer of those fit the cache, but that is not allowed for.
_TIME_GROWTH = 10**1.5
_MEMORY_GROWTH = 10 * np.log(65_000) / np.log(6_500)


def run(report: Report, scale: Scale) -> None:
    """Measure batches, single calls and construction, and how they grow with the mesh."""

    def side(cells: int) -> int:
        return cells * scale.darcy // FULL.darcy

    count = scale.batch
    for name, case, family, rtol, fields, target in (
        ("32 by 32", darcy_problem(side(32)), smooth, 1e-8, 4 * count, 15),
        ("Darcy", darcy_problem(side(256)), two_valued, 1e-6, count // 4, 10),
        ("P2, exp(m)", subsurface_problem(side(40)), gaussian, 1e-9, count, 10),
    ):
        problem = ours.build(case, rtol=rtol)[0]
        sample = ours.error_sample(case, family, scale.sample // 2)
        batches = ours.new_batches(case, family, fields, scale.repeats)
        (batch,) = ours.batch_runs({f"rtol={rtol:g}": (problem, None)}, sample, batches, fields)
        stock = fastest(Stock(case), sample, batch.error, scale.budget)
        report.record(name, batch, stock)
        report.speedup(name, batch, stock, at_least=target)
        if family is not gaussian:  # The tuned peer's stored map is linear in the field.
            tuned = fastest(Tuned(case), sample, batch.error, scale.budget)
            report.record(name, tuned)
            report.speedup(name, batch, tuned, at_least=6)
        report.promise(name, batch, rtol)
    _single_calls(report, darcy_problem(side(48)), scale)

    small, large = (_cost(darcy_problem(side(n)), two_valued, scale) for n in (81, 256))
    report.figure("ten times the unknowns: time", large[0] / small[0], "x", at_most=_TIME_GROWTH)
    growth = large[1] / small[1]
    report.figure("ten times the unknowns: memory", growth, "x", at_most=_MEMORY_GROWTH)


def _single_calls(report: Report, case: Case, scale: Scale) -> None:
    options = {"rtol": 1e-8, "outputs": [ufl.TestFunction(case.space) * ufl.dx]}
    problem = ours.build(case, **options)[0]
    weights = np.ones(1)

    def differentiate(field: np.ndarray) -> None:
        problem.output(field)
        problem.gradient(field, weights=weights)

    fields = smooth(case.midpoints, 2 * scale.batch, ours.SINGLE_SEED)
    counts: Counter[str] = Counter()
    with ours.counting(problem, counts):
        solves = [seconds(problem.solve, field) for field in fields[::2]]
    gradients = [seconds(differentiate, field) for field in fields[1::2]]
    sample = ours.error_sample(case, smooth, scale.sample)
    errors = sample.errors(problem.solve(field).x.array for field in sample.fields)
    single = ours.run("one call, rtol=1e-8", solves[1:], errors, counts)
    both = Run(ours.NAME, "output and gradient", gradients[1:])
    stock, tuned = (
        fastest(kind(case), sample, single.error, scale.budget) for kind in (Stock, Tuned)
    )
    report.record("48 by 48", single, both, stock, tuned)
    report.speedup("48 by 48, one call", single, stock, at_least=3)
    report.speedup("48 by 48, one call", single, tuned, at_least=1.3)
    report.speedup("48 by 48, output and gradient against one solve", both, stock, at_least=2)
    report.speedup("48 by 48, output and gradient against one solve", both, tuned, at_least=0.8)
    # The first solve counts, since the factorisation's analysis may wait for it.
    starts = [seconds(lambda: ours.build(case, rtol=1e-8)[0].solve()) for _ in range(6)][1:]
    solves = statistics.median(starts) / stock.seconds
    report.figure("48 by 48: construction and first call", solves, "stock solves", at_most=50)


def _cost(case: Case, family: Family, scale: Scale) -> tuple[float, int]:
    """Return the seconds for each field, and the most bytes that Python and NumPy allocated."""
    first, *batches = ours.new_batches(case, family, 32, scale.repeats)
    tracemalloc.start()
    problem = ours.build(case, rtol=1e-9)[0]
    problem.solve_many(first)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return statistics.median(seconds(problem.solve_many, rows) / 32 for rows in batches), peak
