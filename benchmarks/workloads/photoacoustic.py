"""After hIPPYlibx's example: light in a medium of absorption exp(m), and the energy absorbed."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.workloads.square import (
    random_fields,
    unit_square,
)


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Find Gaussian averages of u exp(m) for each field, and the gradient of their misfit."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    m = fem.Function(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusivity = fem.Constant(domain, 1 / 24)
    a = (diffusivity * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.exp(m) * u * v) * ufl.dx
    a += 0.5 * u * v * ufl.ds
    L = 0.5 * v * ufl.ds
    outputs = []
    for centre in ([0.25, 0.25], [0.75, 0.25], [0.25, 0.75], [0.75, 0.75]):
        offset = ufl.SpatialCoordinate(domain) - fem.Constant(domain, centre)
        window = ufl.exp(-50 * ufl.dot(offset, offset))
        outputs.append(window * ufl.exp(m) * v * ufl.dx(degree=4))
    problem = Problem(a, L, coefficient=m, outputs=outputs)

    energies, gradients = [], []
    for field in 0.5 * random_fields(V, count, seed, length=0.2):
        m.x.array[:] = field
        energies.append(problem.output())
        gradients.append(problem.gradient(weights=energies[-1] - 0.01))
    return {"energies": np.array(energies), "gradient": np.array(gradients)}
