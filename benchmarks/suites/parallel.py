"""Two ranks, and two threads, beside one of each."""

import os
import statistics

from benchmarks import ours
from benchmarks.launch import measured_by, mpiexec
from benchmarks.report import Report
from benchmarks.scale import QUICK, Scale
from benchmarks.timing import Run


def run(report: Report, scale: Scale) -> None:
    """Measure the offline stage and batches of iid fields, in new processes for each layout."""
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
        for _ in range(1 if scale == QUICK else 4)
    ]
    offline, batch = {}, {}
    for name in layouts:
        times = {key: [t for each in rounds for t in each[name][key]] for key in rounds[0][name]}
        offline[name] = statistics.median(times["offline"])
        batch[name] = statistics.median(times["batch"])
        details = {"offline_times": times["offline"]}
        report.record("iid", Run(ours.NAME, name, times["batch"], details=details))
        report.figure(f"{name}: offline time", offline[name], "s")
    for name, stage, times, target in (
        ("two ranks", "offline", offline, 1.4),
        ("two ranks", "batch", batch, 1.6),
        ("two threads", "offline", offline, None),
        ("two threads", "batch", batch, 1.5),
    ):
        speedup = times["one rank"] / times[name]
        report.figure(f"{name}, {stage}: speed-up over one", speedup, "x", at_least=target)
