"""Variations on the ball problem: a log-coefficient, and elasticity."""

from dataclasses import replace

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary

from benchmarks.ball import ball_problem
from benchmarks.case import Case

_POISSON_RATIO = 0.3


def exponential_problem(size: float) -> Case:
    """Return the ball problem with exp(m) for p. The coefficient m starts at 0."""
    case = ball_problem(size)
    m, (v, u) = case.coefficient, case.a.arguments()
    m.x.array[:] = 0.0
    return replace(case, a=ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)


def nodal_problem(size: float) -> Case:
    """Return the ball problem with exp(m) for p, where m is continuous and piecewise linear."""
    case = ball_problem(size)
    m, (v, u) = fem.Function(case.space), case.a.arguments()
    a = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return replace(case, a=a, coefficient=m, midpoints=case.space.tabulate_dof_coordinates())


def elasticity_problem(size: float) -> Case:
    """Return a ball of Young's modulus p, held from below, and pulled down by the ball's load."""
    case = ball_problem(size)
    (f,) = case.L.coefficients()
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    nu = _POISSON_RATIO
    mu, lmbda = 1 / (2 * (1 + nu)), nu / ((1 + nu) * (1 - 2 * nu))
    shear = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    a = case.coefficient * (shear + lmbda * ufl.div(u) * ufl.div(v)) * ufl.dx
    cap = locate_entities_boundary(case.mesh, 2, lambda x: x[2] < -0.5)
    below = fem.locate_dofs_topological(V, 2, cap)
    return replace(case, a=a, L=-f * v[2] * ufl.dx, bcs=[fem.dirichletbc(np.zeros(3), below, V)])
