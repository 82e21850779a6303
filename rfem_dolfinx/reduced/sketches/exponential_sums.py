"""The pass over fields of nodal m, for the weight ``exp(m)``: from nodes straight to region sums.

The cells' weights are never stored, and eight fields share each register, in float32.
"""

import math
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.exponential_mean import ExponentialMean, cell_mean
from rfem_dolfinx.kernels.simd import (
    COPIES,
    EIGHT,
    SIXTEEN,
    aligned,
    bare_kernel,
    index,
    join,
    load,
    minimum,
    single,
    sqrt,
    store,
)
from rfem_dolfinx.reduced.sketches.region_sums import ADDITIONS, RegionQuadrature


def add_up_eight(
    mean: ExponentialMean,
    quadrature: RegionQuadrature,
    data: np.ndarray,
    sums: np.ndarray,
    least: np.ndarray,
) -> bool:
    """Do as `RegionQuadrature.add_up` does with the weights of eight rows of data.

    Returns:
        False if the results are of no use: the rows need float64 or the term is of another kind.
    """
    rates = mean.rates[mean.labels].sum(axis=1)
    # If the shape functions add up to 1, a shift of m takes the unit out of every weight.
    if quadrature.cells is not None or not np.ptp(rates) < 1e-12 * abs(rates[0]):
        return False
    factors = mean.factors(data, np.arange(8), np.float32, math.log(quadrature.unit) / rates[0])
    if factors is None:
        return False
    regions, cells = len(quadrature.total), len(mean.places)
    weight, lowest = (factors, mean.places, mean.rule), np.full(8, np.inf)
    sums[:] = 0.0
    for start in range(0, cells, stretch := ADDITIONS * COPIES * regions):
        recent = aligned(COPIES * regions, 16, np.float32)
        by_cell = quadrature.region, quadrature.share, quadrature.inverse
        _sum_cells(*weight, *by_cell, start, min(start + stretch, cells), recent, lowest)
        sums += recent.reshape(regions, COPIES, 2, 8).sum(axis=1, dtype=np.float64).T
    least[:] = lowest
    return bool(np.isfinite(sums).all())


@bare_kernel
def _sum_cells(
    factors: np.ndarray,
    places: np.ndarray,
    rule: Any,
    region: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    start: int,
    stop: int,
    recent: np.ndarray,
    least: np.ndarray,
) -> None:
    low = single(load(least, 0, EIGHT))
    for cell in range(np.uint64(start), np.uint64(stop)):
        at = np.intp(cell)
        y = cell_mean(factors, places, at, rule, EIGHT) * inverse[cell]
        low = minimum(low, y)
        row = 16 * (COPIES * index(region, at) + at % COPIES)
        store(recent, row, load(recent, row, SIXTEEN) + join(y, sqrt(y)) * share[cell])
    store(least, 0, low)
