"""The Jacobian, the Hessian and the inverse as SciPy operators, whose products are collective."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.hessian import Hessian
from rfem_dolfinx.full.jacobian import JacobianProducts
from rfem_dolfinx.full.linearisation import MOST_VECTORS
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.derivatives import linearisation, precise_route
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.wrt import Target, coordinates

type _Product = Callable[[np.ndarray], np.ndarray]

# For each load, a product with the Hessian holds two solutions and their two loads.
_VECTORS_HELD = 4


class CheckedOperator(LinearOperator):
    """All ranks check an operand together, so that a bad one on any raises on all.

    Its two functions take rows of vectors, at most ``step`` of them, and return rows.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        forward: _Product,
        backward: _Product,
        ranks: Ranks,
        step: int = MOST_VECTORS,
    ) -> None:
        super().__init__(np.float64, shape)
        self._forward, self._backward, self._ranks = forward, backward, ranks
        self._step = step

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
        return CheckedOperator(
            self.shape[::-1], self._backward, self._forward, self._ranks, self._step
        )

    _transpose, _matvec, _matmat, _rmatvec, _rmatmat = _adjoint, matvec, matmat, rmatvec, rmatmat

    def rdot(self, x: Any) -> Any:
        """Multiply from the left, by rows, a scalar or another operator."""
        if isinstance(x, LinearOperator):
            return x.dot(self)
        return self.dot(x) if np.isscalar(x) else self._adjoint()._product(x, None, True).T

    __rmul__ = rdot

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
                raise ValueError("the vector that multiplies the operator must be finite")
        self._ranks.require_same("number of vectors", count)
        rows, result = given.reshape(len(given), count).T, np.empty((count, self.shape[0]))
        for first in range(0, count, self._step):
            part = slice(first, first + self._step)
            result[part] = self._forward(np.ascontiguousarray(rows[part]))
        return result.T if given.ndim == 2 else result[0]


class Operators:
    """Makes the operators at one field. Their products are taken inside ``guard()``."""

    def __init__(
        self,
        driver: Driver,
        block: Block,
        rtol: float | None,
        guard: Callable[[], AbstractContextManager[Any]],
        outputs: bool = True,
    ) -> None:
        self._driver, self._guard, self._route = driver, guard, precise_route(driver, rtol)
        self._at = linearisation(driver, block, self._route, outputs)
        self._assembler, self._ranks = driver.full.assembler, driver.full.layout.ranks

    def jacobian(self, target: Target) -> CheckedOperator:
        """Return the derivative of the outputs, load after load."""
        (length,), wrt = target.shape, self._coordinates(target)
        shape = self._assembler.load_count, self._assembler.output_count
        products = JacobianProducts(self._at, wrt)

        def forward(rows: np.ndarray) -> np.ndarray:
            return products.forward(rows).reshape(len(rows), -1)

        def backward(rows: np.ndarray) -> np.ndarray:
            self._ranks.require_same("vector", rows)
            return products.backward(rows.reshape(len(rows), *shape))[:, :length]

        return self._operator(
            (shape[0] * shape[1], length), forward, backward, shape[0], wrt.values
        )

    def hessian(self, target: Target, weights: np.ndarray) -> CheckedOperator:
        """Return the second derivative of the outputs' sum with weights ``(1, loads, m)``."""
        (length,), wrt = target.shape, self._coordinates(target)
        with limited_blas(self._ranks):
            hessian = Hessian(self._at, wrt, weights)

        def times(rows: np.ndarray) -> np.ndarray:
            return hessian.times(rows)[:, :length]

        return self._operator((length, length), times, times, weights.shape[1], wrt.values)

    def inverse(self) -> CheckedOperator:
        """Return the solver for assembled loads, with zero Dirichlet values."""
        inverse, tolerance = self._at.solved.inverse, self._route.tolerance
        length, owned = self._driver.discretisation.length, self._assembler.layout.owned

        def solve(transpose: bool, rows: np.ndarray) -> np.ndarray:
            loads = np.zeros((1, len(rows), self._assembler.pattern.size))
            loads[0, :, :owned] = rows[:, :owned]
            loads = self._assembler.folded(loads)
            found, outcome = inverse.respond(loads, tolerance.aim, tolerance.norm, transpose)
            tolerance.require(outcome, inverse.systems.numbers, "a right-hand side of field")
            return np.asarray(found[0, :, :length])

        return self._operator((length, length), partial(solve, False), partial(solve, True), 1, 0)

    def _coordinates(self, target: Target) -> Coordinates:
        data = self._at.solved.inverse.systems.data
        return coordinates(self._driver.discretisation, target, data)

    def _operator(
        self, shape: tuple[int, int], forward: _Product, backward: _Product, loads: int, values: int
    ) -> CheckedOperator:
        def guarded(product: _Product, rows: np.ndarray) -> np.ndarray:
            with self._guard(), limited_blas(self._ranks):
                return product(rows)

        step = self._at.at_once(loads * (_VECTORS_HELD * self._assembler.pattern.size + values))
        products = partial(guarded, forward), partial(guarded, backward)
        return CheckedOperator(shape, *products, self._ranks, step)
