"""The default path, with no training, beside pyMOR trained on each family."""

import importlib.util
import itertools
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import FAMILIES
from benchmarks.report import Report
from benchmarks.sample import Sample
from benchmarks.scale import Scale
from benchmarks.timing import Run

if TYPE_CHECKING:
    from benchmarks.peers.pod_deim import PodDeim

_MODES = (1, 4, 8, 16, 32, 64)
_POINTS = (1, 4, 16, 32, 64, 128, 160, 200)
# Among models whose error is this close to pyMOR's least, the fastest is the one to compare with.
_NEARLY = 1.1


def run(report: Report, scale: Scale) -> None:
    """Compare with pyMOR's fastest model that matches our error, or else nearly its own best."""
    if importlib.util.find_spec("pymor") is None:
        report.skipped = "pyMOR is not installed: it comes with the extra `bench`"
        return
    from benchmarks.peers.pod_deim import PodDeim

    case = ball_problem(scale.size)
    for name, family in FAMILIES.items():
        settings = {"default": (ours.build(case)[0], None)}
        sample = ours.error_sample(case, family, scale.sample)
        batches = ours.new_batches(case, family, scale.batch, 3)
        (batch,) = ours.batch_runs(settings, sample, batches, scale.batch)
        training = family(case.midpoints, scale.training, ours.TRAINING_SEED)
        peers = [PodDeim(case, training, centred) for centred in (True, False)]
        fields = next(ours.new_batches(case, family, scale.batch, 0))
        best, least = _best_model(peers, sample, batch.error, fields)
        report.record(name, batch, best)
        report.speedup(name, batch, best, at_least=10)
        report.figure(f"{name}: our error, against pyMOR's least", batch.error, "%", at_most=least)


def _best_model(
    peers: list["PodDeim"], sample: Sample, error: float, fields: np.ndarray
) -> tuple[Run, float]:
    """Return the fastest model that is accurate enough, timed on `fields`, and the least error."""
    out, models, errors = np.empty_like(sample.exact), {}, {}
    for peer in peers:
        for modes, points in itertools.product(_MODES, _POINTS):
            modes, points = map(min, (modes, points), peer.sizes)
            name = f"POD {modes}, {peer.variant} DEIM {points}"
            models[name] = solve = peer.solver(modes, points)
            errors[name] = float(sample.errors(solve(sample.fields, out)).mean())
    least = min(errors.values())
    goal = error if least <= error else _NEARLY * least
    enough = [name for name in errors if errors[name] <= goal]
    out = np.empty((len(fields), out.shape[1]))
    times = ours.time_batches([partial(models[name], out=out) for name in enough], [fields] * 4)
    details = {"errors_by_model": errors}
    runs = [Run("pyMOR", name, taken, errors[name], details) for name, taken in zip(enough, times)]
    return min(runs, key=lambda run: run.seconds), least
