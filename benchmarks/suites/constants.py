"""Outputs of problems whose coefficient is a few `Constant`s, with training values."""

import importlib.util
from collections import Counter
from types import ModuleType

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.peers.stock import DIRECT
from benchmarks.peers.twin import Twin
from benchmarks.report import Report
from benchmarks.scale import QUICK, Scale
from benchmarks.suites.workloads import fastest_solver
from benchmarks.timing import Run, seconds
from benchmarks.workloads import WORKLOADS, cookies, thermal_block

_GOAL = 1e-4
# pyMOR's greedy search stops at so many vectors, and its sizes are tried in steps of so many.
_MOST_VECTORS = 64
_STEP = 4


def run(report: Report, scale: Scale) -> None:
    """Measure a batch of outputs beside the stock peer, and beside pyMOR at the same error."""
    for name, script in (("thermal block", thermal_block), ("cookies", cookies)):
        n = WORKLOADS[name].quick[0] if scale == QUICK else WORKLOADS[name].full[0]
        _measure(report, name, script, n, scale)


def _measure(report: Report, name: str, script: ModuleType, n: int, scale: Scale) -> None:
    solver = fastest_solver(lambda Problem: Problem(**script.arguments(n)))
    twin = Twin(**script.arguments(n), petsc_options=DIRECT[solver])
    rows = script.draw(4 * scale.sample, ours.SAMPLE_SEED)
    exact = twin.output(rows)
    stock = Run("stock", solver, [seconds(twin.output, row) for row in rows[: scale.sample]])

    training = script.draw(scale.training, ours.TRAINING_SEED)
    # The problem is small, so the sketch is asked for by name.
    options = {"training": training, "basis": rfem.EnrichedBasis()}
    problem = rfem.SketchedProblem(**script.arguments(n), **options)
    batches = [script.draw(40 * scale.batch, 100 + repeat) for repeat in range(1 + scale.repeats)]
    counts: Counter[str] = Counter()
    with ours.counting(problem, counts):
        (times,) = ours.time_batches([problem.output], batches)
    batch = ours.run("training", times, np.abs(problem.output(rows) / exact - 1).ravel(), counts)
    offline = seconds(rfem.SketchedProblem, **script.arguments(n), **options)
    report.record(name, batch, stock)
    report.figure(f"{name}: worst error", max(batch.details["errors"]), "%", at_most=_GOAL)
    report.speedup(name, batch, stock, at_least=500)
    report.figure(f"{name}: offline time", offline, "s")
    report.payoff(name, offline, batch, stock)
    if importlib.util.find_spec("pymor") is None:
        return
    from benchmarks.peers.reduced_basis import ReducedBasis

    peer = ReducedBasis(script.arguments(n), training, 8 if scale == QUICK else _MOST_VECTORS)
    # If no size reaches our error the largest is timed, and the table shows its error.
    for size in [*range(_STEP, peer.size, _STEP), peer.size]:
        outputs = peer.outputs(size)
        errors = np.abs(outputs(rows) / exact - 1).ravel()
        if errors.mean() <= batch.error:
            break
    (times,) = ours.time_batches([outputs], [each[: scale.batch] for each in batches])
    pymor = Run("pyMOR", f"{size} vectors", times, errors.mean(), {"errors": errors.tolist()})
    report.record(name, pymor)
    report.figure(f"{name}: speed-up over pyMOR", pymor.seconds / batch.seconds, "x", at_least=1)
