"""Matérn's correlation between points whose coordinates are in units of the correlation length."""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from rfem_dolfinx.kernels.exp import exp
from rfem_dolfinx.kernels.simd import kernel

# The table spans these logarithms of the squared distance. Nearer points coincide but for rounding.
_NEAREST = -46.0
_FARTHEST = 18.0
# The table's step, which trades its size against an error of about 1e-13.
_STEP = 2.0**-8
# Above this smoothness the Bessel function overflows at the nearest distance.
_LARGEST_BESSEL_ORDER = 20.0
# The exponential of less than this is as good as zero, and its products would be subnormal.
_LEAST_EXPONENT = -100.0


class Matern:
    """The correlation ``2**(1 - nu) / Gamma(nu) * s**nu * K_nu(s)``, with ``s = sqrt(2 nu) d``.

    A Bessel function takes as long as thousands of multiply-adds, so it is read from a cubic
    spline in ``log(d**2)``, in which it is smooth for every ``nu``.
    """

    def __init__(self, nu: float) -> None:
        self._table = None
        if np.isfinite(nu):
            knots = np.arange(_NEAREST, _FARTHEST + _STEP, _STEP)
            formula = _bessel if nu <= _LARGEST_BESSEL_ORDER else _mixture
            values = formula(nu, np.exp(knots))
            values[values < math.exp(_LEAST_EXPONENT)] = 0.0
            self._table = np.ascontiguousarray(CubicSpline(knots, values).c.T)

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the correlation of each row of ``first`` with each row of ``second``."""
        squares = cdist(first, second, "sqeuclidean")
        if self._table is not None:
            _read_spline(self._table, squares.ravel())
            return np.asarray(squares)
        squares *= -0.5
        np.maximum(squares, _LEAST_EXPONENT, out=squares)
        return np.asarray(exp(squares.ravel()).reshape(squares.shape))


def _bessel(nu: float, squares: np.ndarray) -> np.ndarray:
    s = math.sqrt(2 * nu) * np.sqrt(squares)
    return np.asarray(
        np.exp((1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(s) - s) * kve(nu, s)
    )


def _mixture(nu: float, squares: np.ndarray) -> np.ndarray:
    """Average ``exp(-d**2 / (2 g))`` over g from a gamma distribution of shape nu and mean 1."""
    logs = np.linspace(-14.0, 8.0, 89) / math.sqrt(nu)
    density = np.exp(nu * (logs - np.expm1(logs)))
    return np.asarray(np.exp(-0.5 * np.outer(squares, np.exp(-logs))) @ density / density.sum())


@kernel
def _read_spline(table: np.ndarray, squares: np.ndarray) -> None:
    """Replace each squared distance with its correlation."""
    for i in range(len(squares)):
        if squares[i] <= math.exp(_NEAREST):
            squares[i] = 1.0
            continue
        place = min(math.log(squares[i]), _FARTHEST) - _NEAREST
        row = min(int(place / _STEP), len(table) - 1)
        t = place - row * _STEP
        squares[i] = ((table[row, 0] * t + table[row, 1]) * t + table[row, 2]) * t + table[row, 3]
