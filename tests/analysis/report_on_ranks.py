"""Run under mpiexec by test_error_report.py."""

import warnings
from dataclasses import astuple

from mpi4py import MPI

import numpy as np
import pytest
from small_problems import SmallProblem

import rfem_dolfinx as rfem

warnings.simplefilter("ignore", rfem.AccuracyWarning)
comm = MPI.COMM_WORLD


def total_error(case, problem):
    owned = np.flatnonzero(~case.is_fixed[: case.V.dofmap.index_map.size_local])
    sketched, u = problem.solve().x.array[owned], problem.solve_exact().x.array[owned]
    return np.sqrt(comm.allreduce(np.sum((sketched - u) ** 2)) / comm.allreduce(u @ u))


options = {"cells": 8, "fixed": "side", "value": 0.02}
shared, alone = SmallProblem(**options, parallel=True), SmallProblem(**options)
laplacian, exact = rfem.LaplacianBasis(6), rfem.ExactProjection()
serial = alone.sketched(basis=laplacian, sketch=exact).error_report()

samplers = rfem.RowSampling(300), rfem.RowSampling(300, scores="leverage")
methods = [(laplacian, sketch) for sketch in (exact, *samplers)]
for basis, sketch in [*methods, (rfem.EnrichedBasis(6), rfem.RegionSketch(9))]:
    problem = shared.sketched(basis=basis, sketch=sketch, seed=3)
    twin = shared.sketched(basis=basis, sketch=sketch, seed=3) if sketch in samplers else problem
    report = problem.error_report()
    assert np.allclose(comm.allgather(astuple(report)), astuple(report), rtol=1e-9, atol=1e-12)
    assert report.total == pytest.approx(total_error(shared, twin), rel=1e-4)
    assert (report.gram < 1e-12) == (sketch is exact)
    assert (0.3 < report.sampled_fraction < 0.7) == (sketch in samplers)
    if basis is laplacian:
        for name in ("projection", "subspace", "condition"):
            assert getattr(report, name) == pytest.approx(getattr(serial, name), rel=1e-4)

with pytest.raises(ValueError, match="must be positive"):
    problem.error_report(shared.p.x.array * (-1 if comm.rank == 1 else 1))
with pytest.raises(RuntimeError, match="one rank only"):
    rfem.analysis.operators(problem)

# One cell leaves a rank with none, and one unknown leaves no error.
tiny = SmallProblem(dimension=1, cells=1, fixed="corner", parallel=True)
report = tiny.sketched(basis=rfem.LaplacianBasis(1), sketch=exact).error_report()
assert astuple(report) == pytest.approx((0, 0, 0, 0, 0, 1, 1))
print("checked")
