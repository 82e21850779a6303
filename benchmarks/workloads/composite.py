"""After homogenisation tutorials: the mean stress of a two-phase solid under three strains."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.workloads.square import (
    boundary_dofs,
    random_fields,
    unit_square,
)

_STRAINS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]])


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Return the effective stiffness, 3 by 3, of each random microstructure."""
    domain = unit_square(n)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(domain, ("DG", 0))
    mu, lmbda, displacement = fem.Function(Q), fem.Function(Q), fem.Function(V)
    mu.x.array[:] = lmbda.x.array[:] = 1.0
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def stress(w: Any) -> Any:
        return 2 * mu * ufl.sym(ufl.grad(w)) + lmbda * ufl.div(w) * ufl.Identity(2)

    a = ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx
    L = ufl.inner(fem.Constant(domain, [0.0, 0.0]), v) * ufl.dx
    bcs = [fem.dirichletbc(displacement, boundary_dofs(V))]
    means = [stress(v)[index] * ufl.dx for index in ((0, 0), (1, 1), (0, 1))]
    changing = [lmbda, displacement]
    problem = Problem(a, L, coefficient=mu, bcs=bcs, parameters=changing, outputs=means)

    x = V.tabulate_dof_coordinates()[:, :2]
    stresses = []
    for is_stiff in random_fields(Q, count, seed, length=0.1) > 0.5:
        mu.x.array[:] = np.where(is_stiff, 10.0, 1.0)
        lmbda.x.array[:] = np.where(is_stiff, 7.0, 1.5)
        for strain in _STRAINS:
            displacement.x.array[:] = (x @ strain).ravel()
            stresses.append(problem.output())
    return {"stiffness": np.reshape(stresses, (count, 3, 3))}
