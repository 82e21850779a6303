"""The dofs of a system: who owns them, which are held, and how a vector is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class NullSpace:
    """The vectors that every matrix, and its transpose, takes to zero.

    Attributes:
        vectors: Shape ``(dofs, k)``.
        weights: The same shape, and zero on ghosts. The solution is the one on which they give
            zero, and ``weights.T @ vectors``, added over the ranks, is the identity.
    """

    vectors: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """This rank's dofs, ghosts included. An *unassembled* vector is the sum of the ranks' parts.

    Attributes:
        ranks: The processes that share the dofs.
        owned: The number of dofs that this rank owns. They come first.
        numbering: Each dof's index over all ranks. A rank's owned dofs are consecutive in it.
        free: Whether each dof is solved for. The others are *held* at given values.
        block: The number of components.
        mass: The weights of the squared L2 norm, zero on ghosts.
        dimension: That of the graph: 2 if its separators are lines, and 3 if they are surfaces.
        null: The null space, if there is one.
        motions: Returns the near null space, in columns: the constant of each component, then
            any rotations. Collective.
        add_to_owners: Adds the ghost rows of an array to their owners' rows, in place.
        update_ghosts: Copies the owners' rows of an array to their ghosts, in place.
    """

    ranks: Ranks
    owned: int
    numbering: np.ndarray
    free: np.ndarray
    block: int
    mass: np.ndarray
    dimension: int
    null: NullSpace | None
    motions: Callable[[], np.ndarray]
    add_to_owners: Callable[[np.ndarray], None]
    update_ghosts: Callable[[np.ndarray], None]

    @cached_property
    def active(self) -> np.ndarray:
        """1 on the free dofs that this rank owns, and 0 elsewhere."""
        return np.asarray(1.0 * (self.free & (np.arange(len(self.free)) < self.owned)))

    @cached_property
    def held(self) -> np.ndarray:
        """The dofs that are not free."""
        return np.flatnonzero(~self.free)

    @cached_property
    def unknowns(self) -> int:
        """The number of free dofs over all ranks. Collective."""
        return int(self.ranks.sum(self.active.sum()))

    @cached_property
    def pinned(self) -> np.ndarray:
        """Whether each dof is one of those that are held at zero to remove the null space.

        They are the pivots of a QR factorisation of its vectors, which fix it best. Collective.
        """
        pinned = np.zeros(len(self.free), dtype=bool)
        rest = np.zeros((0, 0)) if self.null is None else self.null.vectors * self.active[:, None]
        for _ in range(rest.shape[1]):
            lengths = np.square(rest).sum(axis=1)
            best = np.flatnonzero(lengths == lengths.max(initial=0.0))
            offers = [
                (lengths[at], self.numbering[at], rest[at]) for at in best[len(best) // 2 :][:1]
            ]
            every = [offer for each in self.ranks.gather(offers) for offer in each]
            length, number, row = max(every, key=lambda offer: offer[0])
            pinned |= self.numbering == number
            rest = rest - np.outer(rest @ row, row / length)
        return pinned

    def assembled(self, loads: np.ndarray) -> np.ndarray:
        """Assemble columns in place, keep their free and owned rows, and make them solvable."""
        self.add_to_owners(loads)
        loads *= self.active[:, None]
        if self.null is not None:
            loads -= self.null.weights @ self.ranks.sum(self.null.vectors.T @ loads)
        return loads

    def centre(self, columns: np.ndarray) -> None:
        """Take any null space out of columns, in place."""
        if self.null is not None:
            columns -= self.null.vectors @ self.ranks.sum(self.null.weights.T @ columns)

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """Return the L2 norms of rows of shape ``(fields, loads, dofs)``. Collective."""
        squares = np.einsum("fkn,fkn,n->fk", rows, rows, self.mass)
        return np.asarray(np.sqrt(self.ranks.sum(squares)))

    def ranges(self, rows: np.ndarray, dofs: np.ndarray | None = None) -> np.ndarray:
        """Return each component's least and greatest value, on all dofs or on some. Collective.

        The shape is ``(2, fields, loads, block)``. Without dofs the least is infinite.
        """
        ends = np.empty((2, *rows.shape[:2], self.block))
        for each in range(self.block):
            mine = (
                slice(each, None, self.block) if dofs is None else dofs[dofs % self.block == each]
            )
            values = rows[:, :, mine]
            ends[0, ..., each] = -values.min(axis=2, initial=np.inf)
            ends[1, ..., each] = values.max(axis=2, initial=-np.inf)
        ends = self.ranks.max(ends)
        ends[0] *= -1
        return np.asarray(ends)

    def nearest_zero(self, rows: np.ndarray, dofs: np.ndarray | None = None) -> np.ndarray:
        """Return the constant within the `ranges` that is nearest to zero, to go with the rows."""
        low, high = self.ranges(rows, dofs)
        return self._spread(np.where(low <= high, np.clip(0.0, low, high), 0.0))

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """Return the middle of each component's held values, or without any its mean."""
        low, high = self.ranges(rows, self.held)
        if (low <= high).all():
            return self._spread((low + high) / 2)
        mass = self.mass[:: self.block]
        sums = self.ranks.sum(mass @ rows.reshape(*rows.shape[:2], len(mass), self.block))
        with np.errstate(invalid="ignore"):
            middles = (low + high) / 2
        return self._spread(np.where(low <= high, middles, sums / self.ranks.sum(mass.sum())))

    def _spread(self, constants: np.ndarray) -> np.ndarray:
        return constants if self.block == 1 else np.tile(constants, len(self.free) // self.block)
