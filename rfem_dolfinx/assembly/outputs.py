"""What both assemblers do alike: a block's outputs, from their fixed rows and their other parts."""

from abc import abstractmethod
from functools import cached_property
from typing import override

import numpy as np

from rfem_dolfinx.assembly.protocol import Systems
from rfem_dolfinx.discrete.linear_forms import LinearForms
from rfem_dolfinx.linalg.layout import Layout


class OutputAssembler:
    """The norms of an `Assembler`'s outputs."""

    layout: Layout
    outputs: LinearForms | None

    @cached_property
    def inverse_mass(self) -> np.ndarray:
        """Zero on Dirichlet dofs, which have no error. Collective."""
        mass = self.layout.mass.copy()
        self.layout.update_ghosts(mass)
        return np.asarray(np.divide(self.layout.free, mass, out=0 * mass, where=mass > 0))

    @cached_property
    def fixed_output_norms(self) -> np.ndarray:
        """The `Systems.output_norms` of the parts that no query changes. Collective."""
        assert self.outputs is not None
        squares = self.outputs.matrix.power(2) @ self.inverse_mass
        return np.asarray(self.layout.ranks.sum(np.sqrt(squares)))[None]


class OutputSystems(Systems):
    """`Systems` with outputs."""

    _assembler: OutputAssembler

    def __len__(self) -> int:
        return len(self.numbers)

    @override
    def outputs(self, rows: np.ndarray, absolute: bool = False) -> np.ndarray:
        values = self._outputs.of_rows(rows, absolute)
        for index, vectors in self._varying_outputs:
            pair = (np.abs(rows), np.abs(vectors)) if absolute else (rows, vectors)
            values[:, :, index] += np.einsum("fkn,fn->fk", *pair)
        return values

    @override
    def output_norms(self) -> np.ndarray:
        assembler = self._assembler
        if not self._varying_outputs:
            return assembler.fixed_output_norms
        norms = np.zeros((len(self), len(self._outputs)))
        for index, vectors in self._varying_outputs:
            norms[:, index] += np.sqrt(np.square(vectors) @ assembler.inverse_mass)
        return np.asarray(assembler.fixed_output_norms + assembler.layout.ranks.sum(norms))

    @override
    def output_vectors(self, mixes: np.ndarray) -> np.ndarray:
        rows = self._outputs.combined(mixes)
        for index, vectors in self._varying_outputs:
            if (shares := mixes[:, :, index]).any():
                rows = rows + shares[..., None] * vectors[:, None]
        return rows

    @property
    def _outputs(self) -> LinearForms:
        assert self._assembler.outputs is not None
        return self._assembler.outputs

    @cached_property
    @abstractmethod
    def _varying_outputs(self) -> list[tuple[int, np.ndarray]]:
        """The index of each output that holds data, and that part's vector for each query."""
