"""How a change in one field moves its residuals and its outputs, with its states held still."""

import numpy as np
from scipy import sparse

from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.linearisation import Linearisation
from rfem_dolfinx.kernels.row_products import products

_NOTHING = np.zeros((1, 1, 0))


class StoredCoupling:
    """The Lagrangian's, as a sparse matrix for each load. Every method is collective."""

    def __init__(self, at: Linearisation, wrt: Coordinates, states: np.ndarray) -> None:
        self._at, self._wrt, self._matrices = at, wrt, residual_slopes(at, wrt, states)
        point = at.point(states, _NOTHING, _NOTHING)
        self._of_outputs = list(at.full.lagrangian.output_slopes(point, wrt.sources))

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
        result = np.zeros((len(adjoints), self._wrt.values))
        products(self._matrices, adjoints, result[:, None], transpose=True)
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


def residual_slopes(
    at: Linearisation, wrt: Coordinates, states: np.ndarray
) -> list[sparse.csr_array]:
    """Return the derivative of each load's residual. The operators at one solution share it."""
    kept = at.solved.kept if states is at.solved.rows else {}
    if wrt.sources not in kept:
        point = at.point(states, _NOTHING, _NOTHING)
        kept[wrt.sources] = at.full.lagrangian.matrices(point, "adjoint", wrt.sources)
    return list(kept[wrt.sources])
