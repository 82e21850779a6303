"""Run a peer with its fastest solver, at the loosest tolerance that reaches a given error.

One solve per field records the residual and the true error at every iteration. That gives the
error at every tolerance, so the search is exact, and its records can be kept on disk.
"""

import statistics
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before PETSc)
from petsc4py import PETSc

import numpy as np

from benchmarks.cache import cached, digest
from benchmarks.peers.krylov import CG, Iterative
from benchmarks.peers.stock import DIRECT
from benchmarks.sample import Sample
from benchmarks.timing import Run, seconds, time_each

# Records go to the first of these tolerances that is tight enough.
DEPTHS = (1e-3, 1e-6, 1e-11)
# Every solver is first tried on so many fields. Those this much slower than the best go no further.
_TRIAL = 3
_HOPELESS = 1.5
# CG is not asked for a smaller error, which it could not show against the reference solutions.
_LEAST_ERROR = 1e-9

# Beside a default answer a peer need be no more accurate: accuracy to spare earns nothing.
USUAL_ERROR = 0.02


def matched(
    peer: Iterative, sample: Sample, error: float, budget: float = 1.0, among: Iterable[str] = ()
) -> Run:
    """Time the peer with its fastest preconditioner, at a mean error of at most `error`.

    Args:
        peer: The solver.
        sample: The fields on which its error is measured and it is timed.
        error: The mean relative error to reach.
        budget: About how many seconds to spend timing each promising preconditioner.
        among: The preconditioners to try. Default: all.
    """

    def measure(name: str, fields: Sample, budget: float, least: int) -> Run:
        tolerance, reached = loosest_tolerance(peer, peer.preconditioners[name], fields, error)
        peer.use(peer.preconditioners[name])
        times = time_each(partial(peer.solve, tolerance=tolerance), fields.fields, budget, least)
        return Run(peer.name, name, times, reached, {"tolerance": tolerance, "tried": tried})

    tried: dict[str, float] = {}
    for name in among or peer.preconditioners:
        tried[name] = measure(name, sample.first(_TRIAL), 0.0, _TRIAL).seconds
    promising = [name for name in tried if tried[name] <= _HOPELESS * min(tried.values())]
    return min((measure(name, sample, budget, 5) for name in promising), key=lambda r: r.seconds)


def fastest(peer: Iterative, sample: Sample, error: float, budget: float = 1.0) -> Run:
    """Like `matched`, where a direct solver may be the fastest, as it often is in the plane."""
    tried = {}
    for name, options in DIRECT.items():
        peer.use(options)
        solve = partial(peer.solve, tolerance=0.5)
        tried[name] = statistics.median(time_each(solve, sample.fields[:7], budget / 4, _TRIAL))
    best = min(tried, key=tried.__getitem__)
    peer.use(DIRECT[best])
    times = time_each(solve, sample.fields, budget, least=5)
    errors = sample.first(_TRIAL).errors(map(solve, sample.fields[:_TRIAL]))
    direct = Run(peer.name, best, times, float(errors.mean()), {"tried": tried})

    # A residual of 100 times the error is no tighter than CG will need, so this drops no winner.
    error = max(error, _LEAST_ERROR)
    rivals = []
    for name, options in peer.preconditioners.items():
        with suppress(RuntimeError):  # CG may not converge at all.
            peer.use(options)
            solves = (seconds(peer.solve, p, min(100 * error, 0.5)) for p in sample.fields[:_TRIAL])
            if any(taken < direct.seconds for taken in solves):
                rivals.append(name)
    runs = [matched(peer, sample, error, budget, rivals)] if rivals else []
    return min([direct, *runs], key=lambda run: run.seconds)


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
    key = digest(
        sample.key, repr((peer.name, peer.start, CG | options, depth, PETSc.Sys.getVersion()))
    )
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
        options = options | {"pc_type": "sor", "pc_sor_omega": options["pc_eisenstat_omega"]}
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
