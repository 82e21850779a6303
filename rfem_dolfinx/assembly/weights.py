"""The assembler from weights: each matrix is a weighted sum of stored cell matrices."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rfem_dolfinx.assembly.stencil import Stencil
from rfem_dolfinx.discrete.contrast import cell_anisotropy
from rfem_dolfinx.discrete.system import FullSystem


class WeightedAssembler:
    """See `Assembler`."""

    def __init__(self, system: FullSystem) -> None:
        self.layout, self.stencil = system, Stencil(system)
        self.pattern = self.stencil.pattern

    @cached_property
    def anisotropy(self) -> float:
        """See `cell_anisotropy`. Collective."""
        system = self.layout
        return float(system.ranks.max(cell_anisotropy(system.terms, system.block)))


class WeightedMatrices:
    """The `Matrices` of a block's weights."""

    def __init__(self, assembler: WeightedAssembler, weights: list[np.ndarray]) -> None:
        self._assembler, self._weights = assembler, weights

    def __len__(self) -> int:
        return len(self._weights[0])

    def take(self, rows: np.ndarray) -> "WeightedMatrices":
        """See `Matrices`."""
        return WeightedMatrices(self._assembler, [each[rows] for each in self._weights])

    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        """See `Matrices`."""
        self._assembler.stencil.fill(self._weights, rows, values)

    def contrasts(self) -> np.ndarray:
        """See `Matrices`."""
        system = self._assembler.layout
        weights = self._weights[: len(system.terms.matrices)]
        return system.contrasts(weights) * self._assembler.anisotropy
