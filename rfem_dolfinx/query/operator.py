"""A SciPy ``LinearOperator`` whose products are collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.parallel.comm import Ranks


class CheckedOperator(LinearOperator):
    """All ranks check an operand together, so that a bad one on any raises on all."""

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[np.ndarray], np.ndarray],
        backward: Callable[[np.ndarray], np.ndarray],
        ranks: Ranks,
    ) -> None:
        super().__init__(np.float64, shape)
        self._forward, self._backward, self._ranks = forward, backward, ranks

    def dot(self, x: Any) -> Any:
        """Do as SciPy does. Its own checks would raise on one rank alone."""
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self._product(x, None)

    def matvec(self, x: Any) -> np.ndarray:
        """Multiply a vector, or one column."""
        return self._product(x, 1)

    def matmat(self, X: Any) -> np.ndarray:
        """Multiply columns."""
        return self._product(X, None)

    def rmatvec(self, x: Any) -> np.ndarray:
        """Multiply a vector by the transpose."""
        return self._adjoint().matvec(x)

    def rmatmat(self, X: Any) -> np.ndarray:
        """Multiply columns by the transpose."""
        return self._adjoint().matmat(X)

    def _adjoint(self) -> "CheckedOperator":
        return CheckedOperator(self.shape[::-1], self._backward, self._forward, self._ranks)

    _transpose, _matvec, _matmat, _rmatvec, _rmatmat = _adjoint, matvec, matmat, rmatvec, rmatmat

    def _rdot(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super()._rdot(x)
        return self._adjoint()._product(x, None, True).T

    def _product(self, operand: Any, most: int | None, transposed: bool = False) -> np.ndarray:
        with self._ranks.together():
            given = real_array(operand, "the vector").astype(np.float64)
            given = given.T if transposed else given
            count = given.shape[1] if given.ndim == 2 else 1
            if given.shape[:1] != self.shape[1:] or given.ndim > 2 or count > (most or count):
                raise ValueError(
                    f"an operator of shape {self.shape} cannot multiply shape {given.shape}"
                )
            if not np.isfinite(given).all():
                raise ValueError("the vector that multiplies the Jacobian must be finite")
        self._ranks.require_same("number of vectors", count)
        result = np.empty((self.shape[0], count))
        for column, target in zip(given.reshape(len(given), count).T, result.T):
            target[:] = self._forward(np.ascontiguousarray(column))
        return result if given.ndim == 2 else result[:, 0]
