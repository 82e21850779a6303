"""After tinyDA's and CUQIpy's tutorials: pumping tests in a lognormal aquifer."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

import rfem_dolfinx as rfem
from benchmarks.workloads.square import (
    cosine_modes,
    side_dofs,
    side_measure,
    unit_square,
)

_MODES = 64


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Pump each of three wells in turn, and find 16 heads and the outflow, for each field."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    k = fem.Function(V)
    k.x.array[:] = 1.0
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, 0.0) * v * ufl.dx
    bcs = [fem.dirichletbc(1.0 - x, side_dofs(V, 0, x), V) for x in (0.0, 1.0)]
    wells = rfem.PointSources([[0.3, 0.3], [0.45, 0.7], [0.7, 0.45]], strengths=-0.1)
    line = np.linspace(0.2, 0.8, 4)
    heads = rfem.PointValues([[x, y] for x in line for y in line])
    outflow = -k * ufl.dot(ufl.grad(v), ufl.FacetNormal(domain)) * side_measure(domain, 0, 1.0)
    problem = Problem(a, L, coefficient=k, bcs=bcs, loads=[wells], outputs=[heads, outflow])

    normals = np.random.default_rng(seed).normal(size=(count, _MODES))
    found = problem.output(np.exp(normals @ cosine_modes(V, _MODES)))
    return {"heads": found[..., :-1], "outflow": found[..., -1]}
