"""The row sketch G^ = X' S S' X: its draw, its variance and its singular values."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from rfem_dolfinx.analysis.checks import (
    as_distribution,
    as_matrix,
    check_fraction,
    check_samples,
)
from rfem_dolfinx.analysis.linalg import dense_gram, largest_eigenvalue, squared_row_norms
from rfem_dolfinx.analysis.matrices import Operators


def sketching_matrix(
    distribution: Any, samples: int, seed: int | np.random.Generator | None = None
) -> sparse.csc_array:
    """Draw the matrix S of Section 3.

    X' S S' X is an unbiased estimate of G (Proposition 3.1). S S' is one of the identity
    (Corollary 3.2), but only on the rows of positive probability.

    Args:
        distribution: The probability xi of each row.
        samples: The number c of independent draws.
        seed: An int or a NumPy `Generator`.

    Returns:
        S, of shape (rows, samples), with one entry in each column.
    """
    check_samples(samples)
    xi = as_distribution(distribution, np.size(distribution))
    rows = np.random.default_rng(seed).choice(xi.size, samples, p=xi)
    entries = 1 / np.sqrt(samples * xi[rows])
    return sparse.csc_array((entries, rows, np.arange(samples + 1)), shape=(xi.size, samples))


def sketch_variance(matrix: Any, samples: int, distribution: Any = None) -> float:
    """Return the mean of the squared Frobenius norm of G - G^ (Proposition 3.3 and its proof).

    For the row-norm distribution it is (tr(G)^2 - norm(G)^2) / c, and no other gives less.

    Args:
        matrix: X, or any other array or sparse matrix of at most 5000 columns.
        samples: The number c of independent draws.
        distribution: The probability of each row. Default: the row-norm distribution.

    Raises:
        ValueError: A row that is not zero has probability zero, so that the sketch is biased.
    """
    check_samples(samples)
    checked = as_matrix("matrix", matrix)
    gram, norms = dense_gram(checked), squared_row_norms(checked)
    xi = norms / norms.sum() if distribution is None else as_distribution(distribution, norms.size)
    drawn = xi > 0
    missed = np.flatnonzero(~drawn & (norms > np.finfo(float).eps * norms.max()))
    if missed.size:
        raise ValueError(f"row {missed[0]} is not zero but is never drawn: the sketch is biased")
    second_moment = np.sum(norms[drawn] ** 2 / xi[drawn])
    return max(float(second_moment - np.sum(gram**2)), 0.0) / samples


def sketch_variance_bound(ops: Operators, samples: int) -> float:
    """Bound the row-norm sketch's variance without the basis (Proposition 3.3).

    The bound is (d p_Omega norm(D)^2)^2 / c. The paper prints norm(D) to the power 2, not 4.
    """
    check_samples(samples)
    return _trace_bound(ops) ** 2 / samples


def largest_singular_value_bounds(ops: Operators) -> tuple[float, float]:
    """Bound the largest singular value of every row-norm sketch from above (Proposition 3.4).

    Returns:
        tr(G), and the looser d p_Omega norm(D)^2, where p_Omega is the integral of p.
    """
    return float(np.trace(ops.G)), _trace_bound(ops)


def singular_value_lower_bounds(
    ops: Operators, samples: int, gamma: float
) -> tuple[np.ndarray, float]:
    """Bound each singular value of the row-norm sketch from below (Proposition 3.5).

    The paper's probability needs the mean of norm(G - G^), which has no closed form. The one here
    is Markov's inequality for the square of that norm, whose mean is `sketch_variance`.

    Args:
        ops: The matrices at one field.
        samples: The number c of independent draws.
        gamma: The loss allowed, as a fraction of the smallest singular value of G.

    Returns:
        The bounds, largest first, and a probability with which at least they all hold.
    """
    check_fraction("gamma", gamma)
    check_samples(samples)
    values = np.linalg.eigvalsh(ops.G)[::-1]
    loss = gamma * values[-1]
    return values - loss, max(0.0, float(1 - optimal_variance(values) / samples / loss**2))


def optimal_variance(eigenvalues: np.ndarray) -> float:
    """Return tr(G)^2 - norm(G)^2, the variance of one draw by row norms, from G's eigenvalues."""
    return float(eigenvalues @ (eigenvalues.sum() - eigenvalues))


def _trace_bound(ops: Operators) -> float:
    return ops.dimension * float(ops.p @ ops.volumes) * largest_eigenvalue(ops.D.T @ ops.D)
