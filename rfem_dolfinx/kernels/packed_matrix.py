"""Products of a few rows with a fixed matrix: the basis, or the Gram table.

BLAS would repack the matrix at each call and write float32 results for a second pass to widen.
Here it is packed once, and each result is widened, scaled and shifted on its way out.
"""

import numpy as np
from llvmlite import binding

from rfem_dolfinx.kernels.simd import (
    Width,
    aligned,
    double,
    kernel,
    load,
    prefetch,
    prefetch_far,
    single,
    splat,
    store,
)

# Four rows of this many floats, summed at once, fill the arithmetic units and fit the registers.
_WIDTH = 32 if binding.get_host_cpu_features().get("avx512f") else 16
# The floats of the matrix that stay in the second-level cache while all the rows pass by.
_TILE = 65536
# A product with one row asks for a panel's rows so far ahead.
_ROWS_AHEAD = 16
# How many of a short matrix's leading rows have their remainders stored too, and in what unit.
_FINE_ROWS, _FINE_UNIT = 4, 2.0**-15


class Panels:
    """A matrix of shape ``(depth, columns)``, stored as narrow panels of columns.

    A product with one row takes as long as reading the matrix, so a large one may be kept *short*:
    in 16-bit integers, times a power of two for each column. An entry is then right to 3e-5 of its
    column's largest, and to float32's precision in the leading rows, which carry most of a
    solution. A column is rounded alike on every rank that holds it.
    """

    def __init__(self, matrix: np.ndarray, short: bool = False) -> None:
        """Pack a float32 matrix."""
        self.shape, columns = matrix.shape, matrix.shape[1]
        panels, self._width = columns // _WIDTH + 1, (0,) * _WIDTH
        self._scales = np.ones(panels * _WIDTH, dtype=np.float32)
        if short:
            self._scales[:columns], matrix = _rounded(matrix)
        data = aligned(panels * len(matrix), _WIDTH, np.int16 if short else np.float32)
        self._data = data.reshape(panels, len(matrix), _WIDTH)
        body, rest = np.split(matrix, [(panels - 1) * _WIDTH], axis=1)
        self._data[:-1] = body.reshape(len(matrix), panels - 1, _WIDTH).transpose(1, 0, 2)
        self._data[-1, :, : rest.shape[1]] = rest

    def matrix(self) -> np.ndarray:
        """Return the matrix as it is stored, unpacked, in float32."""
        depth, columns = self.shape
        whole = np.empty((len(self._data), depth, len(self._width)), dtype=np.float32)
        _unpack(self._data, self._scales, 0, whole, self._width)
        return whole.transpose(1, 0, 2).reshape(depth, len(self._scales))[:, :columns]

    def combine(self, rows: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
        """Set ``out = shift + rows @ matrix``.

        The sums are in float32, but for a single row's with a matrix that is not short.
        """
        if len(rows) > 1:
            _combine(self._data, self._scales, rows, shift, out, self._width)
        else:
            precision = np.float32 if self._data.itemsize == 2 else np.float64
            factors = np.empty(self._data.shape[1], precision)
            _combine_one(self._data, self._scales, rows[0], factors, shift, out[0], self._width)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Return ``matrix @ vector``, summed in float64."""
        depth, columns = self.shape
        padded = np.zeros(len(self._scales))
        padded[:columns] = vector * self._scales[:columns]
        sums = np.zeros(self._data.shape[1:])
        _apply(self._data, padded, sums, self._width)
        result, fine = np.split(sums.sum(axis=1), [depth])
        result[: len(fine)] += _FINE_UNIT * fine
        return result


def _rounded(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' scales, and the integers: a row for each row, then the remainders."""
    largest = np.maximum(np.abs(matrix).max(axis=0, initial=0.0), 1e-28, dtype=np.float64)
    scales = np.exp2(np.ceil(np.log2(largest / 32767))).astype(np.float32)
    exact = matrix / scales
    whole = np.rint(exact)
    fine = np.rint((exact[:_FINE_ROWS] - whole[:_FINE_ROWS]) / _FINE_UNIT)
    return scales, np.vstack([whole, fine], dtype=np.int16, casting="unsafe")


@kernel
def _unpack(
    data: np.ndarray, scales: np.ndarray, first: int, tile: np.ndarray, width: Width
) -> None:
    """Fill a tile with the panels from ``first`` on, in float32."""
    (count, depth, lanes), stored = tile.shape, data.shape[1]
    for panel in range(count):
        scale = load(scales, (first + panel) * lanes, width)
        for j in range(depth):
            at = ((first + panel) * stored + j) * lanes
            entries = single(load(data, at, width))
            if depth + j < stored:
                entries += single(load(data, at + depth * lanes, width)) * _FINE_UNIT
            store(tile, (panel * depth + j) * lanes, entries * scale)


@kernel
def _combine(
    data: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> None:
    (count, depth), columns, lanes = rows.shape, out.shape[1], len(width)
    # Each row is scaled to the range of float32, and the rows are padded to a multiple of four.
    scale = np.zeros(count + 3)
    factors = np.zeros((count + 3, depth), dtype=np.float32)
    for row in range(count):
        scale[row] = _largest(rows[row])
        for j in range(depth):
            factors[row, j] = rows[row, j] * (1.0 / scale[row])
    step, edge = max(1, _TILE // max(1, depth * lanes)), np.empty((4, lanes))
    buffer = np.empty(step * depth * lanes + 16, dtype=np.float32)
    buffer = buffer[np.intp(-buffer.ctypes.data % 64 // 4) :]
    for first in range(0, len(data), step):
        panels = min(step, len(data) - first)
        tile = buffer[: panels * depth * lanes].reshape(panels, depth, lanes)
        _unpack(data, scales, first, tile, width)
        for row in range(0, count, 4):
            for panel in range(panels):
                column = (first + panel) * lanes
                at = row * columns + column
                for i in range(4, 8):  # The next four rows come from memory during these sums.
                    for k in range(0, len(width), 8):
                        prefetch_far(out, at + i * columns + k)
                a = b = c = d = splat(np.float32(0.0), width)
                for j in range(depth):
                    entries = load(tile, (panel * depth + j) * lanes, width)
                    a += entries * factors[row, np.uint64(j)]
                    b += entries * factors[row + 1, np.uint64(j)]
                    c += entries * factors[row + 2, np.uint64(j)]
                    d += entries * factors[row + 3, np.uint64(j)]
                if row + 4 <= count and column + lanes <= columns:
                    base = load(shift, column, width)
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
    data: np.ndarray,
    scales: np.ndarray,
    row: np.ndarray,
    factors: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> None:
    """Sum in the precision of ``factors``, which is work space."""
    (panels, stored, lanes), scale = data.shape, _largest(row)
    for j in range(stored):
        factors[j] = (row[j] if j < len(row) else row[j - len(row)] * _FINE_UNIT) / scale
    zero, edge = splat(factors.dtype.type(-0.0), width), np.empty(lanes)
    for first in range((panels + 3) // 4):
        # Four panels from far apart are read at once, since one stream leaves the memory idle.
        four = _spread_out(first, panels)
        a = b = c = d = zero
        for j in range(stored):
            for panel in four:
                prefetch(data, (panel * stored + j + _ROWS_AHEAD) * lanes)
            factor = factors[np.uint64(j)]
            a += (zero + load(data, (four[0] * stored + j) * lanes, width)) * factor
            b += (zero + load(data, (four[1] * stored + j) * lanes, width)) * factor
            c += (zero + load(data, (four[2] * stored + j) * lanes, width)) * factor
            d += (zero + load(data, (four[3] * stored + j) * lanes, width)) * factor
        for index, total in enumerate((a, b, c, d)):
            column = four[index] * lanes
            result = double(total) * load(scales, column, width) * scale
            if column + lanes <= len(out):
                store(out, column, load(shift, column, width) + result)
                continue
            store(edge, 0, result)
            for k in range(len(out) - column):
                out[column + k] = shift[column + k] + edge[k]


@kernel
def _spread_out(first: int, panels: int) -> tuple[int, int, int, int]:
    step, last = (panels + 3) // 4, panels - 1
    return first, min(first + step, last), min(first + 2 * step, last), min(first + 3 * step, last)


@kernel
def _largest(row: np.ndarray) -> float:
    largest = 1e-300
    for value in row:
        largest = max(largest, abs(value))
    return largest


@kernel
def _apply(data: np.ndarray, vector: np.ndarray, sums: np.ndarray, width: Width) -> None:
    panels, stored, lanes = data.shape
    for panel in range(panels):
        part = load(vector, panel * lanes, width)
        for j in range(stored):
            at = (panel * stored + j) * lanes
            prefetch_far(data, at + 2048)
            store(sums, j * lanes, load(sums, j * lanes, width) + part * load(data, at, width))
