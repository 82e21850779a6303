"""The lowest eigenvectors of the matrix that the full solver holds, by SLEPc."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from slepc4py import SLEPc

from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.offline.column_solver import ColumnSolver

# Eigenpairs sought in each search for missed copies. More make a search longer, and searches fewer.
_PER_SEARCH = 4


class _Inverse:
    """The inverse of the matrix on the free dofs, made symmetric in a diagonal metric.

    SLEPc finds its largest eigenvalues. That is shift and invert with a factorisation that is
    already there, and Dirichlet rows give eigenvalues of 0, not spurious ones of 1.

    Attributes:
        root: The square root of the metric, as a column.
        deflated: Orthonormal eigenvectors, as columns, whose eigenvalues are set to zero.
    """

    def __init__(
        self, model: Discretisation, solver: ColumnSolver, metric: np.ndarray, rtol: float
    ) -> None:
        self._model, self._solver, self._rtol = model, solver, rtol
        self.root = np.sqrt(metric * model.system.active)[: model.system.owned, None]
        self.deflated = np.empty((model.system.owned, 0))

    def apply(self, columns: np.ndarray) -> np.ndarray:
        system = self._model.system
        loads = np.zeros((len(system.free), columns.shape[1]))
        loads[: system.owned] = self.root * self._deflate(columns)
        solved = self._solver.solve(loads, self._rtol)
        return self._deflate(self.root * solved[: system.owned])

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.apply(x.array_r[:, None])[:, 0]

    def _deflate(self, columns: np.ndarray) -> np.ndarray:
        system, root = self._model.system, self.root
        if self.deflated.shape[1]:
            columns = columns - self.deflated @ system.ranks.sum(self.deflated.T @ columns)
        if system.mean is None:
            return columns
        share = system.ranks.sum(root.T @ columns) / system.ranks.sum(np.vdot(root, root))
        return np.asarray(columns - root * share)


def lowest_modes(
    model: Discretisation,
    solver: ColumnSolver,
    metric: np.ndarray,
    count: int,
    tolerance: float,
    *,
    every_copy: bool = False,
) -> np.ndarray:
    """Return ``count`` columns x with the least values of ``A x = value * metric * x``.

    A Krylov space holds only one eigenvector of a repeated eigenvalue, but for rounding.
    ``every_copy`` pays for further searches, which find the others.
    """
    system = model.system
    inverse = _Inverse(model, solver, metric, 1e-2 * tolerance)
    modes = np.zeros((len(system.free), count))
    if system.unknowns <= max(200, 3 * count):
        vectors = _dense(model, inverse, count)
    else:
        generator = np.random.default_rng(system.ranks.rank)
        values, vectors = _krylov_schur(model, inverse, count, tolerance, generator)
        # Search outside the vectors found, from a new start, until that finds nothing better.
        while every_copy:
            inverse.deflated = vectors
            more, others = _krylov_schur(model, inverse, _PER_SEARCH, tolerance, generator)
            if more[0] <= values[-1] * (1 + tolerance):
                break
            values = np.concatenate([values, more])
            best = np.argsort(-values, kind="stable")[:count]
            values = values[best]
            vectors = np.hstack([vectors, others])[:, best]
    np.divide(vectors, inverse.root, out=modes[: system.owned], where=inverse.root > 0)
    system.update_ghosts(modes)
    system.centre(modes)
    return modes


def laplacian_basis(model: Discretisation, full: FullModel, size: int) -> np.ndarray:
    """Return the paper's basis: the lowest eigenvectors of D'D, with no cell volumes in it."""
    system, operator = model.system, model.operator
    inverse_volumes = 1.0 / system.volumes
    values = sum(
        model.assembler.stencil.values_of(term.tensors, inverse_volumes, term.ignores_constants)
        for term in (*operator.terms, operator.fixed)
        if term is not None and term.definite
    )
    solver = ColumnSolver(full, np.asarray(values))
    return lowest_modes(model, solver, np.ones(len(system.free)), size, 1e-8, every_copy=True)


def _krylov_schur(
    model: Discretisation,
    inverse: _Inverse,
    count: int,
    tolerance: float,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse's largest eigenvalues, in falling order, and their eigenvectors."""
    owned, comm = model.system.owned, model.forms.space.mesh.comm
    operator = PETSc.Mat().createPython(((owned, None), (owned, None)), inverse, comm)
    operator.setUp()
    solver, vector = SLEPc.EPS().create(comm), operator.createVecRight()
    try:
        solver.setOperators(operator)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count)
        solver.setTolerances(tolerance, 200)
        start = generator.standard_normal((owned, 1))
        vector.array[:] = inverse.apply(start)[:, 0]
        solver.setInitialSpace([vector])
        solver.solve()
        if solver.getConverged() < count:
            raise ConvergenceError(
                f"SLEPc found only {solver.getConverged()} of {count} eigenvectors"
            )
        vectors = np.empty((owned, count))
        for index in range(count):
            solver.getEigenvector(index, vector)
            vectors[:, index] = vector.array_r
        return np.array([solver.getEigenvalue(index).real for index in range(count)]), vectors
    finally:
        for each in (solver, vector, operator):
            each.destroy()


def _dense(model: Discretisation, inverse: _Inverse, count: int) -> np.ndarray:
    """Solve a problem that is hardly larger than the number of eigenvectors wanted."""
    system, ranks = model.system, model.system.ranks
    mine = np.flatnonzero(system.active)
    places = sum(ranks.gather(len(mine))[: ranks.rank]) + np.arange(len(mine))
    identity = np.zeros((system.owned, system.unknowns))
    identity[mine, places] = 1.0
    matrix = np.vstack(ranks.gather(inverse.apply(identity)[mine]))
    vectors = np.zeros((system.owned, count))
    lowest = np.linalg.eigh(matrix)[1][:, ::-1][:, :count] if ranks.rank == 0 else None
    vectors[mine] = ranks.gather(lowest)[0][places]
    return vectors
