"""A quicker way to the commonest nodal weight: a cell's mean of ``exp(c m)``.

At a quadrature point ``exp(sum(t[i] m[i]))`` is the product of the ``exp(t[i] m[i])``. A symmetric
rule has few distinct t, and a mesh far fewer nodes than points, so few exponentials are needed.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from rfem_dolfinx.discrete.expressions import Formula
from rfem_dolfinx.discrete.leaves import Leaves
from rfem_dolfinx.kernels.exp import exp
from rfem_dolfinx.kernels.simd import (
    Width,
    aligned,
    bare_kernel,
    index,
    load,
    magnitude,
    maximum,
    put,
    read_only,
    splat,
    store,
    take,
    zeros,
)

# The fields that share a pass over the cells: a register of float64, whose factors stay in cache.
_LANES = 4
# Exponents may take this share of a precision's range. The rest is for the sums and their scales.
_SAFE_SHARE = 0.4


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

    @cached_property
    def rule(self) -> Any:
        """The labels and shares as a Numba type. `cell_mean` is twice as fast for knowing them."""
        return types.Opaque(json.dumps([self.labels.tolist(), self.shares.tolist()]))

    def factors(
        self, data: np.ndarray, rows: np.ndarray, dtype: type, shift: float = 0.0
    ) -> np.ndarray | None:
        """Return ``exp(rate * (m - shift))`` by node, rate and row, unless a value is too large."""
        nodes = self.values.stop - self.values.start
        result, largest = aligned(nodes, len(self.rates) * len(rows), dtype), np.empty(len(rows))
        starts = tuple((rows * data.shape[1] + self.values.start).tolist())
        data = read_only(np.ascontiguousarray(data))
        _exponents(data, starts, shift, tuple(self.rates), result, largest)
        gain = np.abs(self.rates[self.labels]).sum(axis=1).max()
        if not gain * largest.max() < _SAFE_SHARE * np.log(np.finfo(result.dtype).max):
            return None
        if dtype == np.float32:
            return np.asarray(np.exp(result, out=result))
        return np.asarray(exp(result, aligned(*result.shape)))

    def fill(self, data: np.ndarray, weights: np.ndarray) -> bool:
        """Write a row of weights for each row of data, unless a value is too large."""
        lanes = _LANES if len(data) > 1 else 1
        for first in range(0, len(data), lanes):
            rows = np.minimum(first + np.arange(lanes), len(data) - 1)
            if (factors := self.factors(data, rows, np.float64)) is None:
                return False
            starts = tuple((rows * weights.shape[1]).tolist())
            _cell_means(factors, self.places, self.rule, weights, starts)
        return True


def cell_mean(factors: np.ndarray, places: np.ndarray, cell: Any, rule: Any, width: Width) -> Any:
    """Return one cell's weight in each lane. Only kernels can call this."""
    raise NotImplementedError


@overload(cell_mean, jit_options={"forceinline": True, "_nrt": False})
def _cell_mean(factors: Any, places: Any, cell: Any, rule: Any, width: Any) -> Any:
    labels, shares = map(np.array, json.loads(rule.instance_type.name))
    (points, corners), rates = labels.shape, int(labels.max()) + 1

    def implementation(factors: Any, places: Any, cell: Any, rule: Any, width: Any) -> Any:
        total = zeros(factors, width)
        for q in range(points):
            product = zeros(factors, width) + shares[q]
            for i in range(corners):
                at = index(places, cell * corners + i) * rates + labels[q, i]
                product = product * load(factors, at * len(width), width)
            total += product
        return total

    return implementation


@bare_kernel
def _exponents(
    data: np.ndarray,
    starts: Width,
    shift: float,
    rates: tuple[float, ...],
    out: np.ndarray,
    largest: np.ndarray,
) -> None:
    high = splat(0.0, starts)
    for node in range(len(out)):
        values = splat(-shift, starts) + take(data, node, starts)
        high = maximum(magnitude(values), high)
        for k in range(len(rates)):
            store(out, (node * len(rates) + k) * len(starts), values * rates[k])
    store(largest, 0, high)


@bare_kernel
def _cell_means(
    factors: np.ndarray, places: np.ndarray, rule: Any, out: np.ndarray, starts: Width
) -> None:
    for cell in range(len(places)):
        put(out, cell, starts, cell_mean(factors, places, cell, rule, starts))
