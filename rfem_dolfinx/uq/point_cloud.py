"""Weighted points in an order that their positions alone fix, and even samples of them."""

from dataclasses import dataclass

import numpy as np

# Bits of each coordinate in a point's key. Points that agree in all of them count as one.
_BITS = 21
# The keys' grid is shifted and stretched by odd amounts, so that its lines miss those of a regular
# mesh. A point on a line would fall to either side by rounding.
_SHIFT = np.pi / 100
_STRETCH = np.e / 3
# Passes that hand the excess of inclusion probabilities above 1 to the other points.
_CAPPING_PASSES = 20


@dataclass(frozen=True)
class PointCloud:
    """A quadrature rule for the mean over the domain.

    Attributes:
        points: Shape ``(n, gdim)``, along Morton's space-filling curve.
        weights: Shape ``(n,)``. They sum to 1.
    """

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def merged(cls, points: np.ndarray, volumes: np.ndarray) -> "PointCloud":
        """Sort points, and merge those that coincide, as where ranks or DG cells meet."""
        points = points[volumes > 0]
        volumes = volumes[volumes > 0]
        _, place = np.unique(_morton_keys(points), return_inverse=True)
        weights = np.bincount(place, volumes)
        centres = [np.bincount(place, volumes * axis) / weights for axis in points.T]
        return cls(np.column_stack(centres), weights / weights.sum())

    def thinned(self, count: int, density: np.ndarray) -> "PointCloud":
        """Return about ``count`` points, drawn in proportion to ``density``, with new weights.

        One point is drawn from each stretch of the curve, which spreads them evenly. The weights
        are Horvitz and Thompson's.
        """
        if count >= len(self.weights):
            return self
        chance = density
        for _ in range(_CAPPING_PASSES):
            certain = chance >= 1
            scale = (count - certain.sum()) / density[~certain].sum()
            chance = np.where(certain, 1.0, np.minimum(scale * density, 1.0))
            if np.array_equal(certain, chance >= 1):
                break
        ends = np.cumsum(chance[~certain])
        marks = np.arange(count) + np.random.default_rng(0).random(count)
        drawn = np.flatnonzero(~certain)[np.searchsorted(ends, marks[marks < ends[-1]])]
        times = np.bincount(drawn, minlength=len(chance)) + certain
        chosen = np.flatnonzero(times)
        weights = self.weights[chosen] * times[chosen] / chance[chosen]
        return PointCloud(self.points[chosen], weights / weights.sum())


def _morton_keys(points: np.ndarray) -> np.ndarray:
    offsets = points - points.min(axis=0)
    unit = offsets / (offsets.max() or 1.0)
    cells = ((unit * _STRETCH + _SHIFT) * 2**_BITS).astype(np.int64)
    dimension = points.shape[1]
    bytes_ = np.arange(256)
    spread = sum(((bytes_ >> bit) & 1) << (dimension * bit) for bit in range(8))
    keys = np.zeros(len(points), dtype=np.int64)
    for axis, column in enumerate(cells.T):
        for low in range(0, _BITS, 8):
            keys |= np.take(spread, (column >> low) & 255) << (dimension * low + axis)
    return keys
