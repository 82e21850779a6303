"""The residual of the distributed system, in the form of `kernels.differences`."""

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.differences import raise_to_cell_energy, subtract_product
from rfem_dolfinx.kernels.simd import ONE
from rfem_dolfinx.solvers.whole_system import largest_entries, row_sums


class Residual:
    """One field's matrix.

    Attributes:
        values: Its values, in one column.
    """

    def __init__(self, system: FullSystem, weights: list[np.ndarray]) -> None:
        """Assemble for a row of weights for each term."""
        self._system = system
        self.values = np.empty((system.stencil.length, 1))
        system.stencil.assemble([row[None] for row in weights], self.values)
        dofs, size = system.terms.dofs, len(system.free)
        terms = list(zip(system.terms.matrices, weights, system.ignores_constants))
        if system.fixed is not None:
            terms.append((system.fixed, np.ones(len(dofs)), system.fixed_ignores_constants))
        self._cells = (
            np.array(dofs, dtype=np.int32),
            largest_entries(system),
            np.array([row[: len(dofs)] for _, row, _ in terms], dtype=np.float64).reshape(-1, 1),
        )
        terms = [term for term in terms if not term[2]]
        self._row_sums = np.zeros((size if terms else 0, system.block))
        for matrices, row, _ in terms:
            sums = row_sums(matrices, dofs.shape[1], system.block)
            # Outside a term's cells its weight may be anything.
            np.multiply(sums, row[: len(dofs), None, None], out=sums, where=sums != 0)
            for other in range(system.block):
                self._row_sums[:, other] += np.bincount(
                    dofs.ravel(), sums[..., other].ravel(), size
                )

    def __call__(self, loads: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return columns of ``loads - A @ states``, unassembled, and their two rows of energies."""
        system, stencil = self._system, self._system.stencil
        matrix = stencil.starts, stencil.columns.view(np.int32), self.values
        rows, energies = np.array(loads.T, order="C"), np.empty((loads.shape[1], 2, 1))
        for state, row, energy in zip(states.T, rows, energies):
            vectors = state[:, None].copy(), row[:, None], energy
            sums = self._row_sums.reshape(-1, 1)
            subtract_product(*matrix, sums, *vectors, (0,) * system.block, ONE, ONE)
            raise_to_cell_energy(*self._cells, vectors[0], energy, (0,) * system.block, ONE)
        return np.ascontiguousarray(rows.T), system.ranks.sum(energies[..., 0].T)
