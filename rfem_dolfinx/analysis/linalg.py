"""The few matrix computations behind the bounds, for dense and sparse matrices alike."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from rfem_dolfinx.analysis.checks import Matrix

MAX_COLUMNS = 5000


def squared_row_norms(matrix: Matrix) -> np.ndarray:
    """Return the squared Euclidean norm of each row."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->i", matrix, matrix)
    return matrix.multiply(matrix).sum(axis=1)


def dense_gram(matrix: Matrix) -> np.ndarray:
    """Return B'B as an array, unless B has too many columns to factorise it."""
    if matrix.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"a dense factorisation is limited to {MAX_COLUMNS} columns, but the matrix has "
            f"{matrix.shape[1]}: use a coarser mesh, or X in place of Y"
        )
    gram = matrix.T @ matrix
    return gram if isinstance(gram, np.ndarray) else gram.toarray()


def largest_eigenvalue(matrix: sparse.csr_array) -> float:
    """Return the largest eigenvalue of a sparse symmetric matrix."""
    if matrix.shape[0] <= 100:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return float(linalg.eigsh(matrix, 1, which="LA", v0=start, tol=1e-10)[0][0])


def solve_definite(matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
    """Solve a sparse symmetric positive definite system directly."""
    factors = linalg.splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return factors.solve(rhs)
