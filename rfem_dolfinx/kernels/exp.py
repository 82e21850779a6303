"""The exponential of an array. Without AVX-512, NumPy takes one float64 at a time."""

import math
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.simd import kernel, read_only

# Adding this rounds a float to an integer, which is left in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


def exp(x: Any, out: np.ndarray | None = None) -> Any:
    """Do as ``np.exp``, to within 1e-15. ``out`` is C-contiguous float64, and apart from x."""
    if np.ndim(x) > 0:
        out = np.empty(np.shape(x)) if out is None else out
        if _exp(read_only(np.ascontiguousarray(x, dtype=np.float64).ravel()), out.ravel()):
            return out
    return np.exp(x, out=out)


@kernel
def _exp(x: np.ndarray, out: np.ndarray) -> bool:
    """Fill ``out`` by ``exp(x) = 2**k exp(r)``. Tell whether every x was in the range of that."""
    outside = 0
    for i in range(len(x)):
        rounded = x[i] * (1 / math.log(2)) + _ROUNDER
        k = rounded - _ROUNDER
        r, series = (x[i] - k * _LN2_HIGH) - k * _LN2_LOW, 0.0
        for coefficient in _TAYLOR:
            series = series * r + coefficient
        power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        out[i] = series * power
        outside += not abs(x[i]) < 700.0
    return outside == 0
