"""The stock peer's derivatives of a least squares misfit, as hIPPYlib takes them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.peers.twin import Twin, pinned


class Adjoint(Twin):
    """A `Twin` whose coefficient is not in `L`. Every adjoint reuses the factorisation.

    Given `u`, its one output is a functional of that.
    """

    def __init__(self, *forms: Any, u: Any = None, outputs: Any = (), **arguments: Any) -> None:
        super().__init__(*forms, outputs=outputs if u is None else (), **arguments)
        self._functional = None if u is None else pinned(ufl.replace(outputs[0], {u: self.u}))

    def misfit_gradient(self, field: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
        """Return half the squared distance of the solution from a target, and its gradient."""
        residual = self.solve(field).x.array - target
        adjoint, _, derivative = self._lagrangian
        adjoint.x.array[:] = self._solve_again(residual)
        return residual @ residual / 2, fem.assemble_vector(derivative).array.copy()

    def output(self, p: np.ndarray | None = None) -> np.ndarray:
        """Return the outputs of one field."""
        if self._functional is None:
            return super().output(p)
        self.solve(p)
        return np.array([fem.assemble_scalar(self._of_functional[0])])

    def gradient(self, p: np.ndarray | None = None, *, weights: Any = 1.0) -> np.ndarray:
        """Return the gradient, right after `output` at that field. A functional has weight 1."""
        if self._functional is None:
            return super().gradient(p, weights=weights)
        _, load, derivative = self._of_functional
        self._lagrangian[0].x.array[:] = self._solve_again(fem.assemble_vector(load).array)
        return fem.assemble_vector(derivative).array.copy()

    def misfit_hessian(self, full: bool) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product with the Hessian of the functional, or of half the points' squares.

        It follows `gradient`. Its matrices are stored, so each column costs two solves. Unless it
        is `full`, it is Gauss and Newton's.
        """
        forms = self._second_derivatives[: None if full else 1]
        coupling, *others = (fem.assemble_matrix(each).to_scipy() for each in forms)
        curvature = others.pop() if self._functional else self._rows[0]().T @ self._rows[0]()

        def times(change: np.ndarray) -> np.ndarray:
            if change.ndim > 1:
                return np.column_stack([times(each) for each in change.T])
            tangent = self._solve_again(coupling @ change).copy()
            if not full:
                return coupling.T @ self._solve_again(curvature @ tangent)
            mixed, own = others
            adjoint = self._solve_again(curvature @ tangent + mixed @ change)
            return coupling.T @ adjoint + mixed.T @ tangent + own @ change

        return times

    @cached_property
    def _total(self) -> ufl.Form:
        """Any functional, less a(u, z)."""
        energy = ufl.action(ufl.action(pinned(self._a), self.u), self._lagrangian[0])
        return self._functional - energy if self._functional else -energy

    @cached_property
    def _of_functional(self) -> list[Any]:
        """Its value, the adjoint's load, and the gradient."""
        slopes = (self._functional, self.u), (self._total, self._coefficient)
        return fem.form([self._functional, *(ufl.derivative(*each) for each in slopes)])

    @cached_property
    def _second_derivatives(self) -> list[Any]:
        adjoint, u, p = self._lagrangian[0], self.u, self._coefficient
        pairs = [(adjoint, p), (u, p), (p, p), *[(u, u)] * bool(self._functional)]
        return [fem.form(ufl.derivative(ufl.derivative(self._total, x), y)) for x, y in pairs]
