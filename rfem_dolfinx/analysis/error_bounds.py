"""Bounds on the error of the projected and the sketched solution."""

from __future__ import annotations

import math

import numpy as np

from rfem_dolfinx.analysis.checks import check_fraction
from rfem_dolfinx.analysis.linalg import largest_eigenvalue, solve_definite
from rfem_dolfinx.analysis.matrices import Operators
from rfem_dolfinx.analysis.sketch import optimal_variance


def subspace_error_bound(ops: Operators) -> float:
    """Bound norm(Pi u - Psi r) by the projection error (Proposition 4.4).

    The bound is absolute: lambda_max(A) / lambda_min(G) times norm(u - Pi u). It takes one sparse
    direct solve for u.
    """
    u = solve_definite(ops.A, ops.load)
    outside = np.linalg.norm(u - ops.basis @ (ops.basis.T @ u))
    return float(largest_eigenvalue(ops.A) / np.linalg.eigvalsh(ops.G)[0] * outside)


def sample_size(ops: Operators, epsilon: float, delta: float) -> int:
    """Return a number of samples that keeps the simulation error small (Proposition 4.5).

    The rule is c >= (1 + 1 / epsilon)^2 (tr(G)^2 - norm(G)^2) / (delta lambda_min(G)^2), for
    sampling by row norms. In the paper, the row norms that sum to tr(G) lack their squares.

    Args:
        ops: The matrices at one field.
        epsilon: The largest norm(Psi r^ - Psi r) / norm(Psi r) to accept.
        delta: The probability with which it may be exceeded.

    Raises:
        ValueError: `epsilon` or `delta` is outside (0, 1).
    """
    check_fraction("epsilon", epsilon)
    check_fraction("delta", delta)
    values = np.linalg.eigvalsh(ops.G)
    return max(1, math.ceil((1 + 1 / epsilon) ** 2 * optimal_variance(values / values[0]) / delta))


def total_error_bound(ops: Operators, epsilon: float) -> float:
    """Bound norm(Psi r^ - u), the absolute error of the sketched solution (Theorem 4.6).

    With `sample_size(ops, epsilon, delta)` samples it holds with probability at least 1 - delta.

    Raises:
        ValueError: `epsilon` is outside (0, 1).
    """
    check_fraction("epsilon", epsilon)
    # No term for norm(u - Pi u) is missing. The Galerkin projector P has the same norm as I - P,
    # so the subspace bound covers all of u - Psi r = (I - P)(u - Pi u).
    reduced = np.linalg.solve(ops.G, ops.basis.T @ ops.load)
    return subspace_error_bound(ops) + epsilon * float(np.linalg.norm(reduced))
