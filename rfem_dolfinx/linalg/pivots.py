"""The scales and the pivots of an LU, chosen once, at a reference matrix.

Other matrices on the pattern use the same pivots, so each of their solutions must be checked.
"""

from typing import Any

import numpy as np

from rfem_dolfinx.kernels import native
from rfem_dolfinx.linalg.ordering import Entries, Ordering
from rfem_dolfinx.linalg.symbolic import Fronts

# A pivot that is this share of its column is as good as any: the usual threshold.
_GOOD = 0.01
# A smaller one on the diagonal is still preferred to one off it, which other matrices may lack, as
# long as refinement can win back the digits: two such pivots in a row leave four of them.
_LEAST = 1e-6
# The scales need only be right to a few percent. Blocks in different units are brought together by
# a factor of 1.5 or more in each sweep, so this many cover fifty decades.
_SLACK = 0.05
_SWEEPS = 300


def scales_of(entries: Entries, values: np.ndarray) -> np.ndarray:
    """Return two rows of scales, for the rows and the columns, that take a matrix's units out."""
    scales, sums = np.ones((2, entries.size)), np.empty(entries.size)
    matrix = len(entries.rows), entries.rows, entries.columns, np.abs(values[entries.sources])
    native.call(_kernels().equilibrate, entries.size, *matrix, _SWEEPS, _SLACK, scales, sums)
    return scales


def with_pivots(
    entries: Entries, ordering: Ordering, values: np.ndarray, scales: np.ndarray, most: int
) -> Ordering:
    """Change an ordering as little as will give a matrix safe pivots.

    It is kept if the diagonal is strong throughout, or if the factor would grow past ``most``.
    """
    scaled = values[entries.sources] * scales[0, entries.rows] * scales[1, entries.columns]
    if (np.abs(scaled[entries.rows == entries.columns]) >= _GOOD).all():
        return ordering
    numbered = np.arange(len(scaled), dtype=np.int32)
    fronts = Fronts(Entries(entries.size, entries.rows, entries.columns, numbered), ordering, 1)
    chosen = np.empty((2, entries.size), np.int32)
    plan = fronts.plan(sides=2)
    if not native.call(_kernels().choose_pivots, plan, scaled, _GOOD, _LEAST, most, chosen):
        return ordering
    return Ordering.of(entries, np.take_along_axis(fronts.order, chosen, axis=1), most) or ordering


def _kernels() -> Any:
    return native.library("pivoting")
