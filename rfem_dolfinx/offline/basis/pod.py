"""Orthonormal columns and proper orthogonal decomposition, for columns shared among ranks."""

from collections.abc import Callable

import numpy as np
import scipy

from rfem_dolfinx.parallel.comm import Ranks

# Multiplies columns by the matrix of an inner product. The result is unassembled.
Product = Callable[[np.ndarray], np.ndarray]


def cholesky_qr(columns: np.ndarray, product: Product, ranks: Ranks, most: int) -> np.ndarray:
    """Orthonormalise columns in order. Skip those that add nothing, and stop at ``most``."""
    for _ in range(2):
        gram = ranks.sum(columns.T @ product(columns))
        factor, kept = np.zeros_like(gram), list[int]()
        for j in range(len(gram)):
            rest = gram[j] - factor[:, j] @ factor
            if len(kept) < most and rest[j] > max(1e-11 * gram[j, j], 0.0):
                factor[j] = rest / np.sqrt(rest[j])
                kept.append(j)
        mix = np.zeros((len(gram), len(kept)))
        if kept:
            mix[kept] = scipy.linalg.solve_triangular(factor[np.ix_(kept, kept)], np.eye(len(kept)))
        columns = columns @ mix
        if np.abs(mix).max(initial=0.0) ** 2 * np.diag(gram).max(initial=0.0) < 1e4:
            break  # Well conditioned: one pass has lost nothing.
    return columns


def pod(snapshots: np.ndarray, metric: np.ndarray, ranks: Ranks, count: int) -> np.ndarray:
    """Return up to ``count`` POD modes in a diagonal metric, each scaled by its singular value."""
    gram = np.zeros((snapshots.shape[1],) * 2)
    for first in range(0, len(snapshots), 16384):
        rows = snapshots[first : first + 16384] * np.sqrt(metric[first : first + 16384, None])
        gram += rows.T @ rows
    gram = ranks.sum(gram)
    # One rank decides: the signs of eigenvectors could differ between machines.
    values, vectors = ranks.gather(np.linalg.eigh(gram) if ranks.rank == 0 else None)[0]
    useful = np.count_nonzero(values > 1e-14 * values.max(initial=0.0))
    return np.asarray(snapshots @ vectors[:, ::-1][:, : min(count, useful)])


def remove_span(columns: np.ndarray, basis: np.ndarray, product: Product, ranks: Ranks) -> None:
    """Take an orthonormal basis's part out of the columns, in place."""
    parts = ranks.sum(product(basis).T @ columns)
    for first in range(0, len(columns), 16384):
        columns[first : first + 16384] -= basis[first : first + 16384] @ parts
