"""The second derivative of one field's weighted outputs, by a tangent and a second adjoint."""

import numpy as np
from scipy import sparse

from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.coupling import residual_slopes
from rfem_dolfinx.full.linearisation import Linearisation
from rfem_dolfinx.full.settling import Response
from rfem_dolfinx.kernels.row_products import products


class Hessian:
    """Multiplies vectors by it. Every method is collective.

    The Lagrangian's second derivatives in the values p, the states u and the adjoints z are stored
    as sparse matrices, for each load. A product then costs two solves, and no assembly.
    """

    def __init__(self, at: Linearisation, wrt: Coordinates, mixes: np.ndarray) -> None:
        """``mixes`` are the outputs' weights, of shape ``(1, loads, m)``."""
        self._at, self._wrt, lagrangian = at, wrt, at.full.lagrangian

        def measure(states: np.ndarray, adjoints: np.ndarray) -> list[np.ndarray]:
            return [at.gradient_from(wrt, states, adjoints, mixes)]

        states, adjoints = at.settle.solutions([at.adjoint(mixes)], measure)
        point = at.point(states, adjoints, mixes)
        self._zp = residual_slopes(at, wrt, states)
        self._up = lagrangian.matrices(point, "state", wrt.sources)
        self._uu = lagrangian.matrices(point, "state", "state")
        first, *others = lagrangian.matrices(point, wrt.sources, wrt.sources)
        self._pp = sum(others, first)
        if wrt.is_exponential:  # The exponential's own curvature.
            slopes = lagrangian.slopes(point, wrt.sources)[0].sum(axis=0)
            self._pp = (self._pp + sparse.diags_array(slopes / point.data[0, 0, wrt.part])).tocsr()

    def times(self, directions: np.ndarray) -> np.ndarray:
        """Multiply rows of changes in the coordinates."""
        changes = self._wrt.push_forward(directions)[:, None]
        folded = self._at.full.assembler.folded

        def second_loads(_: np.ndarray, tangents: np.ndarray) -> np.ndarray:
            return folded(products(self._uu, tangents, products(self._up, changes)))

        def measure(_: np.ndarray, tangents: np.ndarray, adjoints: np.ndarray) -> list[np.ndarray]:
            result = products([self._pp], changes)
            products(self._up, tangents, result, transpose=True)
            products(self._zp, adjoints, result, transpose=True)
            return [self._at.whole(self._wrt, result[:, 0])]

        tangent = Response(lambda _: folded(products(self._zp, changes)), False)
        chain = [tangent, Response(second_loads, True)]
        return self._at.settle.measured(chain, measure, still=True)[0]
