"""The stiffness matrix as a stored linear map of the field."""

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from benchmarks.case import Case


class StoredOperator:
    """A(p) and b on the free dofs, for a scalar form that is linear in p, with zero boundary data.

    Attributes:
        free: The dofs without a Dirichlet condition.
        load: The load on those dofs.
        indptr: The row starts of A(p), in CSR form.
        indices: Its columns.
    """

    def __init__(self, case: Case) -> None:
        space = case.space
        load = fem.assemble_vector(fem.form(case.L)).array
        fixed = np.full(len(load), np.nan)
        for bc in case.bcs:
            bc.set(fixed)
        if np.nan_to_num(fixed).any():
            raise ValueError("the stored operator needs boundary values of zero")
        self.free = np.flatnonzero(np.isnan(fixed))
        self.load = load[self.free]
        size = len(self.free)
        number = np.full(len(load), -1)
        number[self.free] = np.arange(size)

        # Only the upper triangle is computed from p. Copying it is cheaper than computing the rest.
        dofs = number[space.dofmap.list]
        cell_dofs = case.coefficient.function_space.dofmap.list
        rows, columns, cells = np.broadcast_arrays(
            dofs[:, :, None], dofs[:, None, :], cell_dofs[:, :, None]
        )
        upper = (rows >= 0) & (columns >= rows)
        places, entries = np.unique(rows[upper] * size + columns[upper], return_inverse=True)
        self._map = scipy.sparse.csc_matrix(
            (_cell_matrices(case)[upper], (entries, cells[upper])), shape=(len(places), len(dofs))
        )
        labels = np.arange(1, len(places) + 1)
        pattern = scipy.sparse.csr_matrix((labels, np.divmod(places, size)), shape=(size, size))
        pattern = pattern.maximum(pattern.T).sorted_indices()
        self.indptr, self.indices, self._mirror = pattern.indptr, pattern.indices, pattern.data - 1

    def values(self, field: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the CSR values of A(field)."""
        return np.take(self._map @ field, self._mirror, out=out, mode="clip")

    def matrix(self, field: np.ndarray) -> scipy.sparse.csr_matrix:
        """Return A(field)."""
        return scipy.sparse.csr_matrix((self.values(field), self.indices, self.indptr))


def _cell_matrices(case: Case) -> np.ndarray:
    """Return each cell's matrix at p = 1: the blocks of the form on the discontinuous space."""
    broken = fem.functionspace(case.mesh, ("DG", case.space.ufl_element().degree))
    one = fem.Function(case.coefficient.function_space)
    one.x.array[:] = 1.0
    v, u = case.a.arguments()
    swaps = {u: ufl.TrialFunction(broken), v: ufl.TestFunction(broken), case.coefficient: one}
    matrix = fem.assemble_matrix(fem.form(ufl.replace(case.a, swaps)))
    dofs = broken.dofmap.list
    return matrix.data.reshape(-1, dofs.shape[1])[dofs]
