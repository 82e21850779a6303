"""The terms of a form that are not symmetric, if they are fixed or only Constants weigh them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expressions import Formula
from rfem_dolfinx.discrete.weights import uniform_values


@dataclass(frozen=True)
class Transport:
    """A sum of whole matrices, such as those of convection. It does not hold the coefficient.

    Attributes:
        formulas: Each term's weight.
        matrices: Each term's matrix: sparse and unassembled, or dense once it is projected.
        places: Where the Constants' entries stand in a query's data.
    """

    formulas: tuple[Formula, ...]
    matrices: tuple[Any, ...]
    places: tuple[int, ...]

    def weights(self, block: Block) -> np.ndarray:
        """Return shape ``(queries, terms)``."""
        return uniform_values(self.formulas, block.constants(self.places))

    def at(self, row: np.ndarray) -> Any:
        """Return the matrix for a row of data."""
        first, *others = (
            w * x for w, x in zip(self.weights(Block.of(row[None]))[0], self.matrices)
        )
        return sum(others, first)
