"""Whole scripts beside their twins. The time inside the problem counts, construction included."""

import statistics
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.peers.stock import DIRECT
from benchmarks.peers.twin import Twin
from benchmarks.report import Report
from benchmarks.scale import QUICK, Scale
from benchmarks.timing import Run, Timed, seconds
from benchmarks.workloads import WORKLOADS, differences

_RTOL = 1e-6
_SETTINGS = {"default": {}, f"rtol={_RTOL:g}": {"rtol": _RTOL}}
# Every script should be at least as fast as its twin, and these this many times faster.
_SPEED_TARGETS = {"Darcy": 3}
# An optimiser may take another path on a difference in the last place, so `rtol` does not bound
# its end. These do, at any setting.
_END_TARGETS = {
    "SIMP, 60 by 20": 1e-3,
    "SIMP, 200 by 60": 0.05,
    "SIMP by solve, 160 by 64": 0.05,
    "inversion": 0.05,
}


def run(report: Report, scale: Scale) -> None:
    """Run each script once as its twin, by default and with `rtol`, after a short warm-up."""
    for name, workload in WORKLOADS.items():
        n, count = workload.quick if scale == QUICK else workload.full
        solver = fastest_solver(partial(workload.run, n=n, count=2, seed=1))
        twin = Timed(partial(Twin, petsc_options=DIRECT[solver]))
        exact = workload.run(twin, n, count, 0)
        stock = Run("stock", solver, [twin.seconds / count])
        report.record(name, stock)
        for setting, options in _SETTINGS.items():
            make = partial(rfem.SketchedProblem, **options)
            workload.run(make, n, min(count, 16), 1)
            timed = Timed(make)
            found = differences(workload.run(timed, n, count, 0), exact)
            errors = max(found.values(), key=max)
            mine = ours.run(setting, [timed.seconds / count], errors, Counter(timed.problem.counts))
            report.record(name, mine)
            label = f"{name}, {setting}"
            if name in _SPEED_TARGETS:
                report.speedup(label, mine, stock, at_least=_SPEED_TARGETS[name])
            else:
                ratio = stock.seconds / mine.seconds
                report.figure(f"{label}: speed-up over stock", ratio, "x", at_least=1)
            limit = _END_TARGETS.get(name, options.get("rtol"))
            report.figure(f"{label}: worst difference", errors.max(), "%", at_most=limit)


def fastest_solver(script: Callable[[Any], Any]) -> str:
    """Return the name of the direct solver that is fastest on the problem that a script makes."""
    made = Timed(Twin)
    script(made)
    tried = {}
    for name, options in DIRECT.items():
        twin = made.remake(Twin, petsc_options=options)
        tried[name] = statistics.median([seconds(twin.factorise_and_solve) for _ in range(4)][1:])
    return min(tried, key=tried.__getitem__)
