"""The stock peer behind `SketchedProblem`'s interface, so that one script runs with either."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from benchmarks.peers.krylov import new_prefix, require_convergence
from benchmarks.peers.stock import DIRECT
from benchmarks.points import values_at


class Twin:
    """One `LinearProblem`, reused. It keeps its factorisation while the matrix is the same.

    The arguments are `SketchedProblem`'s. `loads` may hold only `PointSources`, and `gradient`
    needs a `Function` as the coefficient, and no `loads`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        coefficient: Any,
        bcs: Sequence[fem.DirichletBC] = (),
        outputs: Sequence[Any] = (),
        parameters: Sequence[Any] = (),
        loads: Sequence[Any] = (),
        petsc_options: dict[str, Any] = DIRECT["mumps"],
    ) -> None:
        self._a, self._L, self._bcs = a, L, list(bcs)
        self._coefficient = coefficient
        self._parts = coefficient if isinstance(coefficient, list) else [coefficient]
        self._changing = [*self._parts, *parameters]
        self._in_matrix = {*a.coefficients(), *a.constants()}
        self._problem = LinearProblem(
            a, L, bcs=self._bcs, petsc_options_prefix=new_prefix(), petsc_options=petsc_options
        )
        self._problem.A.setOption(PETSc.Mat.Option.SPD, True)
        self._problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.u = self._problem.u
        self._outputs = list(outputs)
        self._rows = [self._rows_of(output) for output in outputs]
        self._sources = [
            row
            for each in loads
            for row in values_at(self.u.function_space, each.points).toarray()
            * np.reshape(each.strengths, (-1, 1))
        ]
        self._solved_for: list[np.ndarray] = []
        self._load, self._answer = self._problem.A.createVecs()

    def solve(self, p: np.ndarray | None = None) -> fem.Function:
        """Solve at `p`, or else at the coefficient's present values."""
        self._set(p)
        pairs = zip(self._changing, self._solved_for)
        same = (np.array_equal(_values(x), old) for x, old in pairs if x in self._in_matrix)
        if self._solved_for and all(same):
            self._substitute()
        else:
            self.factorise_and_solve()
        require_convergence(self._problem.solver)
        self._solved_for = [_values(each).copy() for each in self._changing]
        return self.u

    def factorise_and_solve(self) -> None:
        """Do so at the present values, as `LinearProblem` does in every call."""
        self._problem.solve()

    def _substitute(self) -> None:
        """Assemble the load alone, as DOLFINx's tutorial does in a time loop."""
        problem, load = self._problem, self._load.array
        load[:] = 0.0
        fem.assemble_vector(load, problem.L)
        fem.apply_lifting(load, [problem.a], [self._bcs])
        for bc in self._bcs:
            bc.set(load)
        problem.solver.solve(self._load, self._answer)
        self.u.x.array[:] = self._answer.array_r

    def solve_many(self, fields: np.ndarray, *, parameters: dict | None = None) -> np.ndarray:
        """Return a solution for each row."""
        return np.array([self.solve(p).x.array.copy() for p in _queries(fields, parameters)])

    def output(self, p: np.ndarray | None = None, *, parameters: dict | None = None) -> np.ndarray:
        """Return the outputs of one field, or of each row."""
        if np.ndim(p) == 2:
            return np.array([self.output(field) for field in _queries(p, parameters)])
        u = self.solve(p).x.array
        if self._sources:
            u = np.column_stack([u + self._solve_again(source) for source in self._sources])
        return np.concatenate([rows() @ u for rows in self._rows]).T

    def gradient(self, p: np.ndarray | None = None, *, weights: Any = 1.0) -> np.ndarray:
        """Return the gradient of `weights @ output(p)`. After `output`, that is one more solve."""
        self._set(p)
        now = map(_values, self._changing)
        if not (self._solved_for and all(map(np.array_equal, now, self._solved_for))):
            self.solve()
        blocks = [rows() for rows in self._rows]
        sizes = [block.shape[0] for block in blocks]
        shares = np.split(np.broadcast_to(weights, sum(sizes)), np.cumsum(sizes)[:-1])
        adjoint, factors, derivative = self._lagrangian
        adjoint.x.array[:] = self._solve_again(sum(b.T @ w for b, w in zip(blocks, shares)))
        for index, factor in factors.items():
            factor.value = shares[index][0]
        return fem.assemble_vector(derivative).array.copy()

    @cached_property
    def _lagrangian(self) -> tuple[fem.Function, dict[int, fem.Constant], fem.Form]:
        """The adjoint z, weights w, and the derivative of L(z) - a(u, z) + w' outputs(u)."""
        space = self.u.function_space
        adjoint = fem.Function(space)
        total = ufl.action(pinned(self._L) - ufl.action(pinned(self._a), self.u), adjoint)
        factors = {}
        for index, output in enumerate(self._outputs):
            if isinstance(output, ufl.Form) and self._coefficient in output.coefficients():
                factors[index] = fem.Constant(space.mesh, 0.0)
                total += factors[index] * ufl.action(pinned(output), self.u)
        return adjoint, factors, fem.form(ufl.derivative(total, self._coefficient))

    def _rows_of(self, output: Any) -> Callable[[], np.ndarray | scipy.sparse.csr_matrix]:
        """Return a function that gives an output's rows. It assembles only those that change."""
        if not isinstance(output, ufl.Form):
            matrix = values_at(self.u.function_space, output.points)
            return lambda: matrix
        form = fem.form(output)
        if {*output.coefficients(), *output.constants()} & set(self._changing):
            return lambda: fem.assemble_vector(form).array[None]
        row = fem.assemble_vector(form).array[None].copy()
        return lambda: row

    def _solve_again(self, load: np.ndarray) -> np.ndarray:
        """Solve with the last factorisation, and boundary values of zero."""
        self._load.array[:] = load
        for bc in self._bcs:
            bc.set(self._load.array, alpha=0.0)
        self._problem.solver.solve(self._load, self._answer)
        require_convergence(self._problem.solver)
        return self._answer.array_r

    def _set(self, p: np.ndarray | None) -> None:
        if p is not None:
            for part, values in zip(self._parts, np.reshape(p, (len(self._parts), -1))):
                _assign(part, values)


def pinned(form: ufl.Form) -> ufl.Form:
    """Fix a form's quadrature rules. UFL would give its derivative others, and so another value."""
    integrals = []
    for integral in form.integrals():
        degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        metadata = {"quadrature_degree": degree} | integral.metadata()
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _values(source: fem.Function | fem.Constant) -> np.ndarray:
    return source.x.array if isinstance(source, fem.Function) else source.value


def _assign(source: fem.Function | fem.Constant, values: np.ndarray) -> None:
    _values(source)[...] = np.reshape(values, _values(source).shape)


def _queries(fields: np.ndarray, parameters: dict | None) -> Iterator[np.ndarray]:
    """Yield each field, with the parameters set to their rows for it."""
    for index, field in enumerate(fields):
        for parameter, rows in (parameters or {}).items():
            _assign(parameter, rows[index])
        yield field
