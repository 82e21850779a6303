"""What a derivative is taken in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Coordinates:
    """The values of the coefficient or of a parameter, or a random field's xi, at some queries.

    Attributes:
        name: What a message calls them.
        sources: The indices of their Function or Constants among the `Sources`.
        part: Where the values stand in a row of data.
        is_coefficient: Whether they are all of the coefficient.
        length: How many coordinates this rank has.
        pull_back: Turns this rank's part of derivatives in the values, along the last axis, into
            whole ones in the coordinates. It may work in place. Collective.
        push_forward: Turns rows of changes in the coordinates into ones in the values. Collective.
        draw: Returns so many rows of random changes in the coordinates.
        is_exponential: Whether the values are the exponential of a sum of the coordinates.
    """

    name: str
    sources: range
    part: slice
    is_coefficient: bool
    length: int
    pull_back: Callable[[np.ndarray], np.ndarray]
    push_forward: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[int], np.ndarray]
    is_exponential: bool = False

    @property
    def values(self) -> int:
        """How many values this rank has."""
        return int(self.part.stop - self.part.start)
