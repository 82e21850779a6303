"""Transients and nonlinear problems, in batches and in a user's own loop."""

import tracemalloc
from collections.abc import Callable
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
        fields = random_fields(case.coefficient.function_space, count, 0, length=0.25)
        problem, evolve = _ours(case)
        exact = time_loop.stock(case, SOLVERS["mumps"], _TIGHT)(fields[0])
        errors = np.array([_error(evolve(fields)[0], exact)])
        times = [seconds(evolve, fields) / count for _ in range(scale.repeats)]
        batch, solvers = (
            ours.run("evolve", times, errors),
            SOLVERS | (_SYMMETRIC if is_symmetric else {}),
        )
        peers = [
            _fastest(kind, case, solvers, fields, exact, scale.budget / 4)
            for kind in (time_loop.stock, time_loop.tuned)[: len(targets)]
        ]
        report.record(name, batch, *peers)
        report.figure(f"{name}: error", errors[0], at_most=_RTOL)
        for peer, target in zip(peers, targets):
            report.speedup(name, batch, peer, at_least=target)
        if name == "heat":
            own = time_loop.loop(case, problem.solve)
            errors = np.array([_error(own(fields[0]), exact)])
            alone = ours.run("own loop", time_each(own, fields[1:], scale.budget, 3), errors)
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


def _fastest(
    kind: Any,
    case: stepping.Stepped,
    solvers: dict[str, dict[str, Any]],
    fields: np.ndarray,
    exact: np.ndarray,
    budget: float,
) -> Run:
    """Return the quickest of a peer's settings that meets the tolerance."""
    runs = []
    for setting, options in solvers.items():
        peer = kind(case, options)
        if (error := _error(peer(fields[0]), exact)) <= _RTOL:
            runs.append(Run(kind.__name__, setting, time_each(peer, fields[1:], budget, 1), error))
    return min(runs, key=lambda each: each.seconds)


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
