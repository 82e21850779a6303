import dataclasses
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from small_problems import SmallProblem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
norm = np.linalg.norm

BASES = [rfem.LaplacianBasis(6), rfem.EnrichedBasis(6)]
SKETCHES = [
    rfem.ExactProjection(),
    rfem.RegionSketch(9),
    rfem.RowSampling(300),
    rfem.RowSampling(300, scores="leverage"),
]


def dense_report(problem, twin, a, L, bcs):
    """Split the error of `twin.solve()` with dense algebra on what DOLFINx assembles."""
    subspace = problem._driver.sketch.build().subspace
    A, b = fem.assemble_matrix(fem.form(a)).to_dense(), fem.assemble_vector(fem.form(L)).array
    free = np.ones(len(b), dtype=bool)
    for bc in bcs:
        free[bc.dof_indices()[0]] = False
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    solver = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="report_")
    u, sketched = solver.solve().x.array[free], twin.solve().x.array[free]
    Psi, lift = np.linalg.qr(subspace.basis[free].astype(float)).Q, subspace.lift[free]
    G = Psi.T @ A[np.ix_(free, free)] @ Psi
    projected = lift + Psi @ Psi.T @ (u - lift)
    galerkin = lift + Psi @ np.linalg.solve(G, Psi.T @ (b - A @ subspace.lift)[free])
    return {
        "projection": norm(projected - u) / norm(u),
        "subspace": norm(galerkin - projected) / norm(u),
        "simulation": norm(sketched - galerkin) / norm(galerkin),
        "total": norm(sketched - u) / norm(u),
        "condition": np.linalg.cond(G),
    }


def assert_matches(report, expected):
    assert {name: getattr(report, name) for name in expected} == pytest.approx(
        expected, rel=1e-4, abs=1e-7
    )


@pytest.mark.parametrize("value", [0.0, 0.02], ids=["zero", "lifted"])
@pytest.mark.parametrize("sketch", SKETCHES, ids=repr)
@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_report_splits_the_error_of_solve(basis, sketch, value):
    case = SmallProblem(cells=8, fixed="side", value=value)
    problem, twin = (case.sketched(basis=basis, sketch=sketch, seed=3) for _ in range(2))
    report = problem.error_report()
    assert_matches(report, dense_report(problem, twin, case.a, case.L, case.bcs))
    assert (report.gram < 1e-12) == isinstance(sketch, rfem.ExactProjection)
    assert (report.sampled_fraction < 1) == isinstance(sketch, rfem.RowSampling)


def test_report_covers_vector_spaces_fixed_terms_and_functions_of_the_coefficient():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    m = fem.Function(fem.functionspace(domain, ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    L = (ufl.exp(m) * v[0] + v[1]) * ufl.dx
    side = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.array([0.1, 0.3]), side, V)]
    problem = rfem.SketchedProblem(a, L, coefficient=m, bcs=bcs, basis=BASES[1], sketch=SKETCHES[1])
    m.x.array[:] = np.random.default_rng(0).normal(0, 0.5, 16)
    assert_matches(problem.error_report(), dense_report(problem, problem, a, L, bcs))


def test_gram_error_is_taken_in_an_orthonormal_basis():
    case = SmallProblem(cells=8, shake=0.0)
    problem = case.sketched(basis=BASES[0], sketch=rfem.RegionSketch(1))
    G, reference = case.operators(6).G, dataclasses.replace(case.operators(6), p=np.ones(128)).G
    # One region scales the reference matrix, and the solution tells by how much.
    scale = norm(problem.solve(np.ones(128)).x.array) / norm(problem.solve().x.array)
    expected = norm(scale * reference - G) / norm(G)
    assert problem.error_report().gram == pytest.approx(expected, rel=1e-4)


def test_pure_neumann_problem_is_measured_against_the_solution_of_zero_mean():
    case = SmallProblem(cells=8, fixed="nothing")
    x, v = ufl.SpatialCoordinate(case.V.mesh), ufl.TestFunction(case.V)
    case.L = (x[0] - 0.5) * v * ufl.dx
    problem = case.sketched(basis=BASES[0], sketch=SKETCHES[1])
    u = np.linalg.lstsq(case.stiffness, case.load, rcond=1e-12)[0]
    weights = fem.assemble_vector(fem.form(v * ufl.dx)).array
    u -= weights @ u / weights.sum()
    report = problem.error_report()
    assert report.total == pytest.approx(norm(problem.solve().x.array - u) / norm(u), rel=1e-4)
    assert 0 < report.projection < report.total


def test_zero_solution_has_no_error():
    case = SmallProblem()
    case.L = fem.Constant(case.V.mesh, 0.0) * ufl.TestFunction(case.V) * ufl.dx
    assert dataclasses.astuple(case.sketched().error_report())[:4] == (0, 0, 0, 0)


def test_report_prints_one_aligned_line_for_each_figure():
    lines = str(rfem.ErrorReport(0.07, 0.02, 0.0625, 0.093, 1e-9, 2073.4, 1.0)).splitlines()
    assert [line.split()[:2] for line in lines] == [
        ["projection", "7%"],
        ["subspace", "2%"],
        ["simulation", "6.25%"],
        ["total", "9.3%"],
        ["gram", "1e-07%"],
        ["condition", "2073"],
        ["sampled_fraction", "100%"],
    ]
    assert len({line.index("%") for line in lines if "%" in line}) == 1


def test_bad_field_is_named_and_leaves_the_problem_usable():
    case = SmallProblem()
    problem = case.sketched()
    before = problem.error_report()
    with pytest.raises(ValueError, match="cell 0"):
        problem.error_report(-case.p.x.array)
    assert problem.error_report() == before


@pytest.mark.conda
def test_report_under_mpi():
    script = Path(__file__).with_name("report_on_ranks.py")
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", str(script)]
    # os.environ leaves out the variables that this process's own MPI has set.
    run = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("checked") == 2
