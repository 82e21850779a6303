"""Real data of high contrast, where the sketch alone fails."""

import os
import statistics
import warnings
from pathlib import Path

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.case import Case
from benchmarks.peers.stock import DIRECT, Stock
from benchmarks.report import Report
from benchmarks.sample import solved_sample
from benchmarks.scale import Scale
from benchmarks.spe10 import spe10_problem
from benchmarks.suites.tolerance import check_promise
from benchmarks.timing import Run, seconds

_RTOL = 1e-4


def run(report: Report, scale: Scale) -> None:
    """Measure `rtol=1e-4` beside a direct solver, and the plain sketch, trained and not."""
    folder = os.environ.get("RFEM_TEST_DATA")
    if not folder or not (path := Path(folder) / "spe10_layers.npz").exists():
        report.skipped = "set RFEM_TEST_DATA to a folder that holds spe10_layers.npz"
        return
    permeability = np.load(path)["kx"][:, :: scale.stride, :: scale.stride]
    ours.warm_up(spe10_problem(permeability[:, ::4, ::4], hard=True)[0])
    for name in ("hard", "milder"):
        case, layers = spe10_problem(permeability, hard=name == "hard")
        problem, offline = ours.build(case)
        sample = solved_sample(case, layers)
        # There are no other layers, so every batch holds the same ones.
        settings, batches = {f"rtol={_RTOL:g}": (problem, _RTOL)}, [layers] * 4
        (batch,) = ours.batch_runs(settings, sample, batches, len(layers))
        stock = _fastest_direct(case, layers)
        report.record(f"spe10 {name}", batch, stock)
        label = f"{name}, {batch.setting}"
        report.speedup(label, batch, stock, at_least=1)
        check_promise(report, label, batch, _RTOL)
        report.payoff(label, offline, batch, stock)

        unseen = solved_sample(case, layers[1::2])
        trained = ours.build(case, training=layers[::2])[0]
        for label, plain in ((f"{name}, sketch", problem), (f"{name}, trained sketch", trained)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", rfem.AccuracyWarning)
                errors = unseen.errors(plain.solve_many(unseen.fields))
            warned = any(warning.category is rfem.AccuracyWarning for warning in caught)
            report.details[label] = {"errors": errors.tolist(), "warned": warned}
            report.figure(f"{label}: mean error", errors.mean(), "%")
            report.figure(f"{label}: worst error", errors.max(), "%")


def _fastest_direct(case: Case, fields: np.ndarray) -> Run:
    peer, tried = Stock(case), {}
    for name, options in DIRECT.items():
        peer.use(options)
        tried[name] = statistics.median(seconds(peer.solve, field) for field in fields[:7])
    best = min(tried, key=tried.__getitem__)
    peer.use(DIRECT[best])
    times = [seconds(peer.solve, field) for field in fields]
    return Run(peer.name, best, times, details={"tried": tried})
