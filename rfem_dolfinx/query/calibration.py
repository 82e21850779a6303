"""What the audits so far say of the ratio of an error to its indicator."""

import numpy as np

from rfem_dolfinx.kernels.simd import kernel

# The audits that are remembered: enough to cover a mixed stream, few enough to search each query.
_MEMORY = 256
# With very many outputs, fewer are remembered: as many as have so many ratios, and eight at least.
_MOST_RATIOS = 2**23


class Calibration:
    """A kernel regression of some ratios on a query's features.

    An audit counts for a query by a Gaussian of the distance between their features. So a query
    unlike all those audited has next to no evidence, and is doubted whatever its indicator.
    """

    def __init__(self, spread: float, deviations: float) -> None:
        """A bound lies so many ``deviations`` above the mean ratio.

        ``spread`` is taken as the ratios' relative deviation, until audits show their own.
        """
        self._margins, self._count = (spread, deviations), 0
        self._features, self._ratios = np.empty((0, 0)), np.empty((0, 0))

    def learn(self, features: np.ndarray, ratios: np.ndarray) -> None:
        """Remember some audits: a row of each array for each. The oldest are forgotten."""
        if not self._count:
            memory = int(np.clip(_MOST_RATIOS // ratios.shape[1], 8, _MEMORY))
            self._features = np.empty((memory, features.shape[1]))
            self._ratios = np.empty((memory, ratios.shape[1]))
        for feature, ratio in zip(features, ratios):
            if np.isfinite(feature).all() and np.isfinite(ratio).all():
                self._features[self._count % len(self._ratios)] = feature
                self._ratios[self._count % len(self._ratios)] = ratio
                self._count += 1

    def bounds(self, features: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Return a likely upper bound on each query's ratios.

        Args:
            features: A row for each query.
            usual: A row for each query: the ratios that are to be expected before any audit.
        """
        if not self._count:
            return np.full(usual.shape, np.inf)
        known = self._features[: self._count], self._ratios[: self._count]
        return _bounds(*known, features, usual, *self._margins)


@kernel
def _bounds(
    known: np.ndarray,
    ratios: np.ndarray,
    features: np.ndarray,
    usual: np.ndarray,
    spread: float,
    deviations: float,
) -> np.ndarray:
    result = np.empty(usual.shape)
    first, second = np.empty(usual.shape[1]), np.empty(usual.shape[1])
    for row in range(len(features)):
        evidence = 1e-300
        first[:], second[:] = 0.0, 0.0
        for audit in range(len(known)):
            square = 0.0
            for k in range(known.shape[1]):
                square += (features[row, k] - known[audit, k]) ** 2
            if square < 40.0:  # Beyond, the weight is below 1e-8.
                weight = np.exp(-0.5 * square)
                evidence += weight
                for k in range(len(first)):
                    first[k] += weight * ratios[audit, k]
                    second[k] += weight * ratios[audit, k] ** 2
        for k in range(len(first)):
            mean = first[k] / evidence
            scatter = max(second[k] - mean * first[k], 0.0)
            scatter += (spread * max(mean, usual[row, k])) ** 2
            result[row, k] = mean + deviations * np.sqrt(scatter) / np.sqrt(evidence)
    return result
