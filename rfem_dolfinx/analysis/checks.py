"""Checks on the arguments that the analysis functions share."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from scipy import sparse

type Matrix = np.ndarray | sparse.csr_array


def check_fraction(name: str, value: float) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number strictly between 0 and 1, not {value!r}")


def check_samples(samples: int) -> None:
    """Refuse anything but a positive whole number of samples."""
    if isinstance(samples, bool) or not isinstance(samples, numbers.Integral) or samples < 1:
        raise ValueError(f"samples must be a positive integer, not {samples!r}")


def as_matrix(name: str, values: Any) -> Matrix:
    """Return a real, finite, non-zero matrix in double precision, sparse if it came so."""
    matrix = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be a real 2-D array or sparse matrix, but is a {type(values).__name__} "
            f"of shape {matrix.shape} and type {matrix.dtype}"
        )
    entries = matrix.data if sparse.issparse(matrix) else matrix
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} has NaN or infinite entries")
    if not np.any(entries):
        raise ValueError(f"{name} has no entry other than zero")
    return matrix.astype(np.float64, copy=False)


def as_vector(name: str, values: Any, size: int, positive: bool = False) -> np.ndarray:
    """Return `size` real, finite values in double precision."""
    vector = np.asarray(values)
    if vector.shape != (size,) or vector.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be {size} real values, but has shape {vector.shape} "
            f"and type {vector.dtype}"
        )
    good = np.isfinite(vector) & (vector > 0 if positive else True)
    if not good.all():
        first = int(np.argmin(good))
        raise ValueError(
            f"{name} must be {'positive and ' if positive else ''}finite: "
            f"entry {first} is {vector[first]}"
        )
    return vector.astype(np.float64, copy=False)


def as_distribution(values: Any, size: int) -> np.ndarray:
    """Return `size` probabilities that sum to one."""
    distribution = as_vector("distribution", values, size)
    if (distribution < 0).any():
        raise ValueError(f"distribution is negative at row {np.argmin(distribution)}")
    if abs(distribution.sum() - 1) > 1e-6:
        raise ValueError(f"distribution must sum to 1, but sums to {distribution.sum():.6g}")
    return distribution / distribution.sum()
