"""Streamed moments, and the control-variate estimates of mean and variance that follow from them.

Write S for a sketched value, Y for the accurate one and D = Y - S. All N samples give S, and M
of them also give D. Then

    mean = mean_N(S) + mean_M(D),    variance = var_N(S) + var_M(S + D) - var_M(S)

are unbiased for Y however poor the sketch is. A poor sketch only widens their intervals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.uq.intervals import Terms, interval

# The interval of a variance needs the fourth moments of squares.
_ORDER = 8
# The exponents (i, j) of the products S^i D^j that are summed over the corrected samples.
_PRODUCTS = [(i, j) for j in range(_ORDER + 1) for i in range(_ORDER + 1 - j)]
# Columns summed at a time: their sums stay in the first-level cache across a block of rows.
_TILE = 256
# Columns whose statistics are formed at a time, which bounds the scratch memory.
CHUNK = 2**13
# The most by which the pairs' variance is raised. A larger ratio comes of a spread near rounding.
_LARGEST_RATIO = 1e3
# The sketch adds variance once var D > var Y. It is dropped only at this ratio, where the choice is
# so plain that it does not depend on the luck of the samples, and so brings no bias.
_HARMFUL_RATIO = 4.0
# Or where Y's deviation is below this share of D, so that S + D keeps under six digits of it.
_KEPT_ROUNDING = 1e-10

type Total = Callable[[np.ndarray], np.ndarray]
# Some columns, and what adds an array with a last axis over them across the groups of ranks.
type Piece = tuple[slice | np.ndarray, Total]
# The mean of S^i D^j for each (i, j), or its factor in a polynomial.
type Moments = dict[tuple[int, int], np.ndarray]
type Polynomial = dict[tuple[int, int], float]


@dataclass(frozen=True)
class Statistics:
    """The estimated mean and variance of n quantities.

    With k ``loads``, the last axis of each array is preceded by one of length k.

    Attributes:
        mean: Shape (n,).
        variance: Shape (n,).
        mean_interval: Lower and upper ends of each mean's 95% confidence interval, shape (2, n).
        variance_interval: The same for each variance. Neither is symmetric about its estimate.
    """

    mean: np.ndarray
    variance: np.ndarray
    mean_interval: np.ndarray
    variance_interval: np.ndarray


@kernel
def add_power_sums(rows: np.ndarray, origin: np.ndarray, sums: np.ndarray) -> None:
    """Add the column sums of `(rows - origin) ** k` to `sums[k]`, for k from 1 to 8."""
    tile = np.empty(_ORDER * _TILE)  # At fixed offsets in one array, the sums vectorise.
    for start in range(0, rows.shape[1], _TILE):
        centre = origin[start : start + _TILE]
        tile[:] = 0.0
        for i in range(rows.shape[0]):
            row = rows[i, start : start + _TILE]
            for j in range(row.size):
                value = row[j] - centre[j]
                square = value * value
                cube = square * value
                fourth = square * square
                tile[j] += value
                tile[_TILE + j] += square
                tile[2 * _TILE + j] += cube
                tile[3 * _TILE + j] += fourth
                tile[4 * _TILE + j] += fourth * value
                tile[5 * _TILE + j] += fourth * square
                tile[6 * _TILE + j] += fourth * cube
                tile[7 * _TILE + j] += fourth * fourth
        for k in range(_ORDER):
            for j in range(centre.size):
                sums[k + 1, start + j] += tile[k * _TILE + j]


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
        self._paired = np.zeros((len(_PRODUCTS), size))  # Takes memory only once written.
        self._count = 0
        self._pairs = 0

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
        for start in range(0, len(self._origin), _TILE):
            tile = slice(start, start + _TILE)
            s = _powers(sketched[:, tile] - self._origin[tile])
            d = _powers(accurate[:, tile] - sketched[:, tile] - self._difference_origin[tile])
            for sums, (i, j) in zip(self._paired, _PRODUCTS):
                sums[tile] += np.einsum("sc,sc->c", s[i], d[j])

    def statistics(
        self, total: Total = lambda sums: sums, pieces: Iterable[Piece] | None = None
    ) -> Statistics:
        """Return the estimates.

        Args:
            total: Sums an array over the groups of ranks that shared the samples.
            pieces: If the groups hold different columns, this rank's, a few at a time.
        """
        if pieces is None:
            starts = range(0, len(self._origin), CHUNK)
            pieces = [(slice(start, start + CHUNK), total) for start in starts]
        n, m = (int(count) for count in total(np.array([self._count, self._pairs])))
        table = np.empty((6, len(self._origin)))
        # Eighth powers may leave the range of floats, which the intervals allow for.
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            for columns, add in pieces:
                table[:, columns] = self._estimates(columns, n, m, add)
        return Statistics(table[0], table[1], table[2:4], table[4:])

    def _estimates(self, columns: slice | np.ndarray, n: int, m: int, total: Total) -> np.ndarray:
        """Return the means, the variances and the ends of their intervals, in six rows."""
        origin = self._origin[columns]
        sums = self._all[:, columns]
        mean = total(self._count / n * origin + sums[1] / n)
        central = total(_recentred(list(sums), mean - origin)) / n
        every = {(i, 0): moment for i, moment in enumerate(central)}
        variance = every[2, 0] * n / (n - 1)
        pairs = None
        if m:
            bias, pairs = self._paired_moments(columns, m, total)
            mean = mean + bias
            variance = np.maximum(variance + (2 * pairs[1, 1] + pairs[0, 2]) * m / (m - 1), 0)
        of_mean = _terms({(1, 0): 1.0}, {(0, 1): 1.0}, n, m, every, pairs)
        # For the variance, S^2 takes the place of S, and Y^2 - S^2 = 2 S D + D^2 that of D.
        of_variance = _terms({(2, 0): 1.0}, {(1, 1): 2.0, (0, 2): 1.0}, n, m, every, pairs)
        ends = np.maximum(interval(variance, of_variance), 0)
        return np.vstack([mean, variance, interval(mean, of_mean), ends])

    def _paired_moments(
        self, columns: slice | np.ndarray, m: int, total: Total
    ) -> tuple[np.ndarray, Moments]:
        """Return the mean of D, and the central moments over the corrected samples."""
        sums = dict(zip(_PRODUCTS, self._paired[:, columns]))
        origin = self._origin[columns]
        difference_origin = self._difference_origin[columns]
        mean = total(self._pairs / m * origin + sums[1, 0] / m)
        bias = total(self._pairs / m * difference_origin + sums[0, 1] / m)
        for j in range(_ORDER + 1):
            keys = [(i, j) for i in range(_ORDER + 1 - j)]
            sums.update(zip(keys, _recentred([sums[key] for key in keys], mean - origin)))
        for i in range(_ORDER + 1):
            keys = [(i, j) for j in range(_ORDER + 1 - i)]
            sums.update(
                zip(keys, _recentred([sums[key] for key in keys], bias - difference_origin))
            )
        return bias, dict(zip(sums, total(np.array(list(sums.values()))) / m))


class OutputAccumulator(Accumulator):
    """Estimates an output from the accurate samples alone, where the sketch would only harm it.

    A small output, such as a far detector's, may be wholly lost in the sketch's error.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._accurate, self._differences = Accumulator(size), Accumulator(size)

    def add(self, sketched: np.ndarray, accurate: np.ndarray | None = None) -> None:
        """Take in a block of samples, and their accurate values if any."""
        super().add(sketched, accurate)
        if accurate is not None:
            self._accurate.add(accurate)
            self._differences.add(accurate - sketched)

    def statistics(
        self, total: Total = lambda sums: sums, pieces: Iterable[Piece] | None = None
    ) -> Statistics:
        """Return the better estimate of each output. Every group holds all of them."""
        corrected = super().statistics(total)
        count, pairs = total(np.array([self._count, self._pairs]))
        if not pairs:
            return corrected
        plain, errors = self._accurate.statistics(total), self._differences.statistics(total)
        noise = errors.variance + (_KEPT_ROUNDING * errors.mean) ** 2
        harms = (noise > _HARMFUL_RATIO * plain.variance) | (pairs == count)
        both = zip(vars(plain).values(), vars(corrected).values())
        return Statistics(*(np.where(harms, *each) for each in both))


def _powers(values: np.ndarray, order: int = _ORDER) -> list[np.ndarray]:
    powers = [np.ones_like(values)]
    with np.errstate(over="ignore", under="ignore"):
        for _ in range(order):
            powers.append(powers[-1] * values)
    return powers


def _recentred(sums: list[np.ndarray], shift: np.ndarray) -> np.ndarray:
    """Turn the sums of x^k, for k from 0, into those of (x - shift)^k."""
    powers = _powers(-shift, len(sums) - 1)
    return np.array(
        [sum(comb(k, i) * powers[k - i] * sums[i] for i in range(k + 1)) for k in range(len(sums))]
    )


def _terms(
    sketched: Polynomial, excess: Polynomial, n: int, m: int, every: Moments, pairs: Moments | None
) -> list[Terms]:
    """Describe mean_N(sketched) + mean_M(excess) as a sum of independent terms.

    Each of the N - M plain samples adds sketched / N, and each pair that plus excess / M.
    """
    plain_term = {key: factor / n for key, factor in sketched.items()}
    plain = Terms.from_moments(n - m, n, _means_of_powers(plain_term, every))
    if pairs is None:
        return [plain]
    paired_term = plain_term | {key: factor / m for key, factor in excess.items()}
    paired = Terms.from_moments(m, m, _means_of_powers(paired_term, pairs))
    # The sketch errs most in the tails. If the few pairs have missed those, all the samples tell
    # by how much, and the pairs' variance is raised in that ratio.
    seen = Terms.from_moments(m, m, _means_of_powers(plain_term, pairs)).variance
    ratio = np.divide(plain.variance, seen, out=np.ones(len(seen)), where=seen > 0)
    return [plain, replace(paired, variance=paired.variance * np.clip(ratio, 1, _LARGEST_RATIO))]


def _means_of_powers(polynomial: Polynomial, moments: Moments) -> list[np.ndarray]:
    """Return the means of the first four powers of a polynomial in S and D."""
    means = []
    power = {(0, 0): 1.0}
    for _ in range(4):
        product: Polynomial = {}
        for (i, j), first in power.items():
            for (k, m), second in polynomial.items():
                product[i + k, j + m] = product.get((i + k, j + m), 0.0) + first * second
        power = product
        means.append(np.sum([factor * moments[key] for key, factor in power.items()], axis=0))
    return means
