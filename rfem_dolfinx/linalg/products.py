"""Residuals and energies on this rank's part of some matrices."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from rfem_dolfinx.kernels import native
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices

# What ``kernels/residual.c`` takes in place of the start of row sums that are not stored.
_NO_SUMS: dict[str | None, int] = {"zero": -1, None: -2}
# So many matrices share one pass of the assembly: a register of AVX2.
_TOGETHER = 4


def record_of(pattern: Pattern) -> native.Record:
    """Return the ``pattern`` of ``kernels/residual.c``."""
    return native.Record(
        size=pattern.size,
        block=pattern.block,
        starts=np.ascontiguousarray(pattern.starts, np.int64),
        columns=np.ascontiguousarray(pattern.columns, np.int32),
        diagonal=pattern.diagonal.start,
        sums=_NO_SUMS.get(pattern.row_sums, pattern.sums.start),
        above=pattern.above.start,
    )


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
    """Take one matrix's products with rows ``(k, dofs)`` off those of ``out``, in float64.

    Returns:
        For each row x, ``x @ A @ x`` and the sum of the magnitudes of its terms.
    """
    rows = np.ascontiguousarray(rows, np.float64)
    kernels, matrix = native.library("products"), (record_of(pattern), values)
    forces, sums = np.zeros(rows.shape), np.empty((len(rows), 2))
    if pattern.symmetric:
        native.call(kernels.symmetric_forces, *matrix, len(rows), rows, forces, sums)
    else:
        vectors = len(rows), rows, np.abs(rows), forces, sums
        native.call(kernels.general_forces, *matrix, transpose, *vectors)
        sums[:, 0] = -np.vecdot(rows, forces)
    out += forces
    return sums


def residuals(
    pattern: Pattern, matrices: Matrices, loads: np.ndarray, rows: np.ndarray, transpose: bool
) -> np.ndarray:
    """Return ``loads - A rows``, unassembled, for rows of shape ``(matrices, k, dofs)``."""
    result = np.array(np.broadcast_to(loads, rows.shape), order="C")
    for values, states, out in zip(_columns(pattern, matrices, len(rows)), rows, result):
        subtract_products(pattern, values, states, out, transpose)
    return result


def energies(pattern: Pattern, matrices: Matrices, rows: np.ndarray) -> np.ndarray:
    """Return this rank's part of ``x @ A @ x`` for rows of shape ``(matrices, k, dofs)``."""
    result, waste = np.empty(rows.shape[:2]), np.zeros(rows.shape[1:])
    for values, states, out in zip(_columns(pattern, matrices, len(rows)), rows, result):
        out[:] = subtract_products(pattern, values, states, waste)[:, 0]
    return result


def _columns(pattern: Pattern, matrices: Matrices, count: int) -> Iterator[np.ndarray]:
    """Yield `column_of` each matrix."""
    whole = count - count % _TOGETHER
    values = np.empty((pattern.length * bool(whole), _TOGETHER))
    for first in range(0, whole, _TOGETHER):
        matrices.fill(range(first, first + _TOGETHER), values)
        yield from map(np.ascontiguousarray, np.hsplit(values, _TOGETHER))
    for row in range(whole, count):
        yield column_of(pattern, matrices, row)
