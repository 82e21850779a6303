"""Where a rank's cells, dofs and data stand in input order, in which a file holds them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rfem_dolfinx.discrete.leaves import Interpolant
from rfem_dolfinx.parallel.comm import Ranks

if TYPE_CHECKING:
    from rfem_dolfinx.forms.orientation import Orientation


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
        orientation: What a whole row of data needs besides, if some of its values are oriented.
    """

    cells: np.ndarray
    dofs: np.ndarray
    owned: int
    values: np.ndarray
    own_values: np.ndarray
    ranks: Ranks
    everywhere: bool = True
    orientation: "Orientation | None" = None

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
        whole = self._gathered(self.values[: len(values)][own], values[own])
        if self.orientation is None or not len(whole):
            return whole
        return np.asarray(self.orientation.to_input[: len(whole), : len(whole)] @ whole)

    def local_values(self, whole: np.ndarray, count: int | None = None) -> np.ndarray:
        """Undo `by_value`, for all this rank's entries or for the coefficient's ``count``."""
        if self.orientation is not None:
            whole = self.orientation.from_input[: len(whole), : len(whole)] @ whole
        return np.asarray(whole.take(self.values[:count], axis=0))

    def only_moves(self, count: int) -> bool:
        """Tell whether the first ``count`` entries of a whole row keep their values."""
        if self.orientation is None:
            return True
        matrix = self.orientation.to_input[:count, :count]
        return bool(matrix.nnz == count and (matrix.data == 1).all())

    def interpolant(self, local: Interpolant) -> Interpolant:
        """Return an interpolant that gives the same values from a whole row of data."""
        places = self.values[local.places]
        if self.orientation is None:
            return Interpolant(places.astype(np.int32), local.table)
        # Each value that it reads is a short sum, whose terms become its columns.
        matrix = self.orientation.from_input
        starts, stops = matrix.indptr[places][..., None], matrix.indptr[places + 1][..., None]
        terms = starts + np.arange(int(self.ranks.max((stops - starts).max(initial=1))))
        at = np.minimum(terms, stops - 1)
        factors = np.where(terms < stops, matrix.data[at], 0.0)
        table, width = local.table, math.prod(at.shape[1:])
        if self.ranks.any((factors != 1).any()) or width > places.shape[1]:
            table = (table[..., None] * factors[:, None]).reshape(len(at), table.shape[1], width)
        return Interpolant(matrix.indices[at].reshape(len(at), width).astype(np.int32), table)

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """Join the ranks' rows, in the order of the ranks."""
        whole = self.ranks.stack_rows(values, self.everywhere)
        return values[:0] if whole is None else whole

    def _gathered(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = self.ranks.gather_rows(places, values, self.everywhere)
        return values[:0] if whole is None else whole
