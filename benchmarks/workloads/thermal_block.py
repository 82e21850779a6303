"""After pyMOR and RBniCS: nine blocks of their own conductivity, heated from below."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.workloads.square import (
    side_dofs,
    side_measure,
    unit_square,
)


def arguments(n: int) -> dict[str, Any]:
    """Return the problem's arguments. The output is the mean temperature of the base."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cells = np.arange(2 * n**2, dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    blocks = (3 * mesh.compute_midpoints(domain, 2, cells)[:, :2]).astype(np.int32) @ [1, 3]
    tags = mesh.meshtags(domain, 2, cells, blocks.astype(np.int32))
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    conductivities = [fem.Constant(domain, 1.0) for _ in range(9)]
    flux = fem.Constant(domain, 1.0)
    base = side_measure(domain, 1, 0.0)
    energy = ufl.inner(ufl.grad(u), ufl.grad(v))
    return {
        "a": sum(k * energy * dx(block) for block, k in enumerate(conductivities)),
        "L": flux * v * base,
        "coefficient": conductivities,
        "parameters": [flux],
        "bcs": [fem.dirichletbc(0.0, side_dofs(V, 1, 1.0), V)],
        "outputs": [v * base],
    }


def draw(count: int, seed: int) -> np.ndarray:
    """Return the blocks' conductivities, uniform on [0.1, 10]."""
    return np.random.default_rng(seed).uniform(0.1, 10.0, (count, 9))


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Find the output for random conductivities and fluxes."""
    given = arguments(n)
    problem = Problem(**given)

    (flux,) = given["parameters"]
    fluxes = np.random.default_rng([seed, 1]).uniform(-1.0, 1.0, count)
    return {"temperature": problem.output(draw(count, seed), parameters={flux: fluxes})}
