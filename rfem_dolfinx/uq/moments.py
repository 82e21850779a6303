"""Streamed moments, and the control-variate estimates of mean and variance that follow from them.

Write S for a sketched value, Y for the accurate one and D = Y - S. All N samples give S, and M
of them also give D. Then

    mean = mean_N(S) + mean_M(D),    variance = var_N(S) + var_M(S + D) - var_M(S)

are unbiased for Y however poor the sketch is. A poor sketch only widens their intervals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.special import stdtrit

from rfem_dolfinx.kernels.simd import kernel

# The interval of a variance needs fourth moments.
_ORDER = 4
# Columns summed at a time: their four sums stay in the first-level cache across a block of rows.
_TILE = 512

type Total = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Statistics:
    """The estimated mean and variance of n quantities.

    Attributes:
        mean: Shape (n,).
        variance: Shape (n,).
        mean_interval: Lower and upper ends of each mean's 95% confidence interval, shape (2, n).
        variance_interval: The same for each variance.
    """

    mean: np.ndarray
    variance: np.ndarray
    mean_interval: np.ndarray
    variance_interval: np.ndarray


@kernel
def add_power_sums(rows: np.ndarray, origin: np.ndarray, sums: np.ndarray) -> None:
    """Add the column sums of `(rows - origin) ** k` to `sums[k]`, for k from 1 to 4."""
    for start in range(0, rows.shape[1], _TILE):
        tile = slice(start, start + _TILE)
        centre = origin[tile]
        first, second, third, fourth = sums[1, tile], sums[2, tile], sums[3, tile], sums[4, tile]
        for i in range(rows.shape[0]):
            row = rows[i, tile]
            for j in range(row.size):
                value = row[j] - centre[j]
                square = value * value
                first[j] += value
                second[j] += square
                third[j] += square * value
                fourth[j] += square * square


class Accumulator:
    """Power sums of S over all samples, and of S and D together over the corrected ones.

    The sums are taken about the first sample, so that a large offset costs no digits.

    Args:
        size: The number n of quantities.
    """

    def __init__(self, size: int) -> None:
        self._origin = np.zeros(size)
        self._difference_origin = np.zeros(size)
        self._all = np.zeros((_ORDER + 1, size))
        self._paired = np.zeros((_ORDER + 1, _ORDER + 1, size))
        self._count = self._pairs = 0

    def add(self, sketched: np.ndarray, accurate: np.ndarray | None = None) -> None:
        """Take in a block of samples, shape (samples, n), and their accurate values if any."""
        if not self._count:
            self._origin[:] = sketched[0]
        self._count += len(sketched)
        self._all[0] = self._count
        add_power_sums(np.ascontiguousarray(sketched), self._origin, self._all)
        if accurate is None:
            return
        if not self._pairs:
            self._difference_origin[:] = accurate[0] - sketched[0]
        self._pairs += len(sketched)
        for sketch, truth in zip(sketched, accurate, strict=True):
            s = _powers(sketch - self._origin)
            d = _powers(truth - sketch - self._difference_origin)
            for i in range(_ORDER + 1):
                self._paired[i, : _ORDER + 1 - i] += s[i] * d[: _ORDER + 1 - i]

    def statistics(self, total: Total = lambda sums: sums) -> Statistics:
        """Return the estimates. `total` sums an array over the ranks that shared the samples."""
        n, m = (int(count) for count in total(np.array([self._count, self._pairs])))

        def mean_of(count: int, origin: np.ndarray, first: np.ndarray, of: int) -> np.ndarray:
            return total(count / of * origin + first / of)

        mean = mean_of(self._count, self._origin, self._all[1], n)
        paired_mean = mean_of(self._pairs, self._origin, self._paired[1, 0], m)
        bias = mean_of(self._pairs, self._difference_origin, self._paired[0, 1], m)
        # Central moments: s[i] of S^i over all samples, and c[i, j] of S^i D^j over the pairs.
        s = total(_recentre(self._all, mean - self._origin)) / n
        paired = _recentre(self._paired, paired_mean - self._origin).swapaxes(0, 1)
        c = total(_recentre(paired, bias - self._difference_origin)).swapaxes(0, 1) / m

        mean_width = _half_width(n, m, s[2], c[2, 0], c[1, 1], c[0, 2])
        # For the variance, S^2 takes the place of S, and Y^2 - S^2 = 2 S D + D^2 that of D.
        excess = 2 * c[1, 1] + c[0, 2]
        variance = np.maximum(s[2] * n / (n - 1) + excess * m / (m - 1), 0)
        variance_width = _half_width(
            n,
            m,
            s[4] - s[2] ** 2,
            c[4, 0] - c[2, 0] ** 2,
            2 * c[3, 1] + c[2, 2] - c[2, 0] * excess,
            4 * c[2, 2] + 4 * c[1, 3] + c[0, 4] - excess**2,
        )
        mean += bias
        return Statistics(
            mean,
            variance,
            np.array([mean - mean_width, mean + mean_width]),
            _positive_interval(variance, variance_width),
        )


def _powers(values: np.ndarray) -> np.ndarray:
    square = values * values
    return np.array([np.ones_like(values), values, square, square * values, square * square])


def _recentre(sums: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Turn the sums of x^k, along the first axis, into those of (x - shift)^k."""
    powers = _powers(-shift)
    return np.array(
        [sum(comb(k, i) * powers[k - i] * sums[i] for i in range(k + 1)) for k in range(_ORDER + 1)]
    )


def _half_width(
    n: int, m: int, all_ss: np.ndarray, ss: np.ndarray, sd: np.ndarray, dd: np.ndarray
) -> np.ndarray:
    """Return the 95% half-width of mean_N(S) + mean_M(D), from second central moments.

    The estimate is a sum of two independent parts: S / N over the N - M plain samples, and
    S / N + D / M over the M pairs. Each part gets the Student quantile of its own sample size.
    """
    plain = (n - m) / n**2 * all_ss * n / (n - 1)
    paired = m * (ss / n**2 + 2 * sd / (n * m) + dd / m**2) * m / (m - 1)
    square = stdtrit(n - 1, 0.975) ** 2 * plain + stdtrit(m - 1, 0.975) ** 2 * paired
    return np.sqrt(np.maximum(square, 0))


def _positive_interval(estimate: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return an interval that is symmetric in the logarithm, as a sample variance nearly is.

    Where the width exceeds the estimate, the logarithm says nothing, and it starts at zero.
    """
    resolved = width < estimate
    factor = np.exp(np.divide(width, estimate, out=np.ones_like(width), where=resolved))
    return np.array([resolved * estimate / factor, np.maximum(estimate, width) * factor])
