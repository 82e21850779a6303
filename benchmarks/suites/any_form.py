"""Convection, waves, mixed and discontinuous elements: forms that only an LU can solve."""

import tracemalloc
from collections import Counter

import numpy as np

from benchmarks import any_form, ours
from benchmarks.fields import gaussian
from benchmarks.peers.without_symmetry import SOLVERS, StockLU, TunedLU
from benchmarks.report import Report
from benchmarks.scale import FULL, Scale
from benchmarks.timing import Run, time_each

_RTOL = 1e-8
# The fields on which errors are measured, each of which costs every peer's setting a solve.
_SAMPLE = 4
# The limit on a rank's factors and work arrays, and room for the problem's own arrays and batch.
_MOST_GIB = 2 + 1


def run(report: Report, scale: Scale) -> None:
    """Measure a batch of each form beside both peers, and the memory at ten times the unknowns."""
    for name, pose, cells, target in (
        ("tracer", any_form.tracer_problem, 64, 6),
        ("Helmholtz", any_form.helmholtz_problem, 32, 6),
        ("mixed Darcy", any_form.mixed_darcy_problem, 64, 6),
        ("interior penalty", any_form.interior_penalty_problem, 20, 5),
        ("Stokes", any_form.stokes_problem, 32, 4),
    ):
        side, count = cells * scale.darcy // FULL.darcy, scale.batch // 2
        case = pose(side)
        fields, stock = gaussian(case.midpoints, _SAMPLE, ours.SAMPLE_SEED), StockLU(case)
        stock.use(SOLVERS["mumps"])
        exact = np.array([stock.solve(field).copy() for field in fields])
        problem = ours.build(case, rtol=_RTOL)[0]
        out, counts = ours.solutions(problem, count), Counter[str]()
        with ours.counting(problem, counts):
            (times,) = ours.time_batches(
                [lambda rows, problem=problem, out=out: problem.solve_many(rows, out=out)],
                ours.new_batches(case, gaussian, count, scale.repeats),
            )
        batch = ours.run(
            f"rtol={_RTOL:g}", times, _errors(problem.solve_many(fields), exact), counts
        )
        peers = [_fastest(peer, fields, exact, scale.budget) for peer in (stock, TunedLU(case))]
        report.record(name, batch, *peers)
        report.speedup(name, batch, peers[0], at_least=target)
        report.speedup(name, batch, peers[1], at_least=2.5)
        report.promise(name, batch, _RTOL)

        large = pose(round(side * 10**0.5))
        fields = gaussian(large.midpoints, 16, ours.SAMPLE_SEED)
        tracemalloc.start()
        ours.build(large, rtol=_RTOL)[0].solve_many(fields)
        peak = tracemalloc.get_traced_memory()[1] / 2**30
        tracemalloc.stop()
        report.figure(f"{name}: memory at ten times the unknowns", peak, "GiB", at_most=_MOST_GIB)


def _errors(rows: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return each row's relative distance from MUMPS's, in the Euclidean norm of the dofs."""
    return np.linalg.norm(rows - exact, axis=1) / np.linalg.norm(exact, axis=1)


def _fastest(peer: StockLU | TunedLU, fields: np.ndarray, exact: np.ndarray, budget: float) -> Run:
    """Return the quickest of a peer's settings that meets the tolerance."""
    runs = []
    for setting, options in SOLVERS.items():
        peer.use(options)
        with np.errstate(all="ignore"):  # A solver without pivoting may break down.
            errors = _errors(np.array([peer.solve(field).copy() for field in fields]), exact)
        if (errors <= _RTOL).all():
            times = time_each(peer.solve, np.tile(fields, (50, 1)), budget, len(fields))
            runs.append(Run(peer.name, setting, times, float(errors.mean())))
    return min(runs, key=lambda each: each.seconds)
