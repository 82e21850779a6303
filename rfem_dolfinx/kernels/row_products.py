"""Sparse matrices times vectors that lie in rows, without SciPy's transposes and its dispatch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.simd import kernel


def products(
    matrices: Sequence[Any],
    rows: np.ndarray,
    out: np.ndarray | None = None,
    transpose: bool = False,
) -> np.ndarray:
    """Add to ``out``, or to zero, the products of rows ``(x, loads, columns)`` with each matrix.

    The matrices are ``csr_array``s, one for each load. Either array may have one row for all.
    """
    if out is None:
        out = np.zeros((len(rows), len(matrices), matrices[0].shape[transpose]))
    for load, each in enumerate(matrices):
        if len(each.data):
            _add_products(each.indptr, each.indices, each.data, transpose, load, rows, out)
    return out


@kernel
def _add_products(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    transpose: bool,
    load: int,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    for vector in range(len(rows)):
        x, y = rows[vector, load % rows.shape[1]], out[vector, load % out.shape[1]]
        for row in range(len(starts) - 1):
            first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
            if transpose:
                value = x[row]
                for at in range(first, last):
                    y[np.uint32(columns[at])] += entries[at] * value
            else:
                total = 0.0
                for at in range(first, last):
                    total += entries[at] * x[np.uint32(columns[at])]
                y[row] += total
