"""The paper's matrices at one coefficient field."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rfem_dolfinx.analysis.checks import as_matrix, as_vector
from rfem_dolfinx.analysis.linalg import dense_gram

MAX_ENTRIES = 2**28


@dataclass(frozen=True, eq=False, repr=False)
class Operators:
    """The matrices of Sections 2.2 and 2.3, for k cells in d dimensions and n unknowns.

    `operators(problem, p)` reads them from a problem. They can also be built from plain arrays,
    and `dataclasses.replace` gives those of another field or basis.

    Attributes:
        D: The gradients of the shape functions, d consecutive rows to a cell. Sparse, (k d, n).
        volumes: The cell volumes omega, (k,).
        p: The coefficient, (k,).
        basis: Psi, with orthonormal columns, (n, rho).
        load: b, (n,).

    Raises:
        ValueError: The shapes disagree, a value is not admissible, the basis is not orthonormal,
            or no unknown is fixed, so that A is singular.
    """

    D: sparse.csr_array
    volumes: np.ndarray
    p: np.ndarray
    basis: np.ndarray
    load: np.ndarray

    def __post_init__(self) -> None:
        gradient = sparse.csr_array(as_matrix("D", self.D))
        (rows, unknowns), cells = gradient.shape, np.size(self.volumes)
        if rows not in (cells, 2 * cells, 3 * cells):
            raise ValueError(f"D must have 1, 2 or 3 rows for each of {cells} cells, not {rows}")
        if np.abs(gradient.sum(axis=1)).max() <= 1e-10 * np.abs(gradient.data).max():
            raise ValueError(
                "the paper's analysis needs an invertible stiffness matrix, but no unknown is "
                "fixed: pin one node of a pure Neumann problem with a Dirichlet condition"
            )
        basis = as_matrix("basis", self.basis)
        if basis.shape[0] != unknowns:
            raise ValueError(f"basis must have {unknowns} rows, but has {basis.shape[0]}")
        if np.abs(dense_gram(basis) - np.eye(basis.shape[1])).max() > 1e-8:
            raise ValueError("basis must have orthonormal columns: pass numpy.linalg.qr(basis).Q")
        for name, value in {
            "D": gradient,
            "volumes": as_vector("volumes", self.volumes, cells, positive=True),
            "p": as_vector("p", self.p, cells, positive=True),
            "basis": basis if isinstance(basis, np.ndarray) else basis.toarray(),
            "load": as_vector("load", self.load, unknowns),
        }.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        n, rho = self.basis.shape
        return f"Operators(k={self.p.size}, d={self.dimension}, n={n}, rho={rho})"

    @property
    def dimension(self) -> int:
        """The number d of rows to a cell."""
        return self.D.shape[0] // self.p.size

    @cached_property
    def Z(self) -> sparse.csr_array:
        """The diagonal matrix of volume times coefficient, each d times. Sparse, (k d, k d)."""
        return sparse.diags_array(np.repeat(self.volumes * self.p, self.dimension), format="csr")

    @cached_property
    def Y(self) -> sparse.csr_array:
        """Z^(1/2) D. Sparse, (k d, n)."""
        return self.Z.sqrt() @ self.D

    @cached_property
    def X(self) -> np.ndarray:
        """Y Psi, (k d, rho). It has no sparsity, and is refused above 2^28 entries (2 GiB)."""
        shape = self.D.shape[0], self.basis.shape[1]
        if shape[0] * shape[1] > MAX_ENTRIES:
            raise ValueError(
                f"X is dense and limited to {MAX_ENTRIES} entries, but would have shape {shape}: "
                "use a coarser mesh or a smaller basis"
            )
        return self.Y @ self.basis

    @cached_property
    def A(self) -> sparse.csr_array:
        """The stiffness matrix Y'Y. Sparse, (n, n)."""
        return sparse.csr_array(self.Y.T @ self.Y)

    @cached_property
    def G(self) -> np.ndarray:
        """The Gram matrix X'X = Psi' A Psi, (rho, rho)."""
        return self.basis.T @ (self.A @ self.basis)
