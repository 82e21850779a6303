"""Gradients of batches, alone and through JAX, and whole scripts that differentiate."""

import importlib.util
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import smooth
from benchmarks.peers.adjoint import Adjoint
from benchmarks.peers.krylov import CG
from benchmarks.peers.stock import DIRECT
from benchmarks.points import points_in_ball, values_at
from benchmarks.report import Report
from benchmarks.scale import FULL, QUICK, Scale
from benchmarks.timing import Run, Timed, seconds, time_each
from benchmarks.workloads import differences, network, newton_cg
from benchmarks.workloads.darcy import darcy_problem
from benchmarks.workloads.square import boundary_dofs

_POINTS, _BALL_RTOL, _SCRIPT_REPEATS = 20, 1e-3, 3
# Each script; its mesh and its count, in a full run and in a quick one; about how often the stock
# peer solves again with each factor; and its target.
_SCRIPTS = {
    "network": (network.run, (32, 60), (8, 3), 1, 5),
    "Newton-CG": (newton_cg.subsurface, (64, 50), (8, 5), 30, 2.5),
    "photoacoustic": (newton_cg.photoacoustic, (64, 0), (8, 0), 30, 2.5),
}


def run(report: Report, scale: Scale) -> None:
    """Measure each against one `LinearProblem` whose adjoints reuse its factorisation."""
    for degree, target in (1, 8), (2, 7):
        _plane(report, scale, degree, target)
    for name, (script, full, quick, solves, target) in _SCRIPTS.items():
        n, count = quick if scale == QUICK else full
        _script(report, name, script, n, count, solves, target)
    _ball(report, scale)


def _misfit_gradients(problem: Any, fields: np.ndarray) -> np.ndarray:
    """Return each field's gradient of half its squared outputs."""
    if isinstance(problem, Adjoint):
        return np.array([problem.gradient(p, weights=problem.output(p)) for p in fields])
    values, pull_back = problem.vjp(fields, outputs=True)
    return pull_back(values)


def _errors(found: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)


def _stock(case: Case, outputs: list[Any], options: dict[str, Any]) -> Callable[..., np.ndarray]:
    given = {"coefficient": case.coefficient, "bcs": case.bcs, "outputs": outputs}
    return partial(_misfit_gradients, Adjoint(case.a, case.L, **given, petsc_options=options))


def _plane(report: Report, scale: Scale, degree: int, target: float) -> None:
    case, name = darcy_problem(48 * scale.darcy // FULL.darcy), f"48 by 48, P{degree}"
    V = fem.functionspace(case.coefficient.function_space.mesh, ("Lagrange", degree))
    swaps = dict(zip(case.a.arguments(), (ufl.TestFunction(V), ufl.TrialFunction(V))))
    a, L = (ufl.replace(form, swaps) for form in (case.a, case.L))
    case = replace(case, a=a, L=L, bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)])
    outputs = [rfem.PointValues(np.random.default_rng(0).uniform(0.1, 0.9, (_POINTS, 2)))]
    problem, sample = ours.build(case, outputs=outputs)[0], smooth(case.midpoints, 6, 0)
    calls = {"vjp": partial(_misfit_gradients, problem)}
    if importlib.util.find_spec("jax"):
        calls["jit(vmap(grad))"] = _through_jax(problem)
    batches = ours.new_batches(case, smooth, scale.batch, scale.repeats)
    times, runs = ours.time_batches(list(calls.values()), batches), []
    for solver, options in DIRECT.items():
        peer = _stock(case, outputs, options)
        runs.append(Run("stock", solver, time_each(peer, sample[:, None], scale.budget, 6)[1:]))
    stock, exact = min(runs, key=lambda each: each.seconds), peer(sample)
    mine = [ours.run(x, own, _errors(calls[x](sample), exact)) for x, own in zip(calls, times)]
    report.record(name, *mine, stock)
    report.speedup(name, mine[0], stock, at_least=target)
    for each in mine[1:]:
        ratio = each.seconds / mine[0].seconds
        report.figure(f"{name}: time through JAX over our own", ratio, "x", at_most=1.3)
    if degree == 1 and importlib.util.find_spec("feax"):
        from benchmarks.peers.feax import gradients

        observe, runs = values_at(V, outputs[0].points).toarray(), []
        for setting in ("spsolve", "cg"):
            peer = gradients(case, observe, setting == "cg")
            error = _errors(peer(sample), exact).mean()
            runs.append(Run("feax", setting, [seconds(peer, sample) / len(sample)], error))
        report.record(name, *runs)
        report.speedup(name, mine[-1], min(runs, key=lambda each: each.seconds))


def _through_jax(problem: rfem.SketchedProblem) -> Callable[[np.ndarray], np.ndarray]:
    import jax

    jax.config.update("jax_enable_x64", True)
    outputs = rfem.interop.jax_function(problem, outputs=True)
    compiled = jax.jit(jax.vmap(jax.grad(lambda p: (outputs(p) ** 2).sum() / 2)))
    return lambda fields: np.asarray(compiled(fields))


def _script(
    report: Report, name: str, script: Any, n: int, count: int, solves: int, target: float
) -> None:
    """Time all of a script, its own algebra and the problem's construction included.

    Rounding moves the count of an optimiser's steps, so the time is the mean over some seeds.
    """
    solver, found = _fastest_solver(partial(script, n=n, count=count, seed=0), solves), []
    makers = partial(Adjoint, petsc_options=DIRECT[solver]), rfem.SketchedProblem
    whole, inside = np.empty((2, 2, 1 + _SCRIPT_REPEATS))
    for turn, side in np.ndindex(whole.shape[::-1]):  # The first turn compiles.
        timed, start = Timed(makers[side]), time.perf_counter()
        found.append(script(timed, n, count if turn else min(count, 2), turn))
        whole[side, turn], inside[side, turn] = time.perf_counter() - start, timed.seconds
    errors = max(differences(found[-1], found[-2]).values(), key=max)
    stock = Run("stock", solver, [whole[0, 1:].mean()])
    mine = ours.run("whole script", [whole[1, 1:].mean()], errors)
    report.record(name, mine, stock)
    report.speedup(name, mine, stock, at_least=target)
    theirs, own = inside[:, 1:].mean(axis=1)
    report.figure(f"{name}: speed-up inside the problem", theirs / own, "x")
    report.figure(
        f"{name}: speed-up if we took no time", stock.seconds / (stock.seconds - theirs), "x"
    )


class _Posed(Exception):
    """Stops a script once it has given its problem's arguments."""


def _fastest_solver(script: Callable[[Any], Any], solves: int) -> str:
    """Return the fastest direct solver for a script, in which each factor `solves` again."""
    posed, tried = [], {}

    def pose(*forms: Any, **arguments: Any) -> None:
        posed.append(partial(Adjoint, *forms, **arguments))
        raise _Posed

    with suppress(_Posed):
        script(pose)
    for name, options in DIRECT.items():
        peer = posed[0](petsc_options=options)
        load = peer.solve().x.array.copy()
        tried[name] = min(seconds(peer.solve) for _ in range(2))
        tried[name] += solves * min(seconds(peer._solve_again, load) for _ in range(2))
    return min(tried, key=tried.__getitem__)


def _ball(report: Report, scale: Scale) -> None:
    case, outputs = ball_problem(scale.size), [rfem.PointValues(points_in_ball(_POINTS))]
    problem = ours.build(case, outputs=outputs, rtol=_BALL_RTOL)[0]
    batches = ours.new_batches(case, smooth, scale.batch // 4, 2)
    (times,) = ours.time_batches([partial(_misfit_gradients, problem)], batches)
    sample = smooth(case.midpoints, 3, ours.SAMPLE_SEED)
    exact = _stock(case, outputs, CG | {"pc_type": "icc", "ksp_rtol": 1e-10})(sample)
    errors = _errors(_misfit_gradients(problem, sample), exact)
    mine, runs = ours.run(f"rtol={_BALL_RTOL:g}", times, errors), []
    for preconditioner in ("icc", "jacobi"):
        for tolerance in 10 ** -np.arange(2.5, 8, 0.5):  # The loosest that meets ours.
            peer = _stock(case, outputs, CG | {"pc_type": preconditioner, "ksp_rtol": tolerance})
            if (errors := _errors(peer(sample), exact)).max() <= _BALL_RTOL:
                break
        times = time_each(peer, sample[:, None], 0.0, len(sample))
        runs.append(Run("stock", preconditioner, times, errors.mean(), {"tolerance": tolerance}))
    stock = min(runs, key=lambda each: each.seconds)
    report.record("ball", mine, stock)
    report.speedup("ball", mine, stock, at_least=15)
    report.promise("ball", mine, _BALL_RTOL)
