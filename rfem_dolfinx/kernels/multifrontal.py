"""A multifrontal Cholesky factorisation A = L L', of one matrix or of one to each lane.

See Liu, "The multifrontal method for sparse matrix solution", SIAM Review 34 (1992). Each entry is
``width`` numbers, one for each matrix. A ``register`` thus holds one entry of many matrices, or
many rows of one matrix, and the same loops serve both.

A front is stored by columns. Its part of L is cut into panels of `PANEL` columns, each stored as
``[register of rows][column][lane]``, with reciprocals on the diagonal. Tiles run over the diagonal
and the last row into padding, which holds rubbish that no entry of L ever depends on.

The tiles' ``columns`` are where the first starts in the stack, their stride, and their range in the
panel. A panel's ``place`` is its start in the factor, and its numbers of columns and rows.
"""

from typing import Any, NamedTuple

import numpy as np

from rfem_dolfinx.kernels.simd import (
    Width,
    bare_kernel,
    index,
    inner_kernel,
    load,
    prefetch,
    repeat,
    spread,
    sqrt,
    store,
    zeros,
)

# Wider panels pass over a front less often. Narrower ones stay in the cache.
PANEL = 32
# The factor is too large for the cache: its lines are fetched so many numbers ahead.
_WRITE_AHEAD = 512


class Plan(NamedTuple):
    """The fronts in postorder, and where their numbers lie. Places count entries, not lanes.

    Attributes:
        pivots: How many columns each front eliminates.
        row_starts: Where each front's rows start in the next two arrays.
        rows: The unknown of each row. The pivots come first.
        in_parent: The place of each row below the pivots among the parent's rows.
        child_starts: Where each front's children start in the next array.
        children: The children.
        entry_starts: Where each front's entries start in the next two arrays.
        sources: Where each entry is among the matrix's values.
        targets: Where it goes in its front.
        strides: The distance between each front's columns.
        fronts: Where each front is in the stack.
        panels: Where each front's first panel is in the factor, and then the factor's end.
    """

    pivots: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    in_parent: np.ndarray
    child_starts: np.ndarray
    children: np.ndarray
    entry_starts: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    strides: np.ndarray
    fronts: np.ndarray
    panels: np.ndarray


@bare_kernel
def factorise(
    plan: Plan,
    values: np.ndarray,
    stack: np.ndarray,
    factor: np.ndarray,
    width: Width,
    register: Width,
) -> None:
    """Factorise. A lane with a pivot that is not positive gets NaN or infinity in its factor."""
    lanes = len(width)
    size = len(register)
    tall = size // lanes
    zero: Any = np.int64(0)  # For a literal, Numba would compile each inner kernel once more.
    for front in range(len(plan.pivots)):
        pivots = index(plan.pivots, front)
        height = index(plan.row_starts, front + 1) - index(plan.row_starts, front)
        stride = index(plan.strides, front) * lanes
        corner = index(plan.fronts, front) * lanes
        panel = index(plan.panels, front) * lanes
        # A single panel's update overwrites the other columns, which saves clearing them.
        early = pivots if pivots <= PANEL else height
        for j in range(early):
            for i in range(j // tall * size, stride, size):
                store(stack, corner + j * stride + i, zeros(stack, register))
        for k in range(index(plan.entry_starts, front), index(plan.entry_starts, front + 1)):
            entry = load(values, index(plan.sources, k) * lanes, width)
            store(stack, corner + index(plan.targets, k) * lanes, entry)
        _extend_add(plan, front, zero, early, stack, width)
        for first in range(0, pivots, PANEL):
            count = min(PANEL, pivots - first)
            rows = height - first
            place = panel, count, rows
            j = zero
            while j < rows:
                last = min(j + 4, count if j < count else rows)
                columns = corner + j * stride, stride, j, last
                if j:
                    filled = first + j < early
                    _update(stack, columns, factor, place, filled, width, register)
                if j < count:
                    _eliminate(stack, columns, factor, place, width, register)
                j = last
            panel += (rows + tall - 1) // tall * count * size
            corner += count * (stride + lanes)
        _extend_add(plan, front, early, height, stack, width)


@inner_kernel
def _extend_add(
    plan: Plan, front: int, first: int, last: int, stack: np.ndarray, width: Width
) -> None:
    """Add the children's updates to a front's columns from ``first`` to before ``last``."""
    lanes = len(width)
    stride = index(plan.strides, front)
    corner = index(plan.fronts, front)
    for k in range(index(plan.child_starts, front), index(plan.child_starts, front + 1)):
        child = index(plan.children, k)
        start = index(plan.row_starts, child)
        rows = index(plan.row_starts, child + 1) - start
        for j in range(index(plan.pivots, child), rows):
            column = index(plan.in_parent, start + j)
            if column >= last:
                break
            if column >= first:
                source = (index(plan.fronts, child) + j * index(plan.strides, child)) * lanes
                target = (corner + column * stride) * lanes
                for i in range(j, rows):
                    at = target + index(plan.in_parent, start + i) * lanes
                    update = load(stack, source + i * lanes, width)
                    store(stack, at, load(stack, at, width) + update)


@inner_kernel
def _eliminate(
    stack: np.ndarray,
    columns: tuple[int, int, int, int],
    factor: np.ndarray,
    place: tuple[int, int, int],
    width: Width,
    register: Width,
) -> None:
    """Turn up to four columns of a front, which `_update` has been over, into columns of L."""
    source, stride, j, last = columns
    panel, count, rows = place
    lanes = len(width)
    size = len(register)
    tall = size // lanes
    step = count * size
    below = (last + tall - 1) // tall
    for column in range(j, last):
        top = source + (column - j) * stride
        own = panel + column // tall * step + column % tall * lanes
        pivot = load(stack, top + column * lanes, width)
        for k in range(j, column):
            entry = load(factor, own + k * size, width)
            pivot -= entry * entry
        inverse = 1.0 / sqrt(pivot)
        for i in range((column + 1) // tall, below):
            at = panel + i * step
            part = load(stack, top + i * size, register)
            for k in range(j, column):
                along = spread(factor, own + k * size, width, register)
                part -= load(factor, at + k * size, register) * along
            store(factor, at + column * size, part * repeat(inverse, register))
        store(factor, own + column * size, inverse)
    row0, row1, row2, row3 = _four_rows(panel + j * size, j, step, lanes, tall)
    for i in range(below, (rows + tall - 1) // tall):
        at = panel + i * step + j * size
        top = source + i * size
        prefetch(factor, at + _WRITE_AHEAD)
        prefetch(factor, at + _WRITE_AHEAD + 2 * size)
        a = load(stack, top, register) * spread(factor, row0, width, register)
        store(factor, at, a)
        if j + 1 < last:
            b = load(stack, top + stride, register) - a * spread(factor, row1, width, register)
            b = b * spread(factor, row1 + size, width, register)
            store(factor, at + size, b)
            if j + 2 < last:
                c = load(stack, top + 2 * stride, register)
                c -= a * spread(factor, row2, width, register)
                c -= b * spread(factor, row2 + size, width, register)
                c = c * spread(factor, row2 + 2 * size, width, register)
                store(factor, at + 2 * size, c)
                if j + 3 < last:
                    d = load(stack, top + 3 * stride, register)
                    d -= a * spread(factor, row3, width, register)
                    d -= b * spread(factor, row3 + size, width, register)
                    d -= c * spread(factor, row3 + 2 * size, width, register)
                    d = d * spread(factor, row3 + 3 * size, width, register)
                    store(factor, at + 3 * size, d)


@inner_kernel
def _four_rows(panel: int, j: int, step: int, lanes: int, tall: int) -> tuple[int, int, int, int]:
    """Return where a panel's rows j to j + 3 start."""
    return (
        panel + j // tall * step + j % tall * lanes,
        panel + (j + 1) // tall * step + (j + 1) % tall * lanes,
        panel + (j + 2) // tall * step + (j + 2) % tall * lanes,
        panel + (j + 3) // tall * step + (j + 3) % tall * lanes,
    )


@inner_kernel
def _update(
    stack: np.ndarray,
    columns: tuple[int, int, int, int],
    factor: np.ndarray,
    place: tuple[int, int, int],
    filled: bool,
    width: Width,
    register: Width,
) -> None:
    """Take ``L[j:, :j] @ L[j:last, :j].T`` off up to four columns, or off zero if not filled."""
    target, stride, j, last = columns
    panel, count, rows = place
    size = len(register)
    tall = size // len(width)
    step = count * size
    row0, row1, row2, row3 = _four_rows(panel, j, step, len(width), tall)
    for i in range(j // tall, (rows + tall - 1) // tall, 2):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(stack, register)
        for k in range(0, min(j, count) * size, size):
            a = load(factor, panel + i * step + k, register)
            b = load(factor, panel + i * step + step + k, register)
            along = spread(factor, row0 + k, width, register)
            a0 -= a * along
            b0 -= b * along
            along = spread(factor, row1 + k, width, register)
            a1 -= a * along
            b1 -= b * along
            along = spread(factor, row2 + k, width, register)
            a2 -= a * along
            b2 -= b * along
            along = spread(factor, row3 + k, width, register)
            a3 -= a * along
            b3 -= b * along
        # Summed apart from the front's entry, so that small terms are not rounded away.
        at = target + i * size
        _settle(stack, at, a0, b0, filled, register)
        if j + 1 < last:
            _settle(stack, at + stride, a1, b1, filled, register)
        if j + 2 < last:
            _settle(stack, at + 2 * stride, a2, b2, filled, register)
        if j + 3 < last:
            _settle(stack, at + 3 * stride, a3, b3, filled, register)


@inner_kernel
def _settle(stack: np.ndarray, at: int, a: Any, b: Any, filled: bool, register: Width) -> None:
    """Add two registers to a column if it is filled, and else overwrite it with them."""
    if filled:
        a += load(stack, at, register)
        b += load(stack, at + len(register), register)
    store(stack, at, a)
    store(stack, at + len(register), b)
