"""After neural operators' training data: whole solutions in media of two values."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.case import Case, cell_midpoints
from benchmarks.fields import two_valued
from benchmarks.workloads.square import (
    boundary_dofs,
    unit_square,
)


def darcy_problem(n: int, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Return -div(p grad u) = 1, with u = 0 on the boundary. The coefficient p starts at 1."""
    domain = unit_square(n, comm)
    V = fem.functionspace(domain, ("Lagrange", 1))
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    p.x.array[:] = 1.0
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return Case(domain, a, v * ufl.dx, p, bcs, cell_midpoints(p.function_space))


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Solve for a batch of fields."""
    case = darcy_problem(n)
    problem = Problem(case.a, case.L, coefficient=case.coefficient, bcs=case.bcs)
    return {"solution": problem.solve_many(two_valued(case.midpoints, count, seed))}
