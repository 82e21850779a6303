"""The one pass over the fields: sums by region, with the input check fused in."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.online.fields import read_only
from rfem_dolfinx.online.lanes import (
    EIGHT,
    ONE,
    TWO,
    double,
    gather,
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
        if whole:
            _sum_eights(weights[:whole], *arrays, sums, least)
        for row in range(whole, len(weights)):
            least[row] = _sum_one(weights[row], *arrays, sums[row])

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
def _sum_eights(
    weights: np.ndarray,
    region: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    scale: float,
    sums: np.ndarray,
    least: np.ndarray,
) -> None:
    # Eight cells of eight fields are transposed in registers, so that each cell costs one update
    # of its region for all eight fields, wherever that region is.
    cells, stride, regions = len(region), weights.shape[1], sums.shape[2]
    buffer = np.empty(16 * regions + 8)
    start = -buffer.ctypes.data % 64 // 8
    totals = buffer[np.intp(start) :]
    tile = np.zeros((8, 8))
    for first in range(0, len(weights), 8):
        totals[:] = 0.0
        low = splat(np.inf, EIGHT)
        for base in range(0, cells, 8):
            at, count = first * stride + base, min(8, cells - base)
            if count == 8:
                for lane in range(8):
                    prefetch(weights, at + lane * stride + 64)
                columns = transpose(
                    (
                        load(weights, at, EIGHT),
                        load(weights, at + stride, EIGHT),
                        load(weights, at + 2 * stride, EIGHT),
                        load(weights, at + 3 * stride, EIGHT),
                        load(weights, at + 4 * stride, EIGHT),
                        load(weights, at + 5 * stride, EIGHT),
                        load(weights, at + 6 * stride, EIGHT),
                        load(weights, at + 7 * stride, EIGHT),
                    )
                )
                for k in range(8):
                    store(tile, 8 * k, columns[k])
            else:
                for k in range(count):
                    store(tile, 8 * k, gather(weights, at + k, stride, EIGHT))
            for k in range(count):
                cell = np.uint64(base + k)
                y = load(tile, 8 * k, EIGHT) * (inverse[cell] * scale)
                low = minimum(low, y)
                place = 16 * np.intp(region[cell])
                store(totals, place, load(totals, place, EIGHT) + y * share[cell])
                root = sqrt(single(y)) * share[cell]
                store(totals, place + 8, load(totals, place + 8, EIGHT) + root)
        store(least, first, low)
        for lane in range(8):
            for r in range(regions):
                sums[first + lane, 0, r] = totals[16 * r + lane]
                sums[first + lane, 1, r] = totals[16 * r + 8 + lane]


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
