"""Residuals and energies on this rank's part of some matrices."""

import numpy as np
from scipy import sparse

from rfem_dolfinx.kernels.differences import subtract_product
from rfem_dolfinx.kernels.simd import ONE
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices


def column_of(pattern: Pattern, matrices: Matrices, row: int) -> np.ndarray:
    """Return one matrix's values, in one column."""
    values = np.empty((pattern.length, 1))
    matrices.fill([row], values)
    return values


def as_sparse(pattern: Pattern, values: np.ndarray) -> sparse.csr_array:
    """Return the matrix of one column of values."""
    below, above = (
        sparse.csr_array((part[:, 0], pattern.columns, pattern.starts), (pattern.size,) * 2)
        for part in (values[: len(pattern.columns)], values[pattern.above])
    )
    return sparse.csr_array(below + above.T + sparse.diags_array(values[pattern.diagonal, 0]))


def subtract_products(
    pattern: Pattern, values: np.ndarray, rows: np.ndarray, out: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """Take one matrix's products with C-contiguous rows ``(k, dofs)`` off those of ``out``.

    Returns:
        For each row x, ``x @ A @ x`` and the sum of the magnitudes of its terms.
    """
    if pattern.row_sums is None:
        matrix = as_sparse(pattern, values)
        products = rows @ (matrix if transpose else matrix.T)
        out -= products
        both = np.vecdot(rows, products), np.vecdot(np.abs(rows), np.abs(rows) @ abs(matrix))
        return np.column_stack(both)
    sums, forces = np.empty((len(rows), 2, 1)), np.zeros_like(rows)
    arrays = pattern.starts, pattern.columns, values, values[pattern.sums]
    for row, force, own in zip(rows, forces, sums):
        vectors = row.reshape(-1, 1), force.reshape(-1, 1), own
        subtract_product(*arrays, *vectors, (0,) * pattern.block, ONE, ONE)
    out += forces
    if pattern.block > 1:  # The kernel's sum takes the coupling of two nodes to be symmetric.
        sums[:, 0, 0] = -np.vecdot(rows, forces)
    return sums[..., 0]


def residuals(
    pattern: Pattern, matrices: Matrices, loads: np.ndarray, rows: np.ndarray, transpose: bool
) -> np.ndarray:
    """Return ``loads - A rows``, unassembled, for rows of shape ``(matrices, k, dofs)``."""
    result = np.array(np.broadcast_to(loads, rows.shape), order="C")
    for at, (states, out) in enumerate(zip(rows, result)):
        subtract_products(pattern, column_of(pattern, matrices, at), states, out, transpose)
    return result


def energies(pattern: Pattern, matrices: Matrices, rows: np.ndarray) -> np.ndarray:
    """Return this rank's part of ``x @ A @ x`` for rows of shape ``(matrices, k, dofs)``."""
    result, waste = np.empty(rows.shape[:2]), np.zeros(rows.shape[1:])
    for at, states in enumerate(np.ascontiguousarray(rows, dtype=np.float64)):
        result[at] = subtract_products(pattern, column_of(pattern, matrices, at), states, waste)[
            :, 0
        ]
    return result
