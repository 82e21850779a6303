"""Real data of high contrast, where the sketch alone fails."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import ours
from benchmarks.matching import fastest
from benchmarks.peers.stock import Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.sample import solved_sample
from benchmarks.scale import Scale
from benchmarks.spe10 import spe10_problem

# Each `rtol`, and the speed-up over stock that it should reach. Without one, `max_error` holds.
_TARGETS = {None: None, 1e-4: 15, 1e-9: 10}
_MAX_ERROR = 0.1


def run(report: Report, scale: Scale) -> None:
    """Measure batches, by default and with `rtol`, beside each peer's fastest solver."""
    folder = os.environ.get("RFEM_TEST_DATA")
    if not folder or not (path := Path(folder) / "spe10_layers.npz").exists():
        report.skipped = "set RFEM_TEST_DATA to a folder that holds spe10_layers.npz"
        return
    permeability = np.load(path)["kx"][:, :: scale.stride, :: scale.stride]
    for name in ("hard", "milder"):
        hard = name == "hard"
        case, layers = spe10_problem(permeability, hard)
        sample = solved_sample(case, layers)
        peers = Stock(case), Tuned(case)
        for rtol, target in _TARGETS.items():
            setting = f"rtol={rtol:g}" if rtol else "default"
            problem = ours.build(case, rtol=rtol)[0]
            batches = _mirrored(permeability, hard)
            (batch,) = ours.batch_runs({setting: (problem, None)}, sample, batches, 2 * len(layers))
            stock, tuned = (fastest(peer, sample, batch.error, scale.budget) for peer in peers)
            report.record(f"spe10 {name}", batch, stock, tuned)
            label = f"{name}, {setting}"
            report.speedup(label, batch, stock, at_least=target)
            report.speedup(label, batch, tuned, at_least=6 if rtol else None)
            report.promise(label, batch, rtol or _MAX_ERROR)
            report.payoff(label, ours.build(case, rtol=rtol)[1], batch, stock)


def _mirrored(permeability: np.ndarray, hard: bool) -> Iterator[np.ndarray]:
    """Yield batches that are new to the problem: the layers mirrored, and moved along y."""
    rows = permeability.shape[1]
    for step_x, step_y in itertools.product((1, -1), repeat=2):
        mirrored = permeability[:, ::step_y, ::step_x]
        moved = [np.roll(mirrored, shift * rows // 3, axis=1) for shift in (1, 2)]
        yield spe10_problem(np.concatenate(moved), hard)[1]
