"""A multifrontal Cholesky factorisation A = L L', of one matrix or of one to each lane.

See Liu, "The multifrontal method for sparse matrix solution", SIAM Review 34 (1992). Each entry is
``width`` numbers, one for each matrix. A ``register`` thus holds one entry of many matrices, or
many rows of one matrix, and the same loops serve both.

A front is stored by columns. Its part of L is cut into panels of `PANEL` columns, each stored as
``[register of rows][column][lane]``, with reciprocals on the diagonal. Tiles run over the diagonal
and the last row into padding, which holds rubbish that no entry of L ever depends on.
"""

from typing import NamedTuple

import numpy as np

from rfem_dolfinx.kernels.simd import (
    Width,
    bare_kernel,
    index,
    inner_kernel,
    load,
    repeat,
    spread,
    sqrt,
    store,
    zeros,
)

# Wider panels pass over a front less often. Narrower ones stay in the cache.
PANEL = 32
# A front up to this height is cleared in one sweep, its unused upper triangle too.
_LOW_FRONT = 16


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
    tall = len(register) // lanes
    for front in range(len(plan.pivots)):
        pivots = index(plan.pivots, front)
        start = index(plan.row_starts, front)
        height = index(plan.row_starts, front + 1) - start
        stride = index(plan.strides, front) * lanes
        corner = index(plan.fronts, front) * lanes
        panel = index(plan.panels, front) * lanes
        _gather_front(plan, front, values, stack, width, register)
        for first in range(0, pivots, PANEL):
            count = min(PANEL, pivots - first)
            rows = height - first
            step = count * len(register)
            registers = (rows + tall - 1) // tall
            j = 0
            while j < rows:
                # Four columns at a time take the update from the panel's finished columns.
                last = min(j + 4, count if j < count else rows)
                if j:
                    target = corner + j * stride
                    _update(
                        stack, target, stride, factor, panel, count, j, last, rows, width, register
                    )
                for column in range(j, min(last, count)):
                    source = corner + column * stride
                    own = panel + column // tall * step + column % tall * lanes
                    pivot = load(stack, source + column * lanes, width)
                    for k in range(j, column):
                        entry = load(factor, own + k * len(register), width)
                        pivot -= entry * entry
                    inverse = 1.0 / sqrt(pivot)
                    scale = repeat(inverse, register)
                    for i in range((column + 1) // tall, registers):
                        at = panel + i * step
                        part = load(stack, source + i * len(register), register)
                        for k in range(j, column):
                            along = spread(factor, own + k * len(register), width, register)
                            part -= load(factor, at + k * len(register), register) * along
                        store(factor, at + column * len(register), part * scale)
                    store(factor, own + column * len(register), inverse)
                j = last
            panel += registers * step
            corner += count * (stride + lanes)


@inner_kernel
def _gather_front(
    plan: Plan, front: int, values: np.ndarray, stack: np.ndarray, width: Width, register: Width
) -> None:
    """Set a front to the sum of the matrix's entries and its children's updates."""
    lanes = len(width)
    height = index(plan.row_starts, front + 1) - index(plan.row_starts, front)
    stride = index(plan.strides, front) * lanes
    corner = index(plan.fronts, front) * lanes
    sweeps = 1 if height <= _LOW_FRONT else height
    length = stride * height if sweeps == 1 else stride
    for j in range(sweeps):
        for i in range(j * lanes // len(register), length // len(register)):
            store(stack, corner + j * stride + i * len(register), zeros(stack, register))
    for k in range(index(plan.entry_starts, front), index(plan.entry_starts, front + 1)):
        entry = load(values, index(plan.sources, k) * lanes, width)
        store(stack, corner + index(plan.targets, k) * lanes, entry)
    for k in range(index(plan.child_starts, front), index(plan.child_starts, front + 1)):
        child = index(plan.children, k)
        start = index(plan.row_starts, child)
        rows = index(plan.row_starts, child + 1) - start
        for j in range(index(plan.pivots, child), rows):
            source = (index(plan.fronts, child) + j * index(plan.strides, child)) * lanes
            target = corner + index(plan.in_parent, start + j) * stride
            for i in range(j, rows):
                at = target + index(plan.in_parent, start + i) * lanes
                store(stack, at, load(stack, at, width) + load(stack, source + i * lanes, width))


@inner_kernel
def _update(
    stack: np.ndarray,
    target: int,
    stride: int,
    factor: np.ndarray,
    panel: int,
    count: int,
    j: int,
    last: int,
    rows: int,
    width: Width,
    register: Width,
) -> None:
    """Take ``L[j:, :j] @ L[j:last, :j].T`` off up to four columns, two registers at a time."""
    lanes = len(width)
    size = len(register)
    tall = size // lanes
    step = count * size
    row0 = panel + j // tall * step + j % tall * lanes
    row1 = panel + (j + 1) // tall * step + (j + 1) % tall * lanes
    row2 = panel + (j + 2) // tall * step + (j + 2) % tall * lanes
    row3 = panel + (j + 3) // tall * step + (j + 3) % tall * lanes
    for i in range(j // tall, (rows + tall - 1) // tall, 2):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(stack, register)
        for k in range(min(j, count)):
            a = load(factor, panel + i * step + k * size, register)
            b = load(factor, panel + i * step + step + k * size, register)
            along = spread(factor, row0 + k * size, width, register)
            a0 += a * along
            b0 += b * along
            along = spread(factor, row1 + k * size, width, register)
            a1 += a * along
            b1 += b * along
            along = spread(factor, row2 + k * size, width, register)
            a2 += a * along
            b2 += b * along
            along = spread(factor, row3 + k * size, width, register)
            a3 += a * along
            b3 += b * along
        at = target + i * size
        store(stack, at, load(stack, at, register) - a0)
        store(stack, at + size, load(stack, at + size, register) - b0)
        if j + 1 < last:
            at += stride
            store(stack, at, load(stack, at, register) - a1)
            store(stack, at + size, load(stack, at + size, register) - b1)
        if j + 2 < last:
            at += stride
            store(stack, at, load(stack, at, register) - a2)
            store(stack, at + size, load(stack, at + size, register) - b2)
        if j + 3 < last:
            at += stride
            store(stack, at, load(stack, at, register) - a3)
            store(stack, at + size, load(stack, at + size, register) - b3)
