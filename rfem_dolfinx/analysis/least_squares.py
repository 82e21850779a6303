"""The finite element system and its projection as least squares problems."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rfem_dolfinx.analysis.linalg import solve_definite
from rfem_dolfinx.analysis.matrices import Operators


def full_least_squares(ops: Operators) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the least squares form of A u = b (Section 2.3).

    Returns:
        Y and y = Z^(-1/2) pinv(D') b. The minimiser of norm(Y u - y) is the solution u.
    """
    return ops.Y, _target(ops)


def projected_least_squares(ops: Operators) -> tuple[np.ndarray, np.ndarray]:
    """Return the least squares form of G r = Psi' b (Lemma 2.4).

    Returns:
        X and the y of `full_least_squares`. The minimiser of norm(X r - y) is r.
    """
    return ops.X, _target(ops)


def _target(ops: Operators) -> np.ndarray:
    # D has full column rank, so pinv(D') = D inv(D'D), and nothing dense is needed.
    return ops.D @ solve_definite(ops.D.T @ ops.D, ops.load) / np.sqrt(ops.Z.diagonal())
