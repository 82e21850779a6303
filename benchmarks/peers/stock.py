"""The stock peer: one DOLFINx `LinearProblem`, reused."""

from typing import Any, ClassVar

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from benchmarks.case import Case
from benchmarks.peers.krylov import CG, new_prefix, require_convergence

_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
DIRECT = {
    "cholesky, qmd": _CHOLESKY | {"pc_factor_mat_ordering_type": "qmd"},
    "cholesky, nd": _CHOLESKY | {"pc_factor_mat_ordering_type": "nd"},
    "cholesky, metis": _CHOLESKY | {"pc_factor_mat_ordering_type": "metisnd"},
    "lu, nd": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"},
    "lu, metis": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "metisnd"},
    "mumps": _CHOLESKY | {"pc_factor_mat_solver_type": "mumps"},
}


class Stock:
    """Assembles the matrix and the load for each field, then solves from zero."""

    name = "stock"
    start = "zero"
    preconditioners: ClassVar[dict[str, dict[str, Any]]] = {
        "icc": {"pc_type": "icc"},
        "jacobi": {"pc_type": "jacobi"},
        "gamg": {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True},
    }

    def __init__(self, case: Case) -> None:
        self._case = case
        # A copy, since the case's coefficient is the reference field of the sketched problem.
        self._coefficient = case.coefficient.copy()
        self._a = ufl.replace(case.a, {case.coefficient: self._coefficient})

    def use(self, options: dict[str, Any]) -> None:
        """Switch to these PETSc options, which add to CG's, and warm them up."""
        case, direct = self._case, options.get("ksp_type") == "preonly"
        self._problem = LinearProblem(
            self._a,
            case.L,
            bcs=case.bcs,
            petsc_options_prefix=new_prefix(),
            petsc_options=options if direct else CG | options,
        )
        self.ksp = self._problem.solver
        self._problem.A.setOption(PETSc.Mat.Option.SPD, True)
        self._problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if case.space.dofmap.bs == 3 and options["pc_type"] == "gamg":
            self._problem.A.setNearNullSpace(_rigid_motions(case.space))
        self.solve(case.coefficient.x.array, 0.5)

    def solve(self, field: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
        """Return the solution, in a buffer that is reused. A direct solver ignores `tolerance`."""
        self._coefficient.x.array[:] = field
        self.ksp.setTolerances(rtol=tolerance)
        solution = self._problem.solve()
        require_convergence(self.ksp)
        return solution.x.array

    def iterate(self) -> np.ndarray:
        """Return the present iterate."""
        return self.ksp.getSolution().array_r


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the translations and rotations, without which GAMG is poor on elasticity."""
    x = space.tabulate_dof_coordinates()
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x.ravel(), bsize=3))
