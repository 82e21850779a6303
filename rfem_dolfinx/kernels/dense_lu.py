"""Solves of small systems that are coercive but not symmetric, one field to a lane.

A matrix is the sum of a symmetric and a skew part, each packed as in `dense_cholesky`. If the first
is definite, elimination needs no pivoting: see Golub and Van Loan, Linear Algebra Appl. 28 (1979).
"""

import numpy as np

from rfem_dolfinx.kernels.simd import EIGHT, ONE, Width, gather, kernel, load, store


def solve_in_place(symmetric: np.ndarray, skew: np.ndarray, rights: np.ndarray) -> None:
    """Overwrite right-hand sides, ``(fields, k, size)``, with solutions."""
    whole = len(rights) // 8 * 8
    if whole:
        _solve(symmetric[:whole], skew[:whole], rights[:whole], EIGHT)
    if whole < len(rights):
        _solve(symmetric[whole:], skew[whole:], rights[whole:], ONE)


@kernel
def _factorise(
    symmetric: np.ndarray,
    skew: np.ndarray,
    size: int,
    lower: np.ndarray,
    upper: np.ndarray,
    width: Width,
) -> None:
    # The rows of L, whose diagonal holds the reciprocals of the pivots, and the columns of unit U.
    lanes, stride = len(width), symmetric.shape[1]
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            top = j * (j + 1) // 2
            even = gather(symmetric, row + j, stride, width)
            odd = gather(skew, row + j, stride, width)
            a, b = even + odd, even - odd
            for k in range(j):
                a -= load(lower, (row + k) * lanes, width) * load(upper, (top + k) * lanes, width)
                b -= load(upper, (row + k) * lanes, width) * load(lower, (top + k) * lanes, width)
            store(lower, (row + j) * lanes, a if j < i else 1.0 / a)
            store(upper, (row + j) * lanes, b * load(lower, (top + j) * lanes, width))


@kernel
def _solve(symmetric: np.ndarray, skew: np.ndarray, rights: np.ndarray, width: Width) -> None:
    (_, loads, size), lanes = rights.shape, len(width)
    lower, upper = np.empty((symmetric.shape[1], lanes)), np.empty((symmetric.shape[1], lanes))
    x = np.empty((size, lanes))
    for first in range(0, len(rights), lanes):
        _factorise(symmetric[first:], skew[first:], size, lower, upper, width)
        for j in range(loads):
            for i in range(size):
                row = i * (i + 1) // 2
                value = gather(rights, (first * loads + j) * size + i, loads * size, width)
                for k in range(i):
                    value -= load(lower, (row + k) * lanes, width) * load(x, k * lanes, width)
                store(x, i * lanes, value * load(lower, (row + i) * lanes, width))
            for i in range(size - 1, -1, -1):
                row, value = i * (i + 1) // 2, load(x, i * lanes, width)
                for k in range(i):
                    rest = load(x, k * lanes, width) - load(upper, (row + k) * lanes, width) * value
                    store(x, k * lanes, rest)
                for lane in range(lanes):
                    rights[first + lane, j, i] = x[i, lane]
