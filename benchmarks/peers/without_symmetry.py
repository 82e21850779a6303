"""The stock and the tuned peer, for matrices that are not symmetric or not definite."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy import sparse

from benchmarks.any_form import SplitCase
from benchmarks.peers.krylov import new_prefix

_LU = {"ksp_type": "preonly", "pc_type": "lu"}
SOLVERS: dict[str, dict[str, Any]] = {
    "mumps": _LU | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100},
    "lu, nd": _LU | {"pc_factor_mat_ordering_type": "nd"},
    "lu, qmd": _LU | {"pc_factor_mat_ordering_type": "qmd"},
    "lu, metis": _LU | {"pc_factor_mat_ordering_type": "metisnd"},
    "bicgstab, ilu": {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_rtol": 1e-9, "ksp_max_it": 300},
}


class StockLU:
    """One `LinearProblem`, reused."""

    name = "stock"

    def __init__(self, case: SplitCase) -> None:
        self._case, self._field = case, case.coefficient.copy()

    def use(self, options: dict[str, Any]) -> None:
        """Switch to these PETSc options."""
        case = self._case
        a = ufl.replace(case.a, {case.coefficient: self._field})
        self._problem = LinearProblem(
            a, case.L, bcs=case.bcs, petsc_options_prefix=new_prefix(), petsc_options=options
        )

    def solve(self, field: np.ndarray) -> np.ndarray:
        """Return the solution, in a buffer that is reused."""
        self._field.x.array[:] = field
        return self._problem.solve().x.array


class TunedLU:
    """A stored map from the weights to the matrix and the load, with the analysis kept."""

    name = "tuned"

    def __init__(self, case: SplitCase) -> None:
        self._terms, whole = case.terms, _matrix(case.a)
        size, cells = whole.shape[0], len(case.coefficient.x.array)
        rows, columns = np.repeat(np.arange(size), np.diff(whole.indptr)), whole.indices
        self._solution, self._free = np.zeros(size), np.ones(size, dtype=bool)
        for bc in case.bcs:
            bc.set(self._solution)
            self._free[bc.dof_indices()[0]] = False
        parts = [_by_cell(case, term.form, rows, columns, cells) for term in case.terms]
        fixed = np.zeros(len(rows)) if case.fixed is None else _matrix(case.fixed)[rows, columns]
        entries = sparse.hstack([*parts, sparse.csr_array(fixed[:, None])], format="csr")
        kept, number = self._free[rows] & self._free[columns], np.cumsum(self._free) - 1
        lift = sparse.csr_array((self._solution[columns], (rows, np.arange(len(rows)))))
        self._to_matrix, self._to_load = entries[kept], -(lift @ entries)[self._free]
        self._load = fem.assemble_vector(fem.form(case.L)).array[self._free]
        starts = np.searchsorted(number[rows[kept]], np.arange(number[-1] + 2))
        self._pattern = starts.astype(PETSc.IntType), number[columns[kept]].astype(PETSc.IntType)

    def use(self, options: dict[str, Any]) -> None:
        """Switch to these PETSc options."""
        self._values, size = np.zeros(len(self._pattern[1])), len(self._load)
        arrays = *self._pattern, self._values
        self._matrix = PETSc.Mat().createAIJWithArrays(size, arrays, comm=PETSc.COMM_SELF)
        self._unknowns, self._right = self._matrix.createVecs()
        self._solver, prefix = PETSc.KSP().create(PETSc.COMM_SELF), new_prefix()
        self._solver.setOperators(self._matrix)
        self._solver.setOptionsPrefix(prefix)
        for key, value in options.items():
            PETSc.Options()[prefix + key] = value
        self._solver.setFromOptions()

    def solve(self, field: np.ndarray) -> np.ndarray:
        """Return the solution, in a buffer that is reused."""
        weights = np.concatenate([*(term.weight(field, np) for term in self._terms), [1.0]])
        self._values[:] = self._to_matrix @ weights
        self._matrix.assemble()  # This tells the solver that the values have changed.
        self._right.array[:] = self._load + self._to_load @ weights
        self._solver.solve(self._right, self._unknowns)
        self._solution[self._free] = self._unknowns.array_r
        return self._solution


def _matrix(form: Any) -> sparse.csr_array:
    compiled = fem.form(form) if isinstance(form, ufl.Form) else form
    return sparse.csr_array(fem.assemble_matrix(compiled).to_scipy().tocsr(), copy=True)


def _by_cell(
    case: SplitCase, form: Any, rows: np.ndarray, columns: np.ndarray, cells: int
) -> sparse.csr_array:
    """Return a term's entries for each cell's weight, from a few assemblies of cells far apart."""
    weight, parts = case.coefficient.copy(), []
    compiled, midpoints = fem.form(form(weight)), case.midpoints[:, :2]
    side = round((cells / 2) ** 0.5)
    # Cells of one colour are three squares apart, and so add to no common entry.
    colours = (np.rint(3 * side * midpoints).astype(int) % 9) @ [1, 9]
    for colour in np.unique(colours):
        chosen, found = colours == colour, []
        for values in (chosen, chosen * np.arange(cells)):
            weight.x.array[:] = values
            found.append(_matrix(compiled)[rows, columns])
        at = np.flatnonzero(np.abs(found[0]) > 1e-11 * np.abs(found[0]).max())
        parts.append((found[0][at], at, np.rint(found[1][at] / found[0][at]).astype(int)))
    values, at, cell = map(np.concatenate, zip(*parts))
    return sparse.csr_array((values, (at, np.clip(cell, 0, cells - 1))), (len(rows), cells))
