"""After UM-Bridge's benchmark: eight discs of low conductivity around a source."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.workloads.square import (
    boundary_dofs,
    unit_square,
)

_RADIUS = 0.13


def arguments(n: int) -> dict[str, Any]:
    """Return the problem's arguments. The output is the integral of u over the source."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(domain)
    centres = [(i, j) for j in (0.2, 0.5, 0.8) for i in (0.2, 0.5, 0.8) if (i, j) != (0.5, 0.5)]
    changes = [fem.Constant(domain, -0.6) for _ in centres]
    conductivity = 1 + sum(
        change * ufl.conditional((x - i) ** 2 + (y - j) ** 2 < _RADIUS**2, 1.0, 0.0)
        for change, (i, j) in zip(changes, centres)
    )
    middle = ufl.conditional(ufl.And(abs(x - 0.5) < 0.1, abs(y - 0.5) < 0.1), 1.0, 0.0)
    return {
        "a": conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        "L": 100 * middle * v * ufl.dx,
        "coefficient": changes,
        "bcs": [fem.dirichletbc(0.0, boundary_dofs(V), V)],
        "outputs": [middle * v * ufl.dx],
    }


def draw(count: int, seed: int) -> np.ndarray:
    """Return the changes of conductivity, uniform on [-0.99, -0.2]."""
    return np.random.default_rng(seed).uniform(-0.99, -0.2, (count, 8))


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Find the output for random changes."""
    problem = Problem(**arguments(n))
    return {"integral": problem.output(draw(count, seed))}
