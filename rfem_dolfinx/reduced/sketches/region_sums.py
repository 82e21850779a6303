"""The one pass over the fields: sums by region, with the input check fused in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.simd import (
    COPIES,
    EIGHT,
    FOUR,
    ONE,
    SIXTEEN,
    TWO,
    add_rows,
    aligned,
    double,
    index,
    interleave,
    join,
    kernel,
    load,
    minimum,
    pair_up,
    prefetch,
    prefetch_far,
    read_only,
    single,
    splat,
    sqrt,
    store,
    take,
)
from rfem_dolfinx.parallel.comm import Ranks

# Eight fields are each asked for so many cells ahead, which together fit the first-level cache.
_CELLS_AHEAD = 128
# A total in float32 takes about so many terms before it moves to float64, lest rounding build up.
ADDITIONS = 64
# One field is read by region within so many cells at a time, which fit the first-level cache.
_CHUNK = 4096


@dataclass(frozen=True)
class RegionQuadrature:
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

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """What the pass reads beside the field, in as few bytes as it can be."""
        labels = self.region.astype(np.uint16 if len(self.total) <= 2**16 else np.uint32)
        uniform = (self.inverse == self.inverse[:1]).all()
        return labels, self.share, self.inverse[:8] if uniform else self.inverse, 1.0 / self.unit

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """The same for one field. A run is a region's cells in one chunk, padded to eights.

        Each run has a row: its chunk's first cell, its region, and its end in the other arrays.
        """
        regions = len(self.total)
        keys = np.arange(len(self.region)) // _CHUNK * regions + self.region
        order = np.argsort(keys, kind="stable")
        keys, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        padded = -(-counts // 8) * 8
        run, ends = np.repeat(np.arange(len(keys)), padded), np.cumsum(padded)
        within = np.arange(len(run)) - (ends - padded)[run]
        cells = order[firsts[run] + np.minimum(within, counts[run] - 1)]
        uniform = (self.inverse == self.inverse[:1]).all()
        return (
            np.column_stack([keys // regions * _CHUNK, keys % regions, ends]),
            (cells % _CHUNK).astype(np.uint16),
            self.share[cells] * (within < counts[run]),
            self.inverse[cells[:8] if uniform else cells],
            1.0 / self.unit,
        )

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
        rows = list(range(whole, len(weights)))
        if whole:
            recent = aligned(COPIES * len(self.total), 16, np.float32)
            _sum_eights(weights[:whole], *self._arrays, recent, sums, least)
            # That pass is in float32, so a field near the ends of its range is read again.
            size = np.abs(sums[:whole, 0]).max(axis=1)
            rows += np.flatnonzero(~((size > 1e-15) & (size < 1e30))).tolist()
        for row in rows:
            least[row] = _sum_one(weights[row], *self._runs, sums[row])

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
def _two_fields(weights: np.ndarray, at: int, apart: int) -> Any:
    """Return four cells of one field, the same of another, and then the next four of each."""
    prefetch(weights, at + _CELLS_AHEAD)
    prefetch(weights, at + apart + _CELLS_AHEAD)
    first, second = load(weights, at, EIGHT), load(weights, at + apart, EIGHT)
    return join(*interleave(single(first), single(second), FOUR))


@kernel
def _with_roots(y: Any) -> Any:
    return interleave(y, sqrt(y), EIGHT)


@kernel
def _sum_eights(
    weights: np.ndarray,
    region: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    scale: float,
    recent: np.ndarray,
    sums: np.ndarray,
    least: np.ndarray,
) -> None:
    # Eight cells of eight fields are transposed in registers. Each cell then costs one update of
    # its region for all eight fields and their roots, wherever that region is.
    cells, stride, regions = len(region), weights.shape[1], sums.shape[2]
    whole, stretch, varies = cells // 8 * 8, ADDITIONS * COPIES * regions, len(inverse) == cells
    totals, lows = np.empty((regions, 16)), np.empty((2, 8))
    for first in range(0, len(weights), 8):
        totals[:] = 0.0
        low = splat(np.float32(np.inf), SIXTEEN)
        for start in range(0, whole, stretch):
            for base in range(start, min(start + stretch, whole), 8):
                at, factor = first * stride + base, load(inverse, base * varies, EIGHT) * scale
                factor = join(*interleave(factor, factor, FOUR))
                a = _two_fields(weights, at, 4 * stride) * factor
                b = _two_fields(weights, at + stride, 4 * stride) * factor
                c = _two_fields(weights, at + 2 * stride, 4 * stride) * factor
                d = _two_fields(weights, at + 3 * stride, 4 * stride) * factor
                (a, b), (c, d) = pair_up(a, b, ONE), pair_up(c, d, ONE)
                (a, c), (b, d) = pair_up(a, c, TWO), pair_up(b, d, TWO)
                low = minimum(low, minimum(minimum(a, b), minimum(c, d)))
                # Now a holds cells 0 and 4, b cells 1 and 5, and so on.
                e, f, g, h = _with_roots(a), _with_roots(b), _with_roots(c), _with_roots(d)
                by_cell = e[0], f[0], g[0], h[0], e[1], f[1], g[1], h[1]
                add_rows(recent, region, share, base, by_cell)
            for r in range(regions):  # Move the sums to float64 before rounding builds up.
                total = load(totals, 16 * r, SIXTEEN)
                for at in range(16 * COPIES * r, 16 * COPIES * (r + 1), 16):
                    total += load(recent, at, SIXTEEN)
                    store(recent, at, splat(0.0, SIXTEEN))
                store(totals, 16 * r, total)
        store(lows, 0, low)
        for lane in range(8):
            least[first + lane] = _least(lows[:, lane])
            for cell in range(whole, cells):
                last = weights[first + lane, cell] * scale * inverse[cell * varies]
                least[first + lane] = min(least[first + lane], last)
                totals[region[cell], lane] += last * share[cell]
                totals[region[cell], 8 + lane] += np.sqrt(last) * share[cell]
            for r in range(regions):
                sums[first + lane, 0, r] = totals[r, lane]
                sums[first + lane, 1, r] = totals[r, 8 + lane]


@kernel
def _sum_one(
    weights: np.ndarray,
    runs: np.ndarray,
    places: np.ndarray,
    share: np.ndarray,
    inverse: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> float:
    totals, varies = np.zeros((sums.shape[1], 2, 8)), len(inverse) == len(share)
    lows, low, start = np.empty(8), splat(np.inf, EIGHT), 0
    ahead, end = 0, len(weights)
    for run in range(len(runs)):
        base, region, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        first, second = load(totals, 16 * region, EIGHT), load(totals, 16 * region + 8, EIGHT)
        ahead = max(ahead, base + _CHUNK)
        for at in range(start, stop, 8):
            prefetch_far(weights, min(ahead, end))
            prefetch(share, at + 512)
            ahead += 8
            cells = (
                *(index(places, at), index(places, at + 1), index(places, at + 2)),
                *(index(places, at + 3), index(places, at + 4), index(places, at + 5)),
                *(index(places, at + 6), index(places, at + 7)),
            )
            factor = double(load(inverse, at * varies, EIGHT)) * scale
            y, part = double(take(weights, base, cells)) * factor, load(share, at, EIGHT)
            low = minimum(low, y)
            first += y * part
            second += double(sqrt(single(y))) * part
        store(totals, 16 * region, first)
        store(totals, 16 * region + 8, second)
        start = stop
    store(lows, 0, low)
    sums[:] = 0.0
    for r in range(len(totals)):
        for lane in range(8):
            sums[0, r] += totals[r, 0, lane]
            sums[1, r] += totals[r, 1, lane]
    return float(_least(lows))


@kernel
def _least(values: np.ndarray) -> float:
    """Return ``values.min()``, which Numba takes most of a second to compile."""
    least = np.inf
    for value in values:
        least = np.minimum(least, value)
    return least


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
