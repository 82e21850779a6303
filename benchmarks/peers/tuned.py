"""The tuned peer: no assembly, and PETSc's solvers on the free dofs."""

from typing import Any, ClassVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from benchmarks.case import Case
from benchmarks.peers.krylov import CG, new_prefix, require_convergence
from benchmarks.peers.operator import StoredOperator

_WARM_START = {"ksp_initial_guess_nonzero": True, "ksp_converged_use_initial_residual_norm": True}


class Tuned:
    """Writes A(p) into one PETSc matrix from a stored map, and keeps its symbolic factorisation.

    CG starts from the multiple of the reference solution that is nearest in energy.
    """

    name = "tuned"
    start = "scaled reference solution"
    # Eisenstat's form of symmetric SOR saves the product with A in each iteration.
    preconditioners: ClassVar[dict[str, dict[str, Any]]] = {
        "sor 1.4": {"pc_type": "eisenstat", "pc_eisenstat_omega": 1.4},
        "sor 1.6": {"pc_type": "eisenstat", "pc_eisenstat_omega": 1.6},
        "icc": {"pc_type": "icc"},
        "jacobi": {"pc_type": "jacobi"},
        "frozen gamg": {"pc_type": "gamg", "pc_use_amat": False, "ksp_reuse_preconditioner": True},
    }

    def __init__(self, case: Case) -> None:
        self._operator = operator = StoredOperator(case)
        self._reference = case.coefficient.x.array.copy()
        self._values = operator.values(self._reference)
        rows = operator.indptr.astype(PETSc.IntType), operator.indices.astype(PETSc.IntType)
        self._matrix = PETSc.Mat().createAIJWithArrays(
            len(operator.free), (*rows, self._values), comm=MPI.COMM_SELF
        )
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._x, self._load = self._matrix.createVecs()
        self._solution = operator.boundary.copy()
        self._guess, self._product = self._matrix.createVecs()
        self.use(self.preconditioners["icc"])
        self.solve(self._reference, 1e-8)
        self._x.copy(self._guess)

    def use(self, options: dict[str, Any]) -> None:
        """Switch to these PETSc options, which add to CG's, and warm them up."""
        self._fill(self._reference)
        self._is_direct = options.get("ksp_type") == "preonly"
        options = options if self._is_direct else CG | _WARM_START | options
        frozen = options.get("ksp_reuse_preconditioner", False)
        self.ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self.ksp.setOperators(self._matrix, self._matrix.copy() if frozen else self._matrix)
        self.ksp.setOptionsPrefix(new_prefix())
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        for key, value in options.items():
            database[key] = value
        self.ksp.setFromOptions()
        self.solve(self._reference, 0.5)
        for key in options:
            del database[key]

    def solve(self, field: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the solution, in a buffer that is reused. A direct solver ignores `tolerance`."""
        self._fill(field)
        self._load.array[:] = self._operator.right_side(field)
        if not self._is_direct:
            self._matrix.mult(self._guess, self._product)
            energy = self._guess.dot(self._product)
            self._x.axpby(self._guess.dot(self._load) / energy if energy else 0.0, 0.0, self._guess)
        self.ksp.setTolerances(rtol=tolerance)
        self.ksp.solve(self._load, self._x)
        require_convergence(self.ksp)
        return self.iterate()

    def iterate(self) -> np.ndarray:
        """Return the present iterate, boundary values included."""
        self._solution[self._operator.free] = self._x.array_r
        return self._solution

    def _fill(self, field: np.ndarray) -> None:
        self._operator.values(field, out=self._values)
        self._matrix.assemble()  # tells PETSc that the values, which it shares, have changed
