"""The derivatives of a problem's outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.query import derivatives
from rfem_dolfinx.reduced.linear_forms import output_weights

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


from rfem_dolfinx.problem.base import Problem


class Differentiable(Problem):
    """A problem with derivatives in its coefficient."""

    def gradient(
        self, p: Any = None, *, xi: Any = None, weights: Any = None, rtol: float | None = None
    ) -> np.ndarray:
        """Return the derivative of ``weights @ output(p)``, laid out like ``coefficient.x.array``.

        It is the full model's, and from then on so are the outputs, so that a line search sees one
        function. With ``max_error=None`` it is the exact derivative of the sketched outputs.

        Args:
            p: One field. If it is an array without ghost entries, so is the result.
            xi: In place of the field. The derivative is then in ``xi``.
            weights: One number for each output, or shape ``(k, m)`` with loads. All 1 by default.
            rtol: The tolerance, relative to the gradient's own Euclidean norm.
        """
        with self._lock:
            count, (block, rtol) = self._output_count(), self._one(p, xi, rtol)
            with self._ranks.together():
                weights = output_weights(weights, sum(self._loads), count)
            self._ranks.require_same("weights", weights.tobytes())
            return derivatives.gradient(self._driver, block, weights, rtol)[
                : self._length(p, block)
            ]

    def jacobian(self, p: Any = None, *, xi: Any = None, rtol: float | None = None) -> np.ndarray:
        """Return the full model's derivative of each output: shape ``(m, c)``, or ``(k, m, c)``.

        The tolerance is by default the problem's, else 1e-6. A row is laid out as a gradient is.

        Raises:
            ValueError: If it would take over 4 GiB on a rank. Use `linearise`.
        """
        with self._lock:
            shape = self._shape(self._output_count())
            result = self._mixed_jacobian(p, rtol, None, None, xi)
            return result.reshape(*shape, result.shape[2])

    def linearise(
        self, p: Any = None, *, xi: Any = None, rtol: float | None = None
    ) -> "LinearOperator":
        """Return `jacobian` as a SciPy ``LinearOperator`` of shape ``(k m, c)``, never formed.

        It stays that of this field, whatever is solved later. Its products are collective.
        """
        with self._lock:
            self._output_count()
            block, rtol = self._one(p, xi, rtol)
            driver = self._driver

            @contextmanager
            def guard() -> Iterator[None]:
                with self._lock:
                    if self._driver is not driver:
                        raise StaleProblemError("the problem was rebuilt: call linearise again")
                    yield

            return derivatives.operator(driver, block, rtol, self._length(p, block), guard)

    def _length(self, p: Any, block: Block) -> int:
        """Return the length of a derivative: that of ``xi``, or of the field as it was given."""
        reader = self._driver.discretisation.reader
        if block.xi is not None:
            return int(block.xi.shape[1])
        whole = p is None or reader.owned == reader.padded
        return reader.padded if whole else len(reader.one(p, "field 0"))

    def _mixed_jacobian(
        self, p: Any, rtol: Any, of_loads: Any, of_outputs: Any, xi: Any = None
    ) -> np.ndarray:
        """Return the Jacobian of mixtures of the outputs, for mixtures of the loads."""
        with self._lock:
            block, rtol = self._one(p, xi, rtol)
            result = derivatives.jacobian(self._driver, block, rtol, of_loads, of_outputs)
            return result[:, :, : self._length(p, block)]
