"""How a change in one field moves its residuals and its outputs, with its states held still."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.linearisation import Linearisation


class StoredCoupling:
    """The Lagrangian's, as a sparse matrix for each load. Every method is collective."""

    def __init__(self, at: Linearisation, wrt: Coordinates, states: np.ndarray) -> None:
        nothing, lagrangian = np.zeros((1, 1, 0)), at.full.lagrangian
        self._at, self._wrt, point = at, wrt, at.point(states, nothing, nothing)
        self._matrices = lagrangian.matrices(point, "adjoint", wrt.sources)
        self._transposes = [each.T for each in self._matrices]
        self._of_outputs = list(lagrangian.output_slopes(point, wrt.sources))

    def push_forward(self, changes: np.ndarray) -> list[np.ndarray]:
        """Do as `Slopes.push_forward`, for rows of changes in the values."""
        assembler = self._at.full.assembler
        sides = assembler.folded(products(self._matrices, changes[:, None]))
        values = np.zeros((*sides.shape[:2], assembler.output_count))
        for index, slopes in self._of_outputs:
            values[:, :, index] = changes @ slopes[0].T
        return [sides, values]

    def pull_back(self, adjoints: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """Return the gradient in the coordinates that each of several adjoints gives."""
        result = products(self._transposes, adjoints).sum(axis=1)
        for index, slopes in self._of_outputs:
            result += mixes[:, :, index] @ slopes[0]
        return self._at.whole(self._wrt, result)


class OwnCoupling:
    """That of systems which have `Slopes`. It stores nothing, however many the loads are."""

    def __init__(self, at: Linearisation, wrt: Coordinates, states: np.ndarray) -> None:
        self._at, self._wrt, self._states = at, wrt, states

    def push_forward(self, changes: np.ndarray) -> list[np.ndarray]:
        """See `StoredCoupling`."""
        pairs = [self._at.own.push_forward(self._states, each) for each in changes]
        return [np.concatenate(each) for each in zip(*pairs)]

    def pull_back(self, adjoints: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """See `StoredCoupling`."""
        return self._at.gradient_from(self._wrt, self._states, adjoints, mixes)


def products(matrices: Sequence[sparse.sparray], rows: np.ndarray) -> np.ndarray:
    """Multiply rows ``(x, loads or 1, columns)`` by each load's matrix."""
    result = np.zeros((len(rows), len(matrices), matrices[0].shape[0]))
    for load, matrix in enumerate(matrices):
        if matrix.nnz:
            result[:, load] = (matrix @ rows[:, load % rows.shape[1]].T).T
    return result
