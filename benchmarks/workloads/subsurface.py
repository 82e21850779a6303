"""After hIPPYlib's Poisson inversion: a P2 pressure, exp(m) with a P1 m, and point values."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

import rfem_dolfinx as rfem
from benchmarks.case import Case
from benchmarks.workloads.square import (
    random_fields,
    side_dofs,
    unit_square,
)


def subsurface_problem(n: int) -> Case:
    """Return -div(exp(m) grad u) = 0, with u = 0 below and u = 1 above."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 2))
    m = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, 0.0) * v * ufl.dx
    bcs = [fem.dirichletbc(y, side_dofs(V, 1, y), V) for y in (0.0, 1.0)]
    return Case(domain, a, L, m, bcs, m.function_space.tabulate_dof_coordinates())


def sensors() -> rfem.PointValues:
    """Return the 300 points at which the pressure is measured."""
    return rfem.PointValues(np.random.default_rng(0).uniform(0.05, 0.95, (300, 2)))


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Find the point values of each field, and the gradient of their misfit."""
    case = subsurface_problem(n)
    m = case.coefficient
    problem = Problem(case.a, case.L, coefficient=m, bcs=case.bcs, outputs=[sensors()])

    data = sensors().points[:, 1] ** 2
    values, gradients = [], []
    for field in random_fields(m.function_space, count, seed, length=0.25):
        m.x.array[:] = field
        values.append(problem.output())
        gradients.append(problem.gradient(weights=values[-1] - data))
    return {"point values": np.array(values), "gradient": np.array(gradients)}
