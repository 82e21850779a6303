"""Bounds on the extreme eigenvalues of the stiffness matrix."""

from __future__ import annotations

import math

import numpy as np

from rfem_dolfinx.analysis.matrices import Operators


def largest_eigenvalue_bounds(ops: Operators) -> tuple[float, float]:
    """Bound the largest eigenvalue of A from both sides (Lemma 2.2).

    Returns:
        The largest diagonal entry of A, and d + 1 times it.
    """
    diagonal = float(ops.A.diagonal().max())
    return diagonal, (ops.dimension + 1) * diagonal


def smallest_eigenvalue_bound(ops: Operators) -> float:
    """Bound the smallest eigenvalue of A from below (Lemma 2.3).

    The lemma leaves its constant C open. The values here hold on every domain: 4 / |Omega| on an
    interval, pi / 13.2 in the plane, and 0.15 (pi / 2)^(4/3) |Omega|^(1/3) in space. They follow
    from Sobolev's inequality, Hölder's over the cells, and the least eigenvalue of a cell's mass
    matrix, which is its volume over (d + 1)(d + 2).

    Raises:
        ValueError: Part of the boundary has no Dirichlet condition. The lemma does not hold then.
    """
    _check_boundary_is_fixed(ops)
    smallness = ops.volumes.mean() / ops.volumes
    if ops.dimension == 1:
        factor = 4 / ops.volumes.sum()
    elif ops.dimension == 2:
        # The embedding in L^(2t), at t = 1 + log(max smallness), costs a factor of
        # (3 / pi) (1 + t)^(1 + 1/t) e^(1 - 1/t), which is below (3 / pi) 4.4 t.
        factor = math.pi / 13.2 / (1 + math.log(smallness.max()))
    else:
        sobolev = 3 * (math.pi / 2) ** (4 / 3)
        factor = sobolev / 20 * np.cbrt(ops.volumes.sum()) * np.sqrt(smallness).mean() ** (-2 / 3)
    return float(factor * ops.p.min() / ops.p.size)


def _check_boundary_is_fixed(ops: Operators) -> None:
    # The gradient of a shape function that vanishes on the boundary integrates to zero.
    for axis in range(ops.dimension):
        derivative = ops.D[axis :: ops.dimension]
        if (np.abs(ops.volumes @ derivative) > 1e-6 * (ops.volumes @ abs(derivative))).any():
            raise ValueError(
                "the bound on the smallest eigenvalue needs a flat domain with a Dirichlet "
                "condition on its whole boundary"
            )
