"""From region sums to the means that the sketch uses, and the features that audits compare."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature

# How many features a term has, and where some of them stand.
FEATURES, LEVELS, SPREAD, ROUGHNESS, LOWEST, UNRESOLVED = 8, slice(2), 2, 5, 6, 7


@dataclass(frozen=True)
class RegionMeans:
    """The effective value of each term's ratio y in each region.

    The arithmetic mean A is too stiff: within a region the solution bends around poor cells, and
    the basis cannot follow it. With S the squared mean of ``sqrt(y)``, the mean used is
    ``A (S / A)**softening``. For a lognormal y, a softening of 2 gives the geometric mean.

    Attributes:
        quadratures: How each term is summed by region.
        softening: Each term's exponent. It is 0 for loads, reactions and tensor entries.
        positive: Whether each term's ratio is sure to be positive.
    """

    quadratures: tuple[RegionQuadrature, ...]
    softening: tuple[float, ...]
    positive: tuple[bool, ...]

    @property
    def regions(self) -> int:
        """The number of regions."""
        return len(self.quadratures[0].total)

    def summarise(
        self,
        term: int,
        sums: np.ndarray,
        least: np.ndarray,
        means: np.ndarray,
        features: np.ndarray,
    ) -> None:
        """Fill a term's ``means``, ``(fields, regions)``, and its ``features``.

        The features are on a logarithmic scale: the means' level and its negative, their spread,
        their rise above and fall below the level, the worst roughness in a region, and how far the
        least cell falls below the level. The last is on a plain scale: about the error that the
        variance within regions causes, which is the greater where a region is soft.
        """
        total = self.quadratures[term].total
        if not self.positive[term]:
            np.divide(sums[:, 0], np.where(total > 0, total, 1.0), out=means)
            level = means.sum(axis=1) / max(1, np.count_nonzero(total))
            logs = np.zeros((len(means), 2, len(total)), dtype=np.float32)
            logs[:, 0] = np.arcsinh(means) - np.arcsinh(level)[:, None]
            _features(logs, total, np.arcsinh(level), np.arcsinh(least), features)
            features[:, UNRESOLVED] = 0.0
            return
        # Sums over eight fields at a time are in float32, whose logarithms are far quicker.
        ratios = np.empty(sums.shape, np.float32 if len(sums) >= 8 else np.float64)
        level = _ratios(sums, total, means, ratios, features)
        logs = np.log(ratios, out=ratios)
        _features(logs, total, np.log(level), np.log(np.maximum(least, 1e-300)), features)
        if self.softening[term]:
            means *= np.exp(float(self.softening[term]) * logs[:, 1])

    def pull_back(
        self, term: int, sums: np.ndarray, means: np.ndarray, by_mean: np.ndarray
    ) -> np.ndarray:
        """Turn a derivative in one field's means into one in its sums, ``(2, regions)``."""
        total, softening = self.quadratures[term].total, self.softening[term]
        result = np.zeros_like(sums)
        if not softening:
            return np.stack([np.divide(by_mean, total, out=result[0], where=total > 0), result[1]])
        exponents = np.array([[1 - softening], [2 * softening]])
        return np.asarray(np.divide(exponents * by_mean * means, sums, out=result, where=sums > 0))


@kernel
def _ratios(
    sums: np.ndarray, total: np.ndarray, means: np.ndarray, ratios: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Fill in A, then A over its level and S / A, and return the levels.

    The last feature gets the sum of each region's variance over its geometric mean.
    """
    inverse, level = np.empty(len(total)), np.empty(len(sums))
    for r in range(len(total)):
        inverse[r] = 1.0 / total[r] if total[r] > 0 else 0.0
    for row in range(len(sums)):
        first, second, mean = sums[row, 0], sums[row, 1], means[row]
        for r in range(len(total)):
            mean[r] = first[r] * inverse[r]
        level[row] = max(mean.sum() / max(1.0, total.sum()), 1e-300)
        relative, evenness, scale = ratios[row, 0], ratios[row, 1], 1.0 / level[row]
        for r in range(len(total)):
            relative[r] = max(mean[r] * scale, 1e-37)
            even = second[r] * second[r] * inverse[r] / first[r]
            # The roots are taken in float32: beyond its range, fall back on the arithmetic mean.
            evenness[r] = even if (even > 1e-37) & (even < 2.0) else 1.0
        unresolved = 0.0
        for r in range(len(total)):
            even = np.float64(evenness[r])
            unresolved += max(1.0 - even, 0.0) / (relative[r] * even * even)
        out[row, UNRESOLVED] = unresolved
    return level


@kernel
def _features(
    logs: np.ndarray, total: np.ndarray, level: np.ndarray, least: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(logs)):
        count, first, second = 1e-300, 0.0, 0.0
        high, low, rough, uneven = -np.inf, np.inf, 0.0, 0.0
        for r in range(len(total)):
            if total[r] > 0:
                value = logs[row, 0, r]
                count, first, second = count + 1.0, first + value, second + value * value
                high, low, rough = max(high, value), min(low, value), min(rough, logs[row, 1, r])
                uneven += logs[row, 1, r]
        mean = first / count
        out[row, 0] = level[row] + mean
        out[row, 1] = -out[row, 0]
        out[row, SPREAD] = np.sqrt(max(second / count - mean * mean, 0.0))
        out[row, 3] = high - mean
        out[row, 4] = mean - low
        out[row, ROUGHNESS] = np.sqrt(-rough)
        out[row, LOWEST] = out[row, 0] - least[row]
        out[row, UNRESOLVED] *= np.exp(mean + uneven / count) / count
