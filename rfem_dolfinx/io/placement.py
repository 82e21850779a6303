"""Where a rank's cells, dofs and data stand in input order, in which a file holds them."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Placement:
    """This rank's places in the whole arrays. Its methods are collective.

    Attributes:
        cells: The place of each owned cell.
        dofs: The place of each dof, ghosts included.
        owned: The number of owned dofs.
        values: The place of each entry of a row of data, ghosts included.
        own_values: Whether this is the one rank that gives each of those entries.
        ranks: The processes that share the mesh.
        everywhere: Whether every rank needs the whole arrays. If not, all but rank 0 get no rows.
    """

    cells: np.ndarray
    dofs: np.ndarray
    owned: int
    values: np.ndarray
    own_values: np.ndarray
    ranks: Ranks
    everywhere: bool = True

    @classmethod
    def whole(cls, cells: int, dofs: int, values: int) -> "Placement":
        """Return the placement of one process that holds everything in input order."""
        return cls(
            np.arange(cells),
            np.arange(dofs),
            dofs,
            np.arange(values),
            np.ones(values, bool),
            Ranks(),
        )

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Gather an array with a row for each owned cell."""
        return self._gathered(self.cells, values)

    def by_dof(self, values: np.ndarray) -> np.ndarray:
        """Gather an array with a row for each dof."""
        return self._gathered(self.dofs[: self.owned], values[: self.owned])

    def by_value(self, values: np.ndarray) -> np.ndarray:
        """Gather an array with a row for each entry of the data, or of the coefficient alone."""
        own = self.own_values[: len(values)]
        return self._gathered(self.values[: len(values)][own], values[own])

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """Join the ranks' rows, in the order of the ranks."""
        whole = self.ranks.stack_rows(values, self.everywhere)
        return values[:0] if whole is None else whole

    def _gathered(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = self.ranks.gather_rows(places, values, self.everywhere)
        return values[:0] if whole is None else whole
