"""Functions at the quadrature points of cells, and weighted means over those points."""

import numpy as np

from rfem_dolfinx.kernels.simd import kernel, read_only


def point_values(data: np.ndarray, places: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return ``sum(table[c, q, i] * data[n, places[c, i]] over i)``, of shape ``(n, q, c)``.

    A table that has one row serves every cell.
    """
    data = np.ascontiguousarray(data, dtype=np.float64)
    if len(table) == 1:
        return np.asarray(table[0] @ _gathered(read_only(data), places))
    return np.einsum("cqi,nic->nqc", table, _gathered(read_only(data), places))


def weighted_mean(values: np.ndarray, shares: np.ndarray, positive: bool) -> np.ndarray:
    """Sum values, ``(n, q, c)``, times shares, ``(q, c)`` or ``(q, 1)``, into ``(n, 1, c)``.

    A point whose share is zero may hold anything. If ``positive``, a cell that has a negative value
    gets its least one, so that a check of the means finds it.
    """
    shape = np.broadcast_shapes(values.shape, shares.shape)
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    means = np.zeros((shape[0], 1, shape[2]))
    arrays = (read_only(np.ascontiguousarray(each)) for each in (values, shares))
    _add_up(*arrays, positive, means)
    return means


def add_at_places(
    by_cell: np.ndarray,
    places: np.ndarray,
    by_point: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``by_cell[c] * sum(by_point[q, c] * table[c, q, i] over q)`` to ``out[places[c, i]]``.

    An axis of length one serves every cell, or every point. A sum that is NaN counts as zero.
    """
    arrays = (np.ascontiguousarray(each, dtype=np.float64) for each in (by_cell, by_point, table))
    _add_at_places(read_only(np.ascontiguousarray(places)), *map(read_only, arrays), out)


@kernel
def _add_at_places(
    places: np.ndarray,
    by_cell: np.ndarray,
    by_point: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    for cell in range(len(places)):
        if by_cell[cell] != 0.0:
            column, row = min(cell, by_point.shape[1] - 1), min(cell, len(table) - 1)
            for i in range(places.shape[1]):
                total = 0.0
                for q in range(max(len(by_point), table.shape[1])):
                    entry = table[row, min(q, table.shape[1] - 1), i]
                    total += by_point[min(q, len(by_point) - 1), column] * entry
                if not np.isnan(total):
                    out[np.uint32(places[cell, i])] += by_cell[cell] * total


@kernel
def _gathered(data: np.ndarray, places: np.ndarray) -> np.ndarray:
    cells, corners = places.shape
    out = np.empty((len(data), corners, cells))
    for row in range(len(data)):
        for i in range(corners):
            for cell in range(cells):
                out[row, i, cell] = data[row, np.uint32(places[cell, i])]
    return out


@kernel
def _add_up(values: np.ndarray, shares: np.ndarray, positive: bool, means: np.ndarray) -> None:
    rows, points, cells = values.shape
    least = np.empty(cells)
    for row in range(rows):
        least[:] = 0.0
        mean = means[row, 0]
        for point in range(points):
            here = values[row, point]
            if shares.shape[1] == cells:
                for cell in range(cells):
                    share = shares[point, cell]
                    value = here[cell]
                    if share == 0.0:
                        value = 0.0
                    mean[cell] += share * value
                    least[cell] = min(least[cell], value)
            elif shares[point, 0] != 0.0:
                share = shares[point, 0]
                for cell in range(cells):
                    mean[cell] += share * here[cell]
                    least[cell] = min(least[cell], here[cell])
        if positive:
            for cell in range(cells):
                if least[cell] < 0.0:
                    mean[cell] = least[cell]
