"""Measure speed, memory and error beside other solvers.

Each suite runs in a process of its own, on one thread. It prints its figures beside their
targets, and writes them with the raw times to benchmarks/results/. Meshes, accurate solutions
and the peers' convergence records are kept in benchmarks/.cache/, so the first run is the slowest.
"""

import argparse
import json
import sys
import time

from benchmarks.launch import launch
from benchmarks.report import results_folder
from benchmarks.suites import SUITES


def main() -> int:
    """Run the suites named on the command line. A missed target is not a failure; a crash is."""
    names = SUITES | {"chart": "draw error against time from the stored results"}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {name:12}{text}" for name, text in names.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: all but chart")
    parser.add_argument(
        "--quick", action="store_true", help="tiny meshes: checks only that it runs"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.suites if name not in names]:
        parser.error(f"no suite is named {unknown[0]}: choose from {', '.join(names)}")

    verdicts, failed = [], []
    for name in options.suites or SUITES:
        print(f"\n== {name}: {names[name]}\n", flush=True)
        start = time.perf_counter()
        result = results_folder(options.quick) / f"{name}.json"
        result.unlink(missing_ok=True)
        module = ["benchmarks.chart"] if name == "chart" else ["benchmarks.suites", name]
        if launch(*module, quick=options.quick).returncode:
            failed.append(name)
        elif name != "chart":
            verdicts += [figure["met"] for figure in json.loads(result.read_text())["figures"]]
            print(f"\n{name} took {time.perf_counter() - start:.0f} s", flush=True)
    if verdicts:
        note = " (the targets are for the full meshes, not for --quick)" if options.quick else ""
        print(f"\n{verdicts.count(True)} targets met, {verdicts.count(False)} missed{note}")
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
