"""Run one suite in this process: `python -m benchmarks.suites SUITE [--quick]`."""

import importlib
import sys

from benchmarks.report import Report, results_folder
from benchmarks.scale import FULL, QUICK

report, quick = Report(sys.argv[1]), "--quick" in sys.argv
importlib.import_module(f"benchmarks.suites.{report.suite}").run(report, QUICK if quick else FULL)
report.write(results_folder(quick))
print(report)
