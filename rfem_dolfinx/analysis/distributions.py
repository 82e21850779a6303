"""The two distributions on the rows of a matrix, and how far apart they are."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rfem_dolfinx.analysis.checks import Matrix, as_matrix
from rfem_dolfinx.analysis.linalg import dense_gram, squared_row_norms

_BLOCK_ENTRIES = 2**22


class Distance(NamedTuple):
    """A difference of two distributions, in two norms: ``euclidean`` and ``maximum``."""

    euclidean: float
    maximum: float


def row_norm_distribution(matrix: Any) -> np.ndarray:
    """Return probabilities in proportion to the squared row norms (Section 3.1).

    For X this is the distribution of least variance (Proposition 3.3). Line 5 of Algorithm 1
    omits the squares.

    Args:
        matrix: X, Y or any other array or sparse matrix.
    """
    norms = squared_row_norms(as_matrix("matrix", matrix))
    return norms / norms.sum()


def leverage_distribution(matrix: Any) -> np.ndarray:
    """Return probabilities in proportion to the rows' leverage scores (Section 3.1).

    The scores themselves are these times the rank.

    Args:
        matrix: X, Y or any other array or sparse matrix. The factorisation is dense, so the limit
            is 5000 columns.
    """
    checked = as_matrix("matrix", matrix)
    whitening = _whitening(dense_gram(checked))
    step = _BLOCK_ENTRIES // whitening.shape[1]
    blocks: list[Matrix] = [checked[i : i + step] for i in range(0, checked.shape[0], step)]
    scores = np.concatenate([squared_row_norms(block @ whitening) for block in blocks])
    return scores / scores.sum()


def distribution_distance(matrix: Any) -> Distance:
    """Return the distance between the leverage and row-norm distributions (Section 3.1).

    Args:
        matrix: As for `leverage_distribution`: at most 5000 columns.
    """
    return _norms(leverage_distribution(matrix) - row_norm_distribution(matrix))


def distribution_distance_bound(matrix: Any) -> Distance:
    """Bound `distribution_distance` by the spread of the singular values.

    For X this is Lemma 4.1, and Lemma 3.6 when Z is uniform. For Y it is Corollary 4.3, with n
    where the paper prints rho.

    Args:
        matrix: As for `leverage_distribution`: at most 5000 columns.
    """
    gram = dense_gram(as_matrix("matrix", matrix))
    rank = _whitening(gram).shape[1]
    return _norms(np.linalg.eigvalsh(gram)[-rank:] / np.trace(gram) - 1 / rank)


def _whitening(gram: np.ndarray) -> np.ndarray:
    """Return W such that the columns of B W are an orthonormal basis of those of B."""
    # With columns of unit length, a high contrast is not mistaken for a loss of rank.
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 10 * len(values) * np.finfo(float).eps * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


def _norms(difference: np.ndarray) -> Distance:
    return Distance(float(np.linalg.norm(difference)), float(np.abs(difference).max()))
