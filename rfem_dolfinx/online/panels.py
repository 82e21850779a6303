"""Products of a few rows with a fixed float32 matrix: the basis, or the Gram table.

BLAS would repack the matrix at each call and write float32 results for a second pass to widen.
Here it is packed once, and each result is widened, scaled and shifted on its way out.
"""

from typing import Any

import numpy as np
from llvmlite import binding

from rfem_dolfinx.online.lanes import (
    Width,
    aligned,
    double,
    kernel,
    load,
    prefetch,
    single,
    splat,
    store,
)

# Four rows of this many floats, summed at once, fill the arithmetic units and fit the registers.
_WIDTH = 32 if binding.get_host_cpu_features().get("avx512f") else 16
# The floats of the matrix that stay in the second-level cache while all the rows pass by.
_TILE = 65536


class Panels:
    """A matrix of shape ``(depth, columns)``, stored as narrow panels of columns."""

    def __init__(self, matrix: np.ndarray) -> None:
        """Pack the matrix."""
        self.shape = depth, columns = matrix.shape
        whole = columns // _WIDTH
        self.data = aligned((whole + 1) * depth, _WIDTH, np.float32).reshape(
            whole + 1, depth, _WIDTH
        )
        body = matrix[:, : whole * _WIDTH].reshape(depth, whole, _WIDTH)
        self.data[:whole] = body.transpose(1, 0, 2)
        self.data[whole, :, : columns % _WIDTH] = matrix[:, whole * _WIDTH :]

    def matrix(self) -> np.ndarray:
        """Return the matrix, unpacked."""
        count, depth, width = self.data.shape
        return self.data.transpose(1, 0, 2).reshape(depth, count * width)[:, : self.shape[1]]

    def combine(self, rows: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
        """Set ``out = shift + rows @ matrix``. A single row is summed in float64."""
        width = (0,) * self.data.shape[2]
        if len(rows) == 1:
            _combine_one(self.data, rows[0], shift, out[0], width)
        else:
            _combine(self.data, rows, shift, out, width)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Return ``matrix @ vector``, summed in float64."""
        count, depth, width = self.data.shape
        padded, sums = np.zeros(count * width), np.zeros((depth, width))
        padded[: len(vector)] = vector
        _apply(self.data, padded, sums, (0,) * width)
        return np.asarray(sums.sum(axis=1))


class ShortPanels:
    """The same matrix in 16-bit integers, for products with a single row.

    Each row of each panel has its own scale, so an entry is right to 2e-5 of its largest neighbour.
    The first few rows, which carry most of a solution, are followed by their own remainders.
    """

    def __init__(self, panels: Panels) -> None:
        """Round the panels."""
        self._order = np.r_[: panels.shape[0], : min(4, panels.shape[0])]
        rounded, scales = _rounded(panels.data)
        rest, finer = _rounded(panels.data[:, :4] - rounded[:, :4] * scales[:, :4, None])
        self.data, self.scales = np.hstack([rounded, rest]), np.hstack([scales, finer])

    def combine(self, row: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
        """Set ``out = shift + row @ matrix``."""
        _combine_short(
            self.data, self.scales, row[self._order], shift, out, (0,) * self.data.shape[2]
        )


def _rounded(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.maximum(np.abs(data).max(axis=2) / 32767, 1e-36)
    return np.rint(data / scales[..., None]).astype(np.int16), scales


@kernel
def _combine_short(
    data: np.ndarray,
    scales: np.ndarray,
    row: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> None:
    panels, depth, lanes = data.shape
    largest = max(np.abs(row).max(), 1e-300)
    factors, edge = (row / largest).astype(np.float32), np.empty(lanes)
    for panel in range(panels):
        # Two sums, which do not wait for each other.
        total = other = splat(np.float32(0.0), width)
        for j in range(depth):
            at = panel * depth + j
            prefetch(data, at * lanes + 2048)
            total, other = (
                other + single(load(data, at * lanes, width)) * (factors[j] * scales[panel, j]),
                total,
            )
        _finish(double(total + other) * largest, panel, panels, shift, out, edge, width)


@kernel
def _finish(
    total: Any,
    panel: int,
    panels: int,
    shift: np.ndarray,
    out: np.ndarray,
    edge: np.ndarray,
    width: Width,
) -> None:
    """Write one panel's part of a row. The last panel may be only partly filled."""
    column = panel * len(width)
    if panel + 1 < panels:
        store(out, column, load(shift, column, width) + total)
    else:
        store(edge, 0, total)
        for k in range(len(out) - column):
            out[column + k] = shift[column + k] + edge[k]


@kernel
def _combine(
    data: np.ndarray, rows: np.ndarray, shift: np.ndarray, out: np.ndarray, width: Width
) -> None:
    panels, depth, lanes = data.shape
    count, columns = out.shape
    # Each row is scaled to the range of float32, and the rows are padded to a multiple of four.
    scale = np.zeros(count + 3)
    factors = np.zeros((count + 3, depth), dtype=np.float32)
    for row in range(count):
        largest = 1e-300
        for j in range(depth):
            largest = max(largest, abs(rows[row, j]))
        scale[row] = largest
        for j in range(depth):
            factors[row, j] = rows[row, j] * (1.0 / largest)
    edge = np.empty((4, lanes))
    step = max(1, _TILE // max(1, depth * lanes))
    for first in range(0, panels, step):
        for row in range(0, count, 4):
            for panel in range(first, min(first + step, panels)):
                a = b = c = d = splat(np.float32(0.0), width)
                for j in range(depth):
                    entries = load(data, (panel * depth + j) * lanes, width)
                    a += entries * factors[row, np.uint64(j)]
                    b += entries * factors[row + 1, np.uint64(j)]
                    c += entries * factors[row + 2, np.uint64(j)]
                    d += entries * factors[row + 3, np.uint64(j)]
                column = panel * lanes
                if row + 4 <= count and panel + 1 < panels:
                    base, at = load(shift, column, width), row * columns + column
                    store(out, at, base + double(a) * scale[row])
                    store(out, at + columns, base + double(b) * scale[row + 1])
                    store(out, at + 2 * columns, base + double(c) * scale[row + 2])
                    store(out, at + 3 * columns, base + double(d) * scale[row + 3])
                    continue
                store(edge, 0, a)
                store(edge, lanes, b)
                store(edge, 2 * lanes, c)
                store(edge, 3 * lanes, d)
                for i in range(min(4, count - row)):
                    for k in range(min(lanes, columns - column)):
                        out[row + i, column + k] = shift[column + k] + edge[i, k] * scale[row + i]


@kernel
def _combine_one(
    data: np.ndarray, row: np.ndarray, shift: np.ndarray, out: np.ndarray, width: Width
) -> None:
    panels, depth, lanes = data.shape
    edge = np.empty(lanes)
    for panel in range(panels):
        total = splat(0.0, width)
        for j in range(depth):
            prefetch(data, (panel * depth + j) * lanes + 1024)
            prefetch(data, (panel * depth + j) * lanes + 1040)
            total += double(load(data, (panel * depth + j) * lanes, width)) * row[j]
        _finish(total, panel, panels, shift, out, edge, width)


@kernel
def _apply(data: np.ndarray, vector: np.ndarray, sums: np.ndarray, width: Width) -> None:
    panels, depth, lanes = data.shape
    for panel in range(panels):
        part = load(vector, panel * lanes, width)
        for j in range(depth):
            prefetch(data, (panel * depth + j) * lanes + 1024)
            prefetch(data, (panel * depth + j) * lanes + 1040)
            entries = load(data, (panel * depth + j) * lanes, width)
            store(sums, j * lanes, load(sums, j * lanes, width) + part * entries)
