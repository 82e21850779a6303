"""What every sketch gives the reduced solver."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rfem_dolfinx.discrete.block import Block


@dataclass(frozen=True)
class Sketched:
    """A block's reduced systems, and what the sketch has seen of its fields. Alike on all ranks.

    Attributes:
        systems: A row for each field: the packed lower triangle of G, then L's right-hand side.
        features: Shape ``(fields, terms, FEATURES)``: how wild each term's weights are. See
            `RegionMeans.summarise`. They are infinite where a system had to be mended.
        notes: What the sketch needs to differentiate or mend the systems.
    """

    systems: np.ndarray
    features: np.ndarray
    notes: Any = None


class Sketcher(Protocol):
    """A way from fields to their reduced systems. Every method is collective."""

    @property
    def kind(self) -> str:
        """Its name in a saved file."""

    @property
    def uses_blas(self) -> bool:
        """Whether it leaves the threads to BLAS, and does not share out a block itself."""

    def assemble(self, block: Block) -> Sketched:
        """Check a block's fields, and return their systems."""

    def mend(self, sketched: Sketched, row: int, number: int) -> None:
        """Replace a system that is not positive definite by a safer one, if there is one."""

    def pull_back(
        self, block: Block, sketched: Sketched, adjoints: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Differentiate the sum over rows of ``adjoint @ (right - G @ state)``, for one field.

        Returns:
            This rank's part of the derivative: in ``xi`` if the block has it, else in the values.
        """

    def describe(self) -> str:
        """Return the option that asks for this sketch, for a ``repr``."""
