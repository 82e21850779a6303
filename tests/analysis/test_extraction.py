import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from small_problems import SmallProblem, on_random_problems

import rfem_dolfinx as rfem
from rfem_dolfinx import analysis

pytestmark = pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")


@on_random_problems(8)
def test_operators_are_those_of_the_mesh(case):
    problem = case.sketched(basis=rfem.LaplacianBasis(3), sketch=rfem.ExactProjection())
    found, expected = analysis.operators(problem), case.operators(3)
    assert abs(found.D - expected.D).max() < 1e-10 * abs(expected.D).max()
    for name in ("volumes", "p", "load"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-9, abs=0)
    assert scipy.linalg.subspace_angles(found.basis, expected.basis).max() < 1e-5


def test_operators_take_in_fixed_factors_and_boundary_values():
    case = SmallProblem(cells=7, fixed="side", value=3.0)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    case.a = (0.5 * ufl.exp(case.p) + 2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = case.sketched(basis=rfem.EnrichedBasis(5), sketch=rfem.ExactProjection())
    m, free = np.random.default_rng(0).normal(size=98), ~case.is_fixed
    ops, lift = analysis.operators(problem, m), problem._driver.sketch.build().subspace.lift[free]
    assert ops.p == pytest.approx(0.5 * np.exp(m) + 2)
    full = np.linalg.solve(ops.A.toarray(), ops.load)
    assert lift + full == pytest.approx(problem.solve_exact(m).x.array[free])
    r = np.linalg.lstsq(*analysis.projected_least_squares(ops))[0]
    assert lift + ops.basis @ r == pytest.approx(problem.solve(m).x.array[free])


def test_a_reaction_term_is_refused():
    case = SmallProblem()
    case.a += ufl.TrialFunction(case.V) * ufl.TestFunction(case.V) * ufl.dx
    with pytest.raises(rfem.UnsupportedFormError, match="reaction"):
        analysis.operators(case.sketched())


def test_a_higher_degree_is_refused():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    V = fem.functionspace(domain, ("Lagrange", 2))
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(0.0, np.array([0], dtype=np.int32), V)]
    a = p * u.dx(0) * v.dx(0) * ufl.dx
    problem = rfem.SketchedProblem(a, v * ufl.dx, coefficient=p, bcs=bcs)
    with pytest.raises(rfem.UnsupportedFormError, match="scalar P1 diffusion"):
        analysis.operators(problem, np.ones(4))


def test_bad_arguments_are_named():
    case = SmallProblem()
    with pytest.raises(ValueError, match="must be positive"):
        analysis.operators(case.sketched(), 0 * case.p.x.array)
    with pytest.raises(TypeError, match="must be a SketchedProblem"):
        analysis.operators(case.a)


def test_bounds_need_no_dolfinx():
    code = "import sys, rfem_dolfinx.analysis; print('dolfinx' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
