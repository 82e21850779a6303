"""A user's first script: `python -m benchmarks.small_script ours`, or `stock` for its twin."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

_FIELDS = 20


def main(ours: bool) -> None:
    """Solve for a few fields on 32 by 32, one at a time."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
    V = fem.functionspace(domain, ("Lagrange", 1))
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    p.x.array[:] = 1.0
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]
    if ours:
        from rfem_dolfinx import SketchedProblem

        problem = SketchedProblem(a, L, coefficient=p, bcs=bcs)
    else:
        from dolfinx.fem.petsc import LinearProblem

        options = {"ksp_type": "preonly", "pc_type": "cholesky"}
        problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="s_")
    for field in np.random.default_rng(0).uniform(0.5, 2.0, (_FIELDS, p.x.array.size)):
        p.x.array[:] = field
        problem.solve()


if __name__ == "__main__":
    main(sys.argv[1] == "ours")
