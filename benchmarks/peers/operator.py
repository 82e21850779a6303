"""The stiffness matrix as a stored linear map of the field."""

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from benchmarks.case import Case


class StoredOperator:
    """A(p) and b on the free dofs, for a scalar form that is linear in a DG0 field p.

    Attributes:
        free: The dofs without a Dirichlet condition.
        load: The load on those dofs, without the share of the boundary values.
        boundary: The boundary values, and zero on the free dofs.
        indptr: The row starts of A(p), in CSR form.
        indices: Its columns.
    """

    def __init__(self, case: Case) -> None:
        space = case.space
        load = fem.assemble_vector(fem.form(case.L)).array
        fixed = np.full(len(load), np.nan)
        for bc in case.bcs:
            bc.set(fixed)
        self.boundary = np.nan_to_num(fixed)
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
        matrices = _cell_matrices(case)
        # Entries that are zero for every field, as across a right angle, would only add fill.
        is_zero = np.abs(matrices) < 1e-13 * np.abs(matrices).max(axis=(1, 2), keepdims=True)
        upper = (rows >= 0) & (columns >= rows) & ~is_zero
        places, entries = np.unique(rows[upper] * size + columns[upper], return_inverse=True)
        self._map = scipy.sparse.csc_matrix(
            (matrices[upper], (entries, cells[upper])), shape=(len(places), len(dofs))
        )
        labels = np.arange(1, len(places) + 1)
        pattern = scipy.sparse.csr_matrix((labels, np.divmod(places, size)), shape=(size, size))
        pattern = pattern.maximum(pattern.T).sorted_indices()
        self.indptr, self.indices, self._mirror = pattern.indptr, pattern.indices, pattern.data - 1

        lifted = np.einsum("cij,cj->ci", matrices, self.boundary[space.dofmap.list])
        touched = (dofs >= 0) & (lifted != 0)
        self._lift = scipy.sparse.csr_matrix(
            (lifted[touched], (dofs[touched], cells[:, :, 0][touched])), shape=(size, len(dofs))
        )

    def right_side(self, field: np.ndarray) -> np.ndarray:
        """Return the load, less what the boundary values add to A(field) u."""
        return self.load - self._lift @ field if self._lift.nnz else self.load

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
