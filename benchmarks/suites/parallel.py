"""Two ranks, and two threads, beside one of each."""

import os
import statistics

from benchmarks import ours
from benchmarks.launch import measured_by, mpiexec
from benchmarks.report import Report
from benchmarks.scale import QUICK, Scale
from benchmarks.timing import Run


def run(report: Report, scale: Scale) -> None:
    """Measure the ball by default and a plane with `rtol`, in new processes for each layout."""
    if (os.cpu_count() or 1) < 2 or mpiexec() is None:
        report.skipped = "it needs two cores and mpiexec"
        return
    layouts = {"one rank": {}, "two ranks": {"ranks": 2}, "two threads": {"threads": 2}}
    # The layouts take turns, so that a slow minute on a shared machine does not fall on one alone.
    rounds = [
        {
            name: measured_by("benchmarks.scaling", quick=scale == QUICK, **layout)
            for name, layout in layouts.items()
        }
        for _ in range(1 if scale == QUICK else 3)
    ]
    medians = {}
    for name in layouts:
        times = {key: [t for each in rounds for t in each[name][key]] for key in rounds[0][name]}
        medians[name] = {stage: statistics.median(taken) for stage, taken in times.items()}
        details = {"offline_times": times["offline"]}
        report.record("iid", Run(ours.NAME, name, times["batch"], details=details))
        report.record("Darcy", Run(ours.NAME, f"{name}, rtol=1e-8", times["direct batch"]))
        report.figure(f"{name}: offline time", medians[name]["offline"], "s")
    for name in ("two ranks", "two threads"):
        for stage, target in (("offline", None), ("batch", 1.6), ("direct batch", 1.6)):
            speedup = medians["one rank"][stage] / medians[name][stage]
            report.figure(f"{name}, {stage}: speed-up over one", speedup, "x", at_least=target)
