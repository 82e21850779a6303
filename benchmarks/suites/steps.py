"""Transients and nonlinear problems, in batches and in a user's own loop."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours, stepping
from benchmarks.peers import time_loop
from benchmarks.peers.without_symmetry import SOLVERS
from benchmarks.report import Report
from benchmarks.scale import FULL, Scale
from benchmarks.timing import Run, seconds, time_each
from benchmarks.workloads.square import random_fields

_RTOL = 1e-8
_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
_SYMMETRIC = {
    "cholesky, mumps": _CHOLESKY | {"pc_factor_mat_solver_type": "mumps"},
    "cholesky, nd": _CHOLESKY | {"pc_factor_mat_ordering_type": "nd"},
    "cholesky, metis": _CHOLESKY | {"pc_factor_mat_ordering_type": "metisnd"},
}
# The reference's tolerance on Newton's residual.
_TIGHT = 1e-12


def run(report: Report, scale: Scale) -> None:
    """Measure each problem beside its peers, and then at ten times the steps and the fields."""
    for name, pose, cells, count, is_symmetric, targets in (
        ("heat", stepping.heat, 48, scale.batch // 2, True, (40, 4)),
        ("tracer", stepping.tracer, 64, scale.batch // 4, False, (40, 4)),
        ("nonlinear diffusion", stepping.nonlinear_diffusion, 48, scale.batch // 2, False, (6,)),
        ("rubber", stepping.rubber, 28, max(8, scale.batch // 16), True, (4,)),
    ):
        case = pose(cells * scale.darcy // FULL.darcy)
        draw = partial(random_fields, case.coefficient.function_space, count, length=0.25)
        fields, budget, (problem, evolve) = draw(0), scale.budget / 20, _ours(case)
        exact = time_loop.stock(case, SOLVERS["mumps"], _TIGHT)(fields[0])
        solvers = SOLVERS | (_SYMMETRIC if is_symmetric else {})
        kinds = (time_loop.stock, time_loop.tuned)[: len(targets)]
        loops = [
            each for kind in kinds for each in _settings(kind, case, solvers, fields[0], exact)
        ]
        if name == "heat":
            own = time_loop.loop(case, problem.solve)
            alone = ours.run("own loop", [], np.array([_error(own(fields[0]), exact)]))
            loops.append((alone, own))
        error = _error(evolve(fields)[0], exact)
        batch = ours.run("evolve", [], np.array([error]))
        # They take turns, so that a machine whose pace drifts slows them all alike.
        for rows in map(draw, range(1, scale.repeats + 1)):
            batch.times.append(seconds(evolve, rows) / count)
            for each, loop in loops:
                each.times.append(float(np.median(time_each(loop, rows, budget, 1))))
        runs = sorted((each for each, _ in loops), key=lambda each: each.seconds)
        peers = [next(each for each in runs if each.solver == kind.__name__) for kind in kinds]
        report.record(name, batch, *peers)
        report.figure(f"{name}: error", error, at_most=_RTOL)
        for peer, target in zip(peers, targets):
            report.speedup(name, batch, peer, at_least=target)
        if name == "heat":
            report.record(name, alone)
            for peer, target in zip(peers, (10, 1.2)):
                report.speedup("heat in a loop of solve()", alone, peer, at_least=target)
            _scaling(report, evolve, fields[:8], case.steps)


def _ours(case: stepping.Stepped) -> tuple[Any, Callable[..., np.ndarray]]:
    """Return the problem, and what takes fields through its steps."""
    given = {"coefficient": case.coefficient, "bcs": case.bcs}
    if case.last is None:
        problem = rfem.NonlinearProblem(case.F, case.u, parameters=list(case.schedule), **given)
    else:
        problem = rfem.SketchedProblem(*case.sides(), parameters=[case.last], **given)
    steps = {"steps": case.steps, "previous": case.last, "schedule": case.schedule}
    return problem, partial(problem.evolve, **steps)


def _settings(
    kind: Any,
    case: stepping.Stepped,
    solvers: dict[str, dict[str, Any]],
    field: np.ndarray,
    exact: np.ndarray,
) -> Iterator[tuple[Run, time_loop.Peer]]:
    """Yield a peer at each setting that meets the tolerance, with a run to fill."""
    for setting, options in solvers.items():
        peer = kind(case, options)
        if (error := _error(peer(field), exact)) <= _RTOL:
            yield Run(kind.__name__, setting, [], error), peer


def _scaling(
    report: Report, evolve: Callable[..., np.ndarray], fields: np.ndarray, steps: int
) -> None:
    """Add how time and working memory grow. A batch is read in blocks, so both fill a few."""

    def measure(copies: int, count: int) -> np.ndarray:
        rows = np.tile(fields, (copies, 1))
        call = partial(evolve, rows, steps=count, out=np.zeros((len(rows), width)))
        time = np.median([seconds(call) for _ in range(3)])
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([time, peak])

    width = evolve(fields).shape[1]
    for word, small, large in (
        ("steps", (4, steps), (4, 10 * steps)),
        ("fields", (64, steps // 10), (640, steps // 10)),
    ):
        time, memory = measure(*large) / measure(*small)
        report.figure(f"heat: time at ten times the {word}", time, "x", at_most=11)
        report.figure(f"heat: working memory at ten times the {word}", memory, "x", at_most=1.1)


def _error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))
