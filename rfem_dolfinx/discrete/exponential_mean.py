"""A quicker way to the commonest nodal weight: a cell's mean of ``exp(c m)``.

At a quadrature point ``exp(sum(t[i] m[i]))`` is the product of the ``exp(t[i] m[i])``. A symmetric
rule has few distinct t, and a mesh far fewer nodes than points, so few exponentials are needed.
"""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.expressions import Formula
from rfem_dolfinx.discrete.leaves import Leaves
from rfem_dolfinx.kernels.exp import exp
from rfem_dolfinx.kernels.simd import Width, bare_kernel, index, load, put, splat

# The fields that share a pass over the cells: a register of float64, whose factors stay in cache.
_LANES = 4
# Up to this size of an exponent, no product of a cell's factors leaves the range of float64.
_SAFE_EXPONENT = 600.0


@dataclass(frozen=True)
class ExponentialMean:
    """The weight, as a sum of products.

    Attributes:
        values: The part of a row of data that holds m.
        places: Shape ``(cells, n)``: each cell's dofs in that part.
        rates: The distinct products of c with a shape function's value.
        labels: Shape ``(points, n)``: which of them each dof has at each point.
        shares: Each point's share of the mean.
    """

    values: slice
    places: np.ndarray
    rates: np.ndarray
    labels: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, formula: Formula, leaves: Leaves) -> "ExponentialMean | None":
        """Return the weight if the formula is of this kind, and this way saves exponentials."""
        match formula:
            case ("mean" | "positive_mean", ("exp", ("at", at)), ("fixed", fixed)):
                factor = 1.0
            case (
                "mean" | "positive_mean",
                ("exp", ("mul", ("c", factor), ("at", at))),
                (_, fixed),
            ):
                pass
            case _:
                return None
        places, table = leaves.interpolants[at].places, leaves.interpolants[at].table
        shares = leaves.fixed[fixed]
        if not len(places) or len(table) > 1 or shares.shape != (table.shape[1], 1):
            return None
        _, first, labels = np.unique(table.round(14), return_index=True, return_inverse=True)
        low, high = int(places.min()), int(places.max()) + 1
        if len(first) * (high - low) > len(shares) * len(places) / 2:
            return None
        rates = factor * table.ravel()[first]
        labels = labels.reshape(table.shape[1:]).astype(np.int32)
        return cls(
            slice(low, high), (places - low).astype(np.int32), rates, labels, shares[:, 0] + 0
        )

    def fill(self, data: np.ndarray, weights: np.ndarray) -> bool:
        """Write a row of weights for each row of data, unless a value is too large or is NaN."""
        values = data[:, self.values]
        gain = np.abs(self.rates[self.labels]).sum(axis=1).max()
        if not gain * np.abs(values).max(initial=0.0) < _SAFE_EXPONENT:
            return False
        lanes = _LANES if len(data) > 1 else 1
        for first in range(0, len(data), lanes):
            rows = np.minimum(first + np.arange(lanes), len(data) - 1)
            factors = exp(np.multiply.outer(self.rates, np.ascontiguousarray(values[rows].T)))
            starts = tuple((rows * weights.shape[1]).tolist())
            offsets = self.labels * np.int64(factors[0].size)
            shapes = (0,) * len(offsets), (0,) * offsets.shape[1]
            _sum_products(factors, self.places, offsets, self.shares, weights, starts, *shapes)
        return True


@bare_kernel
def _sum_products(
    factors: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
    starts: Width,
    points: Width,
    corners: Width,
) -> None:
    for cell in range(len(places)):
        total = splat(0.0, starts)
        for q in range(len(points)):
            product = splat(shares[q], starts)
            for i in range(len(corners)):
                node = index(places, cell * len(corners) + i)
                product = product * load(factors, offsets[q, i] + node * len(starts), starts)
            total += product
        put(out, cell, starts, total)
