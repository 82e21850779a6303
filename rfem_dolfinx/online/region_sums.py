"""The one pass over the fields: sums by region, with the input check fused in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.online.fields import read_only
from rfem_dolfinx.online.lanes import (
    EIGHT,
    ONE,
    SIXTEEN,
    TWO,
    add_rows,
    double,
    kernel,
    load,
    minimum,
    prefetch,
    single,
    splat,
    sqrt,
    store,
    transpose,
)
from rfem_dolfinx.online.ranks import Ranks


@dataclass(frozen=True)
class Strata:
    """How one term's cell weights w are summarised by region.

    The ratio is ``y = w * inverse``, which is ``unit`` at the reference field.

    Attributes:
        cells: The cells on which the term is not zero, or None for all of them.
        region: The region of each of those cells.
        share: Its share of its region's leverage, in float32.
        inverse: ``unit`` over its weight at the reference field, in float32.
        unit: A typical weight, which keeps ``inverse`` in the range of float32.
        total: The sum of the shares in each region, over all ranks: near 1, or 0.
    """

    cells: np.ndarray | None
    region: np.ndarray
    share: np.ndarray
    inverse: np.ndarray
    unit: float
    total: np.ndarray

    def add_up(self, weights: np.ndarray, sums: np.ndarray, least: np.ndarray) -> None:
        """Sum over this rank's cells, for each row of weights.

        Args:
            weights: One row for each field.
            sums: Shape ``(fields, 2, regions)``. Receives the sums of ``share * y`` and of
                ``share * sqrt(y)``, with y in units of the reference.
            least: Receives each field's least y.
        """
        if self.cells is not None:
            weights = weights.take(self.cells, axis=1)
        weights, whole = read_only(weights), len(weights) // 8 * 8
        arrays = self.region, self.share, self.inverse, 1.0 / self.unit
        rows = list(range(whole, len(weights)))
        if whole:
            _sum_eights(weights[:whole], *arrays, sums, least)
            # That pass is in float32, so a field near the ends of its range is read again.
            size = np.abs(sums[:whole, 0]).max(axis=1)
            rows += np.flatnonzero(~((size > 1e-15) & (size < 1e30))).tolist()
        for row in rows:
            least[row] = _sum_one(weights[row], *arrays, sums[row])

    def average(self, values: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return each region's leverage-weighted mean of values given on the term's cells."""
        sums = np.bincount(self.region, self.share * values, len(self.total)).astype(float)
        return np.asarray(ranks.sum(sums) / np.where(self.total > 0, self.total, 1.0))

    def spread(self, weights: np.ndarray, by_sums: np.ndarray, cells: int) -> np.ndarray:
        """Turn a derivative in one field's sums, ``(2, regions)``, into one in its weights."""
        mine = weights if self.cells is None else weights[self.cells]
        part = np.empty(len(self.region))
        arrays = self.region, self.share, self.inverse, 1.0 / self.unit
        _spread(read_only(mine), *arrays, by_sums, part)
        if self.cells is None:
            return part
        result = np.zeros(cells)
        result[self.cells] = part
        return result


@kernel
def _ratio(weights: np.ndarray, at: int, inverse: Any) -> Any:
    prefetch(weights, at + 256)
    prefetch(weights, at + 264)
    return single(load(weights, at, SIXTEEN)) * inverse


@kernel
def _sum_eights(
    weights: np.ndarray,
    region: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    scale: float,
    sums: np.ndarray,
    least: np.ndarray,
) -> None:
    # Sixteen cells of eight fields, and their roots, are transposed in registers. Each cell then
    # costs one update of its region for all eight fields, wherever that region is. Neighbouring
    # cells add to different copies of the totals, so as not to wait for one another.
    cells, stride, regions = len(region), weights.shape[1], sums.shape[2]
    whole, stretch = cells // 16 * 16, 128 * regions
    buffer = np.zeros(32 * regions + 16, dtype=np.float32)
    recent = buffer[np.intp(-buffer.ctypes.data % 64 // 4) :]
    totals, lows = np.empty((regions, 16)), np.empty((8, 16))
    for first in range(0, len(weights), 8):
        totals[:] = 0.0
        l0 = l1 = l2 = l3 = l4 = l5 = l6 = l7 = splat(np.float32(np.inf), SIXTEEN)
        for start in range(0, whole, stretch):
            for base in range(start, min(start + stretch, whole), 16):
                at, factor = first * stride + base, load(inverse, base, SIXTEEN) * scale
                y0 = _ratio(weights, at, factor)
                y1 = _ratio(weights, at + stride, factor)
                y2 = _ratio(weights, at + 2 * stride, factor)
                y3 = _ratio(weights, at + 3 * stride, factor)
                y4 = _ratio(weights, at + 4 * stride, factor)
                y5 = _ratio(weights, at + 5 * stride, factor)
                y6 = _ratio(weights, at + 6 * stride, factor)
                y7 = _ratio(weights, at + 7 * stride, factor)
                l0, l1, l2, l3 = minimum(l0, y0), minimum(l1, y1), minimum(l2, y2), minimum(l3, y3)
                l4, l5, l6, l7 = minimum(l4, y4), minimum(l5, y5), minimum(l6, y6), minimum(l7, y7)
                front = sqrt(y0), sqrt(y1), sqrt(y2), sqrt(y3)
                back = sqrt(y4), sqrt(y5), sqrt(y6), sqrt(y7)
                by_cell = transpose((y0, y1, y2, y3, y4, y5, y6, y7) + front + back)  # noqa: RUF005
                add_rows(recent, region, share, base, by_cell)
            for r in range(regions):  # Move the sums to float64 before rounding builds up.
                both = load(recent, 32 * r, SIXTEEN) + load(recent, 32 * r + 16, SIXTEEN)
                store(totals, 16 * r, load(totals, 16 * r, SIXTEEN) + both)
            recent[:] = 0.0
        for lane, low in enumerate((l0, l1, l2, l3, l4, l5, l6, l7)):
            store(lows, 16 * lane, low)
            least[first + lane] = lows[lane].min()
            for cell in range(whole, cells):
                y = weights[first + lane, cell] * scale * inverse[cell]
                least[first + lane] = min(least[first + lane], y)
                totals[region[cell], lane] += y * share[cell]
                totals[region[cell], 8 + lane] += np.sqrt(y) * share[cell]
            for r in range(regions):
                sums[first + lane, 0, r] = totals[r, lane]
                sums[first + lane, 1, r] = totals[r, 8 + lane]


@kernel
def _sum_one(
    weights: np.ndarray,
    region: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> float:
    # Neighbouring cells add to different copies of the totals, so as not to wait for one another.
    cells, regions = len(region), sums.shape[1]
    totals, pairs = np.zeros((regions, 4, 2)), np.empty(16)
    low = splat(np.inf, EIGHT)
    whole = cells // 8 * 8
    for base in range(0, whole, 8):
        prefetch(weights, base + 256)
        y = double(load(weights, base, EIGHT)) * (double(load(inverse, base, EIGHT)) * scale)
        low = minimum(low, y)
        part = load(share, base, EIGHT)
        front, back = transpose((y * part, double(sqrt(single(y)) * part)))
        store(pairs, 0, front)
        store(pairs, 8, back)
        for k in range(8):
            place = 8 * np.intp(region[np.uint64(base + k)]) + 2 * (k % 4)
            store(totals, place, load(totals, place, TWO) + load(pairs, 2 * k, TWO))
    store(pairs, 0, low)
    for cell in range(whole, cells):
        last = double(load(weights, cell, ONE)) * (inverse[cell] * scale)
        store(pairs, 8, last)
        store(pairs, 9, sqrt(single(last)) * share[cell])
        pairs[0] = min(pairs[0], pairs[8])
        totals[region[cell], 0, 0] += pairs[8] * share[cell]
        totals[region[cell], 0, 1] += pairs[9]
    for r in range(regions):
        for k in range(2):
            sums[k, r] = totals[r, 0, k] + totals[r, 1, k] + totals[r, 2, k] + totals[r, 3, k]
    return float(pairs[:8].min())


@kernel
def _spread(
    weights: np.ndarray,
    region: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    scale: float,
    by_sums: np.ndarray,
    out: np.ndarray,
) -> None:
    for cell in range(len(region)):
        y = weights[cell] * inverse[cell] * scale
        out[cell] = 0.5 / np.sqrt(y) if y > 0.0 else 0.0
    for cell in range(len(region)):
        r = np.uint64(region[cell])
        out[cell] = (
            (by_sums[0, r] + by_sums[1, r] * out[cell]) * share[cell] * inverse[cell] * scale
        )
