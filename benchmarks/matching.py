"""Run an iterative peer at the loosest tolerance that is as accurate as a given error.

One solve per field records the residual and the true error at every iteration. That gives the
error at every tolerance, so the search is exact, and its records can be kept on disk.
"""

import statistics
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before PETSc)
from petsc4py import PETSc

import numpy as np

from benchmarks.cache import cached, digest
from benchmarks.peers.krylov import CG, Iterative
from benchmarks.sample import Sample
from benchmarks.timing import Run, time_each

# Records go to the first of these tolerances that is tight enough.
DEPTHS = (1e-3, 1e-6, 1e-11)
# A preconditioner this much slower than another, on the first fields, is not timed further.
_HOPELESS = 1.25


def matched(peer: Iterative, sample: Sample, error: float, budget: float = 1.0) -> Run:
    """Time the peer with its fastest preconditioner, at a mean error of at most `error`.

    Args:
        peer: The solver.
        sample: The fields on which its error is measured and it is timed.
        error: The mean relative error to reach.
        budget: About how many seconds to spend timing each promising preconditioner.
    """
    runs: list[Run] = []
    tried: dict[str, float] = {}
    for name, options in peer.preconditioners.items():
        tolerance, reached = loosest_tolerance(peer, options, sample, error)
        peer.use(options)
        solve = partial(peer.solve, tolerance=tolerance)
        times = time_each(solve, sample.fields[:3], budget / 4, least=1)
        # It is dropped only if it lost on every field, so that one slow moment does not decide.
        if not any(all(t > _HOPELESS * r for t, r in zip(times, run.times)) for run in runs):
            rest = sample.fields[len(times) :]
            times += time_each(solve, rest, budget, least=5 - len(times))
            details = {"tolerance": tolerance, "tried": tried}
            runs.append(Run(peer.name, name, times, reached, details))
        tried[name] = statistics.median(times)
    return min(runs, key=lambda run: run.seconds)


def loosest_tolerance(
    peer: Iterative, options: dict[str, Any], sample: Sample, error: float
) -> tuple[float, float]:
    """Return the loosest tolerance whose mean error is at most `error`, and that mean error."""
    for depth in DEPTHS:
        tolerances, errors = error_curve(peer, options, sample, depth)
        if (enough := np.flatnonzero(errors <= error)).size:
            return float(tolerances[enough[0]]), float(errors[enough[0]])
    raise ValueError(f"{peer.name} with {options} reaches {errors.min():.1e}, not {error:.1e}")


def error_curve(
    peer: Iterative, options: dict[str, Any], sample: Sample, depth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a falling tolerance for each way that the solves can stop, and its mean error."""
    key = digest(sample.key, repr((peer.name, CG | options, depth, PETSc.Sys.getVersion())))
    stored = cached(f"history-{key}", lambda: _record(peer, options, sample, depth))
    histories = np.split(stored["steps"], stored["ends"][:-1])
    # CG stops at the first residual under the tolerance, so only new lows matter.
    lows = [np.minimum.accumulate(history[:, 0]) for history in histories]
    edges = np.unique(np.concatenate([*lows, [depth]]))[::-1]
    edges = edges[edges >= depth]
    # Between two edges nothing changes. The middle is safe from rounding.
    tolerances = np.sqrt(edges[:-1] * edges[1:])
    errors = [
        history[np.searchsorted(-low, -tolerances), 1] for history, low in zip(histories, lows)
    ]
    return tolerances, np.mean(errors, axis=0)


def _record(
    peer: Iterative, options: dict[str, Any], sample: Sample, depth: float
) -> dict[str, np.ndarray]:
    """Return the relative residual and error of every iterate, and where each field's rows end."""
    if options["pc_type"] == "eisenstat":
        # It iterates on a transformed unknown. Plain SOR takes the same steps, in the open.
        options = {"pc_type": "sor", "pc_sor_omega": options["pc_eisenstat_omega"]}
    peer.use(options)
    steps: list[tuple[float, float]] = []
    histories = []
    for field, exact in zip(sample.fields, sample.exact):

        def note(ksp: PETSc.KSP, iteration: int, residual: float, u: np.ndarray = exact) -> None:
            steps.append((residual, sample.norm(peer.iterate() - u)))

        peer.ksp.setMonitor(note)
        peer.solve(field, depth)
        peer.ksp.monitorCancel()
        histories.append(np.array(steps) / [steps[0][0], sample.norm(exact)])
        steps.clear()
    return {"steps": np.vstack(histories), "ends": np.cumsum([len(rows) for rows in histories])}
