"""The families of random fields.

Each function returns a float64 array of shape (count, cells). Row k does not depend on `count`.
All but iid fields are functions of position, so they are the same on any partition.
"""

from collections.abc import Callable

import numba
import numpy as np

type Seed = int | np.random.Generator | None
type Family = Callable[[np.ndarray, int, Seed], np.ndarray]

_FEATURES = 200
_SMOOTH_LENGTH = 0.5
_ROUGH_LENGTH = 0.15
_BLOCK = 1024  # cells whose coordinates and sums stay in the first-level cache

# cos(2 pi t) as a polynomial in t^2 for |t| <= 1/2, to float32's precision. Unlike a call to the
# maths library, it vectorises.
_COSINE = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.cos(2 * np.pi * np.sqrt(s)), 6, [0, 0.25])
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)


def iid(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return the paper's fields: uniform on [0.1, 100], independently in each cell."""
    return np.random.default_rng(seed).uniform(0.1, 100.0, (count, len(midpoints)))


def gaussian(
    midpoints: np.ndarray, count: int, seed: Seed, length: float = _SMOOTH_LENGTH
) -> np.ndarray:
    """Return Gaussian fields of covariance exp(-d^2 / (2 length^2)), by random Fourier features."""
    rng = np.random.default_rng(seed)
    x = np.ascontiguousarray(midpoints.T, dtype=np.float32)
    fields = np.empty((count, len(midpoints)))
    for field in fields:
        waves = rng.normal(scale=1 / (2 * np.pi * length), size=(_FEATURES, 3))
        shifts = rng.uniform(size=_FEATURES)
        _sum_cosines(x, waves.astype(np.float32), shifts.astype(np.float32), field)
        field *= np.sqrt(2 / _FEATURES)
    return fields


def smooth(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return lognormal fields: the exponential of `gaussian`."""
    fields = gaussian(midpoints, count, seed)
    return np.exp(fields, out=fields)


def rough(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return lognormal fields like `smooth`, but of correlation length 0.15."""
    fields = gaussian(midpoints, count, seed, _ROUGH_LENGTH)
    return np.exp(fields, out=fields)


def two_valued(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return fields that are 3 or 12, by the sign of a Gaussian field of length 0.15."""
    return np.where(gaussian(midpoints, count, seed, _ROUGH_LENGTH) > 0, 12.0, 3.0)


def inclusions(midpoints: np.ndarray, count: int, seed: Seed) -> np.ndarray:
    """Return fields that are 1 except in three random balls, each of value 10^U(-1, 1)."""
    rng = np.random.default_rng(seed)
    x, y, z = np.ascontiguousarray(midpoints.T)
    fields = np.ones((count, len(midpoints)))
    for field in fields:
        for _ in range(3):
            centre, radius = rng.uniform(-0.5, 0.5, 3), rng.uniform(0.15, 0.3)
            distance = (x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2
            field[distance < radius**2] = 10 ** rng.uniform(-1, 1)
    return fields


FAMILIES: dict[str, Family] = {
    "iid": iid,
    "smooth": smooth,
    "inclusions": inclusions,
    "rough": rough,
}


@numba.njit(cache=True, fastmath={"contract"})
def _sum_cosines(x: np.ndarray, waves: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the sum over k of cos(2 pi (waves[k] @ x + shifts[k]))."""
    for start in range(0, len(out), _BLOCK):
        stop = min(start + _BLOCK, len(out))
        x0, x1, x2 = x[0, start:stop], x[1, start:stop], x[2, start:stop]
        total = np.zeros(stop - start, dtype=np.float32)
        for k in range(len(shifts)):
            w0, w1, w2, shift = waves[k, 0], waves[k, 1], waves[k, 2], shifts[k]
            for i in range(len(total)):
                turns = shift + w0 * x0[i] + w1 * x1[i] + w2 * x2[i]
                turns -= np.rint(turns)
                square, value = turns * turns, _COSINE[6]
                for power in range(5, -1, -1):
                    value = value * square + _COSINE[power]
                total[i] += value
        out[start:stop] = total
