"""Expands a term whose weight varies inside a cell into terms with one weight for each cell.

A cell's tensor is ``sum(weight(x_q) * T_q)`` over DOLFINx's own quadrature points. Points whose
tensors T_q are multiples of one another share a term, whose weight is a mean over them. For P1 on
simplices that leaves one term.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.expressions import Formula
from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.forms.definiteness import cell_ratios
from rfem_dolfinx.forms.leaf_tables import LeafTables, shared_row
from rfem_dolfinx.forms.quadrature import Rule
from rfem_dolfinx.parallel.comm import Ranks

# The most that the cell tensors of one form may take on a rank.
MOST_BYTES = 4 * 2**30
# Shares are scaled to add up to 1, unless they cancel to less than this part of their sizes.
_CANCELS = 0.05


class Budget:
    """Counts the memory of one form's cell tensors, and refuses to go past `MOST_BYTES`."""

    def __init__(self, name: str, ranks: Ranks) -> None:
        self._name = name
        self._ranks = ranks
        self._used = 0

    def take(self, tensors: np.ndarray) -> None:
        """Count an array that is about to be kept. Collective."""
        self._used += tensors.nbytes
        if self._ranks.any(self._used > MOST_BYTES):
            raise TooLargeError(
                f"the terms of {self._name} need more than the limit of {MOST_BYTES / 2**30:.3g} "
                "GiB on a rank, since each weight has its own cell tensors at each quadrature "
                "point. Set a lower quadrature_degree, use a piecewise constant coefficient, or "
                "use more ranks"
            )


@dataclass(frozen=True)
class PointGroup:
    """Quadrature points whose tensors are multiples of one another.

    Attributes:
        tensors: Shape ``(cells, entries)``.
        operation: ``"point"`` if there is only one, else ``"mean"``.
        operand: That point's index, or the leaf that holds the points' shares of the tensors.
    """

    tensors: np.ndarray
    operation: str
    operand: Formula

    def weight(self, pointwise: Formula, positive: bool = False) -> Formula:
        """Return a cell's weight. If ``positive``, a negative value at any point shows in it."""
        checked = positive and self.operation == "mean"
        return ("positive_mean" if checked else self.operation, pointwise, self.operand)


def group_points(
    tensors_at: Callable[[tuple[float, ...]], np.ndarray],
    rule: Rule,
    tables: LeafTables,
    budget: Budget,
) -> list[PointGroup]:
    """Sort a rule's points into groups, given a new array of cell tensors for each. Collective."""
    ranks = tables.setting.ranks
    found: list[tuple[np.ndarray, dict[int, np.ndarray]]] = []
    for q, point in enumerate(rule.points):
        tensors = tensors_at(point)
        if not ranks.any(tensors.any()):
            continue
        for base, members in found:
            ratios = cell_ratios(base, tensors)
            if not ranks.any(np.isnan(ratios).any()):
                new = np.isinf(ratios)
                base[new] = tensors[new]
                members[q] = np.where(new, 1.0, ratios)
                break
        else:
            budget.take(tensors)
            found.append((tensors, {q: 1.0 * tensors.any(axis=1)}))
    return [_finished(base, members, len(rule.points), tables) for base, members in found]


def _finished(
    base: np.ndarray, members: dict[int, np.ndarray], points: int, tables: LeafTables
) -> PointGroup:
    if len(members) == 1:
        return PointGroup(base, "point", ("c", float(*members)))
    shares = np.zeros((points, len(base)))
    for q, ratios in members.items():
        shares[q] = ratios
    total, size = shares.sum(axis=0), np.abs(shares).sum(axis=0)
    scale = np.where(np.abs(total) > _CANCELS * size, total, np.copysign(size, total))
    shares /= np.where(size > 0, scale, 1.0)
    base *= scale[:, None]
    shares = np.ascontiguousarray(shared_row(shares.T, tables.setting.ranks).T)
    return PointGroup(base, "mean", tables.array(shares))
