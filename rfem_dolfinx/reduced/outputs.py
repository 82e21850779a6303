"""Outputs from reduced solutions.

The table of outputs has shape ``(rho + 1, m)``: the outputs of each basis vector, then of the lift.
"""

from typing import Any

import numpy as np


def reduced_outputs(table: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return the outputs for each row of coordinates."""
    # Not BLAS, whose own threads would oversubscribe the cores under MPI.
    return np.asarray(table[-1] + np.einsum("fi,im->fm", coordinates, table[:-1]))


def output_weights(weights: Any, count: int) -> np.ndarray:
    """Return the weights of the outputs in a gradient. They are all 1 by default."""
    if weights is None:
        return np.ones(count)
    values = np.atleast_1d(np.asarray(weights))
    if values.dtype.kind not in "fiub" or values.shape != (count,):
        raise ValueError(
            f"weights must be {count} real numbers, one for each output, "
            f"not an array of shape {values.shape} and type {values.dtype}"
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"weights must be finite, but weight {np.isfinite(values).argmin()} is not"
        )
    return values.astype(np.float64)
