"""Triangular solves with a factor of `multifrontal`.

The vectors have a row for each unknown, of ``wide`` numbers: the ``width`` matrices' first loads,
then their second ones, and so on. One pass over the factor serves them all.
"""

import numpy as np

from rfem_dolfinx.kernels.multifrontal import PANEL, Plan
from rfem_dolfinx.kernels.simd import (
    Width,
    bare_kernel,
    index,
    load,
    prefetch,
    spread,
    store,
    zeros,
)

# The factor is too large for the cache: its lines are fetched so many numbers ahead.
_READ_AHEAD = 512


@bare_kernel
def substitute(
    plan: Plan,
    factor: np.ndarray,
    x: np.ndarray,
    near: np.ndarray,
    width: Width,
    register: Width,
    wide: Width,
) -> None:
    """Overwrite x with ``inv(L L') x``. ``near`` is work space for `PANEL` of its rows."""
    lanes = len(width)
    size = len(register)
    tall = size // lanes
    loads = len(wide)
    for front in range(len(plan.pivots)):
        pivots = index(plan.pivots, front)
        panel = index(plan.panels, front) * lanes
        for first in range(0, pivots, PANEL):
            count = min(PANEL, pivots - first)
            start = index(plan.row_starts, front) + first
            rows = index(plan.row_starts, front + 1) - start
            paired = rows - (rows - count) // 2 * 2
            for i in range(paired):
                row = panel + i // tall * count * size + i % tall * lanes
                at = index(plan.rows, start + i) * loads
                value = load(x, at, wide)
                for k in range(min(i, count)):
                    entry = spread(factor, row + k * size, width, wide)
                    value -= entry * load(near, k * loads, wide)
                if i < count:
                    value = value * spread(factor, row + i * size, width, wide)
                    store(near, i * loads, value)
                store(x, at, value)
            # Two rows at a time share the traffic with `near`.
            for i in range(paired, rows, 2):
                row = panel + i // tall * count * size + i % tall * lanes
                next_row = panel + (i + 1) // tall * count * size + (i + 1) % tall * lanes
                at = index(plan.rows, start + i) * loads
                next_at = index(plan.rows, start + i + 1) * loads
                value = load(x, at, wide)
                next_value = load(x, next_at, wide)
                for k in range(count):
                    prefetch(factor, row + 2 * k * size + _READ_AHEAD)
                    solved = load(near, k * loads, wide)
                    value -= spread(factor, row + k * size, width, wide) * solved
                    next_value -= spread(factor, next_row + k * size, width, wide) * solved
                store(x, at, value)
                store(x, next_at, next_value)
            panel += (rows + tall - 1) // tall * count * size
    for front in range(len(plan.pivots) - 1, -1, -1):
        pivots = index(plan.pivots, front)
        panel = index(plan.panels, front + 1) * lanes
        for first in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
            count = min(PANEL, pivots - first)
            start = index(plan.row_starts, front) + first
            rows = index(plan.row_starts, front + 1) - start
            panel -= (rows + tall - 1) // tall * count * size
            for k in range(count):
                store(near, k * loads, zeros(x, wide))
            paired = rows - (rows - count) // 2 * 2
            for i in range(rows - 2, paired - 1, -2):
                row = panel + i // tall * count * size + i % tall * lanes
                next_row = panel + (i + 1) // tall * count * size + (i + 1) % tall * lanes
                value = load(x, index(plan.rows, start + i) * loads, wide)
                next_value = load(x, index(plan.rows, start + i + 1) * loads, wide)
                for k in range(count):
                    prefetch(factor, row - 2 * k * size - _READ_AHEAD)
                    total = load(near, k * loads, wide)
                    total += spread(factor, row + k * size, width, wide) * value
                    total += spread(factor, next_row + k * size, width, wide) * next_value
                    store(near, k * loads, total)
            for i in range(paired - 1, -1, -1):
                row = panel + i // tall * count * size + i % tall * lanes
                at = index(plan.rows, start + i) * loads
                value = load(x, at, wide)
                if i < count:
                    value -= load(near, i * loads, wide)
                    value = value * spread(factor, row + i * size, width, wide)
                    store(x, at, value)
                for k in range(min(i, count)):
                    entry = spread(factor, row + k * size, width, wide)
                    store(near, k * loads, load(near, k * loads, wide) + entry * value)
