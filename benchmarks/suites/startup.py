"""A small script from start to end, with empty caches and with full ones."""

import compileall
import os
import statistics
import tempfile
from pathlib import Path

import rfem_dolfinx
from benchmarks.launch import launch
from benchmarks.report import Report
from benchmarks.scale import QUICK, Scale
from benchmarks.timing import seconds

_TARGETS = {"first run": 5, "later runs": 2}


def run(report: Report, scale: Scale) -> None:
    """Time each script in new processes. A first run has no compiled form and no kernel."""
    # As pip does, and has done for DOLFINx. The environment may forbid Python to keep bytecode.
    compileall.compile_dir(Path(rfem_dolfinx.__file__).parent, quiet=2)
    times = {(kind, script): list[float]() for kind in _TARGETS for script in ("ours", "stock")}
    for _ in range(1 if scale is QUICK else 3):
        for script in ("ours", "stock"):
            with tempfile.TemporaryDirectory() as folder:
                os.environ.update(XDG_CACHE_HOME=folder, NUMBA_CACHE_DIR=folder)
                for kind in ("first run", "later runs", "later runs"):
                    taken = seconds(launch, "benchmarks.small_script", script, check=True)
                    times[kind, script].append(taken)
    for kind, target in _TARGETS.items():
        ours, stock = (statistics.median(times[kind, script]) for script in ("ours", "stock"))
        report.figure(f"{kind}: time", ours, "s")
        report.figure(f"{kind}: time over LinearProblem's", ours / stock, "x", at_most=target)
