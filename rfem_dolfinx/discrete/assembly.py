"""The stored map from cell weights to matrix entries, for several fields at a time."""

import numpy as np

from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.simd import (
    AHEAD,
    ONE,
    Width,
    bare_kernel,
    double,
    gather,
    kernel,
    load,
    prefetch,
    read_only,
    splat,
    store,
)


class AssemblyMap:
    """This rank's unassembled matrix: the sum over its owned cells, on all its dofs.

    Its *values* have one column for each field. The entries below the diagonal come first, row by
    row, and the diagonal last.

    Attributes:
        starts: Where each row's entries start.
        columns: The column of each entry below the diagonal.
        slots: Where each entry of each cell matrix goes among the values.
        length: The number of values.
    """

    def __init__(self, terms: AffineOperator, fixed: np.ndarray | None, size: int) -> None:
        """Find the pattern for ``size`` dofs, and sum the ``fixed`` cell matrices."""
        self._terms = terms
        self.starts, self.columns, self.slots = cell_pattern(terms.dofs, size)
        self.length = len(self.columns) + size
        # Simplices of degree 1 get kernels of their own. The rest share one.
        self._entries = (0,) * (self.slots.shape[1] if self.slots.shape[1] in (6, 10) else 64)
        self._fixed = None if fixed is None else self.values_of(fixed)

    def values_of(self, matrices: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the values, in one column, of any packed cell matrices."""
        values = np.zeros((self.length, 1))
        row = np.ones(len(matrices)) if weights is None else weights
        _add_cells(self.slots, matrices, read_only(row[None]), values, self._entries, ONE)
        return values

    def assemble(self, weights: list[np.ndarray], values: np.ndarray) -> None:
        """Fill in the values for the weights of as many fields as there are columns."""
        values[:] = 0.0 if self._fixed is None else self._fixed
        width = (0,) * values.shape[1]
        for matrices, block in zip(self._terms.matrices, weights, strict=False):
            _add_cells(self.slots, matrices, read_only(block), values, self._entries, width)

    def multiply(self, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Set ``out`` to the unassembled product, and return this rank's part of ``x @ A @ x``."""
        return np.asarray(self.multiply_both(values, x, out)[0])

    def multiply_both(self, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Do as `multiply`, and also return the diagonal's part of ``x @ A @ x``."""
        width = (0,) * values.shape[1]
        return np.asarray(_multiply(self.starts, self.columns, values, x, out, width))

    def multiply_by_cells(self, weights: list[np.ndarray], x: np.ndarray, out: np.ndarray) -> None:
        """Set ``out`` to the product in float64, without their values."""
        out[:] = 0.0
        if self._fixed is not None:
            for lane in range(x.shape[1]):
                part = np.empty((len(x), 1))
                self.multiply(self._fixed, x[:, lane : lane + 1].copy(), part)
                out[:, lane : lane + 1] = part
        corners = (0,) * min(self._terms.dofs.shape[1], 64)
        for matrices, block in zip(self._terms.matrices, weights, strict=False):
            _add_products(
                self._terms.dofs, matrices, read_only(block), x, out, corners, (0,) * x.shape[1]
            )

    def rows(self) -> np.ndarray:
        """Return the row of each entry below the diagonal."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


def cell_pattern(dofs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ``starts``, ``columns`` and ``slots`` of an `AssemblyMap`."""
    cells, nd = dofs.shape
    slots = np.empty((cells, nd * (nd + 1) // 2), np.int32)
    starts, columns = np.zeros(size + 1, np.int64), np.empty(slots.size, np.uint32)
    work = np.zeros_like(starts), np.full(size, -1, np.int64), *np.empty((2, dofs.size), np.int32)
    _fill_pattern(dofs, starts, columns, slots, *work)
    return starts, columns[: starts[-1]].copy(), slots


@bare_kernel
def _fill_pattern(
    dofs: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    slots: np.ndarray,
    ends: np.ndarray,
    latest: np.ndarray,
    cell_at: np.ndarray,
    corner_at: np.ndarray,
) -> None:
    (cells, nd), size = dofs.shape, len(latest)
    # List the (cell, corner) pairs at each dof.
    for cell in range(cells):
        for i in range(nd):
            ends[dofs[cell, i] + 1] += 1
    for dof in range(size):
        ends[dof + 1] += ends[dof]
    for cell in range(cells):
        for i in range(nd):
            at = ends[dofs[cell, i]]
            cell_at[at], corner_at[at] = cell, i
            ends[dofs[cell, i]] += 1
    count, at = 0, 0
    for row in range(size):
        while at < ends[row]:
            cell, i = cell_at[at], corner_at[at]
            for j in range(nd):
                column, high = dofs[cell, j], max(i, j)
                if column < row:
                    if latest[column] < starts[row]:
                        latest[column], columns[count] = count, column
                        count += 1
                    slots[cell, high * (high + 1) // 2 + min(i, j)] = latest[column]
            at += 1
        starts[row + 1] = count
    for cell in range(cells):
        for i in range(nd):
            slots[cell, i * (i + 3) // 2] = count + dofs[cell, i]


@kernel
def _add_cells(
    slots: np.ndarray,
    matrices: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    entries: Width,
    width: Width,
) -> None:
    lanes, zero = len(width), splat(values.dtype.type(0.0), width)
    count = len(entries) if len(entries) < 64 else slots.shape[1]  # A constant unrolls the loop.
    for cell in range(len(slots)):
        if matrices[cell, 0] == 0.0 and not matrices[cell].any():
            continue  # Outside a term's cells its weight may be anything.
        # Adding zero gives the weight the precision of the values.
        weight = zero + gather(weights, cell, weights.shape[1], width)
        later = np.uint64(min(cell + 8, len(slots) - 1))
        prefetch(weights, cell % lanes * weights.shape[1] + cell + 4 * AHEAD)
        prefetch(weights, cell % lanes * weights.shape[1] + cell + 4 * AHEAD + 8)
        for k in range(count):
            if len(width) > 1:
                prefetch(values, np.intp(slots[later, k]) * lanes)
            at = np.intp(slots[cell, k]) * lanes
            store(values, at, load(values, at, width) + weight * matrices[cell, k])


@kernel
def _multiply(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> np.ndarray:
    lanes = len(width)
    energy = own = splat(0.0, width)
    zero = splat(x.dtype.type(-0.0), width)  # Adding it converts to the precision of x, for free.
    for row in range(len(x)):
        here = load(x, row * lanes, width)
        below = here - here
        for k in range(starts[row], starts[row + 1]):
            prefetch(values, (k + AHEAD) * lanes)
            entry, at = (
                zero + load(values, k * lanes, width),
                np.intp(columns[np.uint64(k)]) * lanes,
            )
            below += entry * load(x, at, width)
            store(out, at, load(out, at, width) + entry * here)
        diagonal = here * load(values, (len(columns) + row) * lanes, width)
        store(out, row * lanes, below + diagonal)
        energy += double(here) * (below + below + diagonal)
        own += double(here) * diagonal
    result = np.empty((2, lanes))
    store(result, 0, energy)
    store(result, lanes, own)
    return result


@kernel
def _add_products(
    dofs: np.ndarray,
    matrices: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    corners: Width,
    width: Width,
) -> None:
    # For all but the largest elements the number of dofs is a constant, so the loops unroll.
    lanes = len(width)
    nd = len(corners) if len(corners) < 64 else dofs.shape[1]
    for cell in range(len(dofs)):
        weight, size = double(gather(weights, cell, weights.shape[1], width)), 0.0
        prefetch(weights, cell % lanes * weights.shape[1] + cell + 4 * AHEAD)
        prefetch(weights, cell % lanes * weights.shape[1] + cell + 4 * AHEAD + 8)
        for i in range(nd):
            size += abs(matrices[cell, i * (i + 3) // 2])
        if size == 0.0 and not matrices[cell].any():  # Here the weight may be anything.
            continue
        for i in range(nd):
            total = splat(0.0, width)
            for j in range(nd):
                entry = matrices[cell, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]
                total += load(x, lanes * np.intp(dofs[cell, j]), width) * entry
            at = lanes * np.intp(dofs[cell, i])
            store(out, at, load(out, at, width) + weight * total)
