"""Fields with their accurate solutions, against which every error is measured."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from benchmarks.cache import cached, digest
from benchmarks.case import Case
from benchmarks.peers.stock import DIRECT, Stock


@dataclass(frozen=True)
class Sample:
    """Fields, their solutions, and the norm in which others are compared with those.

    Attributes:
        fields: One field per row.
        exact: DOLFINx's own solutions, one per row.
        weight: The norm of u is sqrt(u' weight u).
        key: Names all three in the cache.
    """

    fields: np.ndarray
    exact: np.ndarray
    weight: scipy.sparse.csr_matrix | LinearOperator
    key: str

    def norm(self, row: np.ndarray) -> float:
        """Return the norm of one solution."""
        return float(np.sqrt(abs(row @ (self.weight @ row))))

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """Return the relative error of each field's solution."""
        pairs = zip(rows, self.exact, strict=True)
        return np.array([self.norm(row - exact) / self.norm(exact) for row, exact in pairs])

    def first(self, count: int) -> "Sample":
        """Return the sample of the first few fields."""
        key = digest(self.key, f"first {count}")
        return Sample(self.fields[:count], self.exact[:count], self.weight, key)

    def observed(self, outputs: scipy.sparse.csr_matrix) -> "Sample":
        """Return the same sample, with the Euclidean norm of `outputs @ u` as its norm."""
        key = digest(self.key, outputs.data, outputs.indices)
        # The product is left unformed: for an integral it is dense.
        weight = aslinearoperator(outputs.T) @ aslinearoperator(outputs)
        return Sample(self.fields, self.exact, weight, key)


def solved_sample(
    case: Case, fields: np.ndarray, exact: Callable[[np.ndarray], np.ndarray] | None = None
) -> Sample:
    """Return the fields with their accurate solutions, from disk if possible, and the L2 norm.

    A form that is not symmetric needs its own ``exact`` solver.
    """
    v, u = case.a.arguments()
    mass = fem.assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx))
    load = fem.assemble_vector(fem.form(case.L)).array
    for bc in case.bcs:
        bc.set(load)
    key = digest(fields, case.a.signature(), load, case.mesh.geometry.x, case.space.dofmap.list)

    def solve() -> dict[str, np.ndarray]:
        if exact is not None:
            return {"exact": np.array([exact(field).copy() for field in fields])}
        solver = Stock(case)
        solver.use(DIRECT["mumps"] if case.mesh.topology.dim == 2 else {"pc_type": "icc"})
        return {"exact": np.array([solver.solve(field, 1e-12).copy() for field in fields])}

    weight = scipy.sparse.csr_matrix(mass.to_scipy(), copy=True)
    return Sample(fields, cached(f"exact-{key}", solve)["exact"], weight, key)
