"""The rigid motions of aggregates, which are the dofs of a coarse grid."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.parallel.comm import Ranks

# An arm below this share of the finest grid's longest is a rounded zero.
_ROUNDED_ZERO = 1e-12


@dataclass(frozen=True)
class Motions:
    """The near null space on one grid. A dof moves with its own constant, and with some rotations.

    Attributes:
        draws: A row for each dof of a coarse node: the motions that move such a dof, its own first.
            Rows are padded with their own.
        arms: A row for each dof of the grid: how far each of those motions but its own moves it.
    """

    draws: np.ndarray
    arms: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> "Motions":
        """Return those of the finest grid. Collective."""
        block, motions = layout.block, layout.motions()
        count = motions.shape[1]
        moves = (motions.reshape(-1, block, count) != 0).any(axis=0) & (np.arange(count) >= block)
        turns = [np.flatnonzero(row) for row in layout.ranks.max(1.0 * moves)]
        draws = np.repeat(np.arange(count)[:, None], 1 + max(map(len, turns)), axis=1)
        arms = np.zeros((len(motions), draws.shape[1] - 1))
        for component, mine in enumerate(turns):
            draws[component, 1 : 1 + len(mine)] = mine
            arms[component::block, : len(mine)] = motions[component::block, mine]
        # Whatever the mesh's unit, a rotation's entries are then of the size of the others.
        return cls(draws, arms / (layout.ranks.max(np.abs(arms).max(initial=0.0)) or 1.0))

    def coarsen(
        self, labels: np.ndarray, count: int, unknown: np.ndarray, mass: np.ndarray, ranks: Ranks
    ) -> tuple[np.ndarray, np.ndarray, "Motions"]:
        """Return a `Transfer`'s targets and factors, and the motions of the next grid.

        Each of the ``count`` aggregates turns about its own centre of mass, so that its rotations
        are orthogonal to its translations. ``labels`` gives each node's aggregate.
        """
        block = len(unknown) // max(len(labels), 1)
        targets = np.maximum(labels, 0)[:, None, None] * len(self.draws) + self.draws[:block]
        targets = targets.reshape(-1, self.draws.shape[1]).astype(np.int32)
        whole = np.column_stack([np.ones(len(unknown)), self.arms])
        size, weights = count * len(self.draws), mass * unknown
        sums = [np.bincount(targets[:, 0], weights * each, size) for each in whole.T]
        total, *moments = ranks.sum(np.array(sums, dtype=float))
        centres = np.reshape(moments, (-1, size)).T / np.where(total > 0, total, 1.0)[:, None]
        arms = self.arms - centres[targets[:, 0]]
        arms[np.abs(arms) <= _ROUNDED_ZERO] = 0.0
        whole[:, 1:] = arms
        factors = np.ascontiguousarray(whole * unknown[:, None], np.float32)
        return targets, factors, Motions(self.draws, centres)
