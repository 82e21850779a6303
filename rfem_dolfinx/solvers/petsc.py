"""Full solves, by PETSc, on matrices that come from the stored map."""

from contextlib import suppress
from typing import Any

from petsc4py import PETSc

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.errors import SolverFailedError

# The most unknowns, by dimension, whose factor is sure to fit in a few gigabytes.
_DIRECT_LIMIT = {1: 10**9, 2: 4_000_000, 3: 450_000}
# In three dimensions, past this many unknowns a factorisation is only a last resort: its time grows
# with their square.
_QUICK_LIMIT = 120_000
# From this many, multigrid may beat it on a scalar problem, and gains more from more ranks.
_MULTIGRID_FROM = 20_000


class PETScSolver:
    """One PETSc matrix, refilled for each field, and a direct and a multigrid solver for it.

    Dirichlet rows and columns are left out, but for their diagonal. A pure Neumann problem has one
    dof pinned in the same way, and its solutions are shifted to zero mean afterwards.

    Attributes:
        matrix: The matrix last set, times a scaling if it is to be factorised.
        held: Whether each dof is a Dirichlet or a pinned one.
    """

    def __init__(self, system: FullSystem, comm: Any, motions: np.ndarray) -> None:
        """Lay out the matrix. The columns of ``motions`` are its near null space."""
        self._system, self._motions = system, motions
        block = system.block
        number = system.numbering.astype(PETSc.IntType)
        self.held = ~system.free | ((number == 0) & (system.mean is not None))
        self._rows, self._columns = system.stencil.rows(), system.stencil.columns.view(np.int32)
        coupled = np.where(self.held, -1, number).astype(PETSc.IntType)
        below, beside = coupled[self._rows], coupled[self._columns]
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes(((system.owned, None),) * 2, bsize=block)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(
            np.concatenate([below, number, beside]), np.concatenate([beside, number, below])
        )
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._scale = np.ones(len(number))
        self._direct, self._values = True, np.empty((0, 1))

    @property
    def factorises(self) -> bool:
        """Whether a factorisation is the quick way to solve for many loads."""
        system = self._system
        return self._factor_fits and (system.dimension < 3 or system.unknowns <= _QUICK_LIMIT)

    @property
    def _factor_fits(self) -> bool:
        return self._system.unknowns <= _DIRECT_LIMIT[self._system.dimension]

    @property
    def _suits_multigrid(self) -> bool:
        system = self._system
        return system.dimension == 3 and system.block == 1 and system.unknowns > _MULTIGRID_FROM

    def set_for_loads(self, values: np.ndarray, few: bool) -> bool:
        """Fill the matrix for the quicker solver, and tell whether that is the direct one.

        For a ``few`` dozen loads multigrid is given a trial. Stretched cells, a high degree or a
        singular matrix make it fail.
        """
        if self.factorises and few and self._suits_multigrid:
            self.set(values, direct=False)
            noise = np.random.default_rng(self._system.ranks.rank).random((len(self.held), 1))
            with suppress(SolverFailedError):
                self._solve(noise, 1e-6, most=16)
                return False
        self.set(values, self.factorises)
        return self.factorises

    def set(self, values: np.ndarray, direct: bool) -> None:
        """Fill the matrix with one column of values, for the direct solver or for multigrid."""
        system, below = self._system, values[: len(self._rows), 0]
        diagonal = values[len(below) :, 0]
        total = diagonal.copy()
        system.add_to_owners(total)
        system.update_ghosts(total)
        # A unit diagonal keeps a factorisation's absolute thresholds out of the user's units.
        self._scale = np.abs(np.where(total == 0, 1.0, total)) ** -0.5 if direct else 0 * total + 1
        below = below * self._scale.take(self._rows) * self._scale.take(self._columns)
        diagonal = np.where(self.held & (total == 0), 1.0, diagonal * self._scale**2)
        self.matrix.setValuesCOO(np.concatenate([below, diagonal, below]), PETSc.InsertMode.INSERT)
        self._direct, self._values = direct, values

    def solve(self, loads: np.ndarray, rtol: float = 1e-10) -> np.ndarray:
        """Solve for columns of unassembled loads, which are overwritten. Ghosts are updated.

        Args:
            loads: Shape ``(dofs, k)``.
            rtol: The tolerance of the multigrid solver.

        Raises:
            SolverFailedError: On every rank.
        """
        if not self._direct and self._factor_fits:
            try:
                loads[:] = self._solve(loads.copy(), rtol)
                return loads
            except SolverFailedError:
                self.set(self._values, direct=True)
        return self._solve(loads, rtol)

    def _solve(self, loads: np.ndarray, rtol: float, most: int = 1000) -> np.ndarray:
        system, solver = self._system, self._solver()
        owned, scale = system.owned, (self._scale * ~self.held)[: system.owned, None]
        right = np.asfortranarray(system.assembled(loads)[:owned] * scale)
        solution = np.zeros_like(right)
        if self._direct and right.shape[1] > 1:
            sizes = (owned, None), (None, right.shape[1])
            operands = [PETSc.Mat().createDense(sizes, comm=solver.comm) for _ in range(2)]
            operands[0].getDenseArray()[:] = right
            self._call(solver.matSolve, operands)
            solution[:] = operands[1].getDenseArray()
            for operand in operands:
                operand.destroy()
        else:
            solver.setTolerances(rtol=rtol, atol=0.0, max_it=most)
            operands = self.matrix.createVecs()
            for column in range(right.shape[1]):
                operands[0].array[:] = right[:, column]
                self._call(solver.solve, operands)
                solution[:, column] = operands[1].array_r
            for operand in operands:
                operand.destroy()
        if system.ranks.any(not np.isfinite(solution).all()):
            self.release()
            raise SolverFailedError("the solution is not finite")
        loads[:owned] = solution * scale
        system.update_ghosts(loads)
        system.centre(loads)
        return loads

    def improve(
        self,
        weights: np.ndarray,
        load: np.ndarray,
        guess: np.ndarray,
        offset: np.ndarray,
        rtol: float,
    ) -> float:
        """Solve ``A (u - offset) = load`` into ``guess``, keeping its Dirichlet values.

        Returns:
            The relative L2 error, estimated by iterative refinement. Infinite if the solver failed.
        """
        system, values = self._system, self._system.values(weights)
        direct = not (self._suits_multigrid and system.contrast(weights) < 1e6)
        error = np.inf
        for choice in dict.fromkeys([direct and self.factorises, self._factor_fits]):
            self.set(values, choice)
            state = np.where(system.free, 0.0, guess - offset)[:, None]
            try:
                error = self._iterate(values, load, state, offset, rtol)
            except SolverFailedError:
                continue
            np.copyto(guess, state[:, 0] + offset, where=system.free)
            # Past the quick limit, a factorisation is not worth the last digits.
            if error <= (rtol if self.factorises else max(rtol, 1e-10)) or self._direct:
                break
        return error

    def release(self) -> None:
        """Free the factors and the multigrid hierarchy."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _iterate(
        self,
        values: np.ndarray,
        load: np.ndarray,
        state: np.ndarray,
        offset: np.ndarray,
        rtol: float,
    ) -> float:
        system, product, error = self._system, np.zeros_like(state), np.inf
        for attempt in range(6):
            system.stencil.multiply(values, state, product)
            step = self.solve(
                load[:, None] - product, max(1e-2 * rtol, 1e-10) if not attempt else 1e-3
            )
            state += step
            if attempt:
                size, before = system.norm(state[:, 0] + offset), error
                # A step that has stopped shrinking is rounding, of which it shows only a part.
                error = max(4 * system.norm(step[:, 0]) / size, 2e-16) if size else 0.0
                if error <= rtol:
                    break
                if error > 0.3 * before:
                    return max(error, before)
        return error

    def _call(self, solve: Any, operands: Any) -> None:
        try:
            solve(*operands)
            reason = self._solver().getConvergedReason()
        except PETSc.Error as error:
            reason = -error.ierr
        if self._system.ranks.any(reason < 0):
            self.release()
            raise SolverFailedError(f"PETSc stopped with reason {reason}")

    def _solver(self) -> PETSc.KSP:
        if self._direct not in self._solvers:
            solver = self._solvers[self._direct] = PETSc.KSP().create(self.matrix.comm)
            solver.setOperators(self.matrix)
            if self._direct:
                small = self._system.unknowns < (40_000 if self._system.dimension < 3 else 3000)
                use_factorisation(solver, small)
            else:
                solver.setType("cg")
                solver.getPC().setType("gamg")
                self._attach_motions()
        return self._solvers[self._direct]

    def _attach_motions(self) -> None:
        """Tell multigrid about rigid motions."""
        system = self._system
        if system.block > 1:
            motions = self._motions[: system.owned]
            factor = np.linalg.cholesky(system.ranks.sum(motions.T @ motions))
            vectors = [self.matrix.createVecRight() for _ in motions.T]
            for vector, motion in zip(vectors, np.linalg.solve(factor, motions.T), strict=True):
                vector.array[:] = motion
            self.matrix.setNearNullSpace(PETSc.NullSpace().create(False, vectors, self.matrix.comm))


def use_factorisation(solver: PETSc.KSP, small: bool) -> None:
    """Set up a Cholesky solve: PETSc's own for a small matrix on one rank, else a package's."""
    solver.setType("preonly")
    factor = solver.getPC()
    factor.setType("cholesky")
    alone = solver.comm.size == 1
    if PETSc.Sys.hasExternalPackage("mumps") and not (small and alone):
        factor.setFactorSolverType("mumps")
    elif alone:
        factor.setFactorOrdering("nd")
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        factor.setType("lu")
        factor.setFactorSolverType("superlu_dist")
    else:
        factor.setType("redundant")
