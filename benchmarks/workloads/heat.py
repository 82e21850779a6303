"""After RBniCS's unsteady block: implicit Euler steps, each with the last in its load."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.workloads.square import (
    random_fields,
    side_dofs,
    side_measure,
    unit_square,
)

_STEPS = 60
_STEP = 0.05


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Heat each of `count` random media from below, and return its last temperature."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.x.array[:] = 1.0
    last = fem.Function(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (u * v + _STEP * k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    L = last * v * ufl.dx + _STEP * v * side_measure(domain, 1, 0.0)
    bcs = [fem.dirichletbc(0.0, side_dofs(V, 1, 1.0), V)]
    problem = Problem(a, L, coefficient=k, bcs=bcs, parameters=[last])

    ends = []
    for field in random_fields(k.function_space, count, seed, length=0.25):
        k.x.array[:] = np.exp(field)
        last.x.array[:] = 0.0
        for _ in range(_STEPS):
            last.x.array[:] = problem.solve().x.array
        ends.append(last.x.array.copy())
    return {"temperature": np.array(ends)}
