"""A block of queries, as the routes take it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.expansion import Expansion


@dataclass(frozen=True)
class Block:
    """Some queries. One that is given by ``xi`` is expanded only if its whole field is needed.

    Attributes:
        numbers: Each query's index in the user's batch, for messages.
        given: A row for each: its data, or with an expansion only its parameters' values.
        xi: A row for each, if the fields come from an expansion.
        expansion: That expansion.
        is_private: Whether its arrays are sure not to be the user's.
    """

    numbers: np.ndarray
    given: np.ndarray
    xi: np.ndarray | None = None
    expansion: Expansion | None = None
    is_private: bool = False

    @classmethod
    def of(cls, data: np.ndarray, first: int = 0) -> "Block":
        """Return the block of some rows of data, the first of which has the given index."""
        return cls(np.arange(first, first + len(data)), data)

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def data(self) -> np.ndarray:
        """A row for each query: the coefficient's values, then each parameter's."""
        if self.xi is None or self.expansion is None:
            return self.given
        fields = self.expansion.expand(self.xi)
        return np.hstack([fields, self.given]) if self.given.size else fields

    def constants(self, places: tuple[int, ...] | np.ndarray) -> np.ndarray:
        """Return the entries of Constants at some places in each row of data."""
        start = 0 if self.expansion is None else len(self.expansion.mean)
        return np.asarray(self.given[:, np.array(places, dtype=np.intp) - start], dtype=np.float64)

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Return some of the queries."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        xi = None if self.xi is None else self.xi[rows]
        return replace(self, numbers=self.numbers[rows], given=self.given[rows], xi=xi)

    def copy(self) -> "Block":
        """Return the same queries in arrays that the user cannot change."""
        if self.is_private:
            return self
        xi = None if self.xi is None else self.xi.copy()
        return Block(self.numbers, self.given.copy(), xi, self.expansion, True)

    def equals(self, other: "Block") -> bool:
        """Tell whether this rank's parts of two blocks hold the same queries."""
        pairs = (self.given, other.given), (self.xi, other.xi)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]

    def pull_back(self, by_value: np.ndarray) -> np.ndarray:
        """Turn derivatives in the one field's values, along the last axis, into ones in xi."""
        if self.expansion is None:
            return by_value
        slopes = self.expansion.slopes(self.data[0, : len(self.expansion.mean)])
        return np.asarray((by_value * slopes) @ self.expansion.modes.T)
