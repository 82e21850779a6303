"""Full solves, by PETSc, on matrices that come from the stored map."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NoReturn

from petsc4py import PETSc

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.errors import SolverFailedError
from rfem_dolfinx.linalg.petsc_objects import (
    describe,
    destroying,
    locked,
    options_set,
    stop_reason,
)
from rfem_dolfinx.solvers import refinement
from rfem_dolfinx.solvers.protocol import Outcome, Systems
from rfem_dolfinx.solvers.residual import Residual

# The most unknowns, by dimension, whose factor is sure to fit in a few gigabytes.
_DIRECT_LIMIT = {1: 10**9, 2: 4_000_000, 3: 450_000}
# In three dimensions, past this many unknowns a factorisation is only a last resort: its time grows
# with their square.
_QUICK_LIMIT = 120_000
# From this many, multigrid may beat it on a scalar problem, and gains more from more ranks.
_MULTIGRID_FROM = 20_000
# Past this contrast, multigrid may leave a stiff island at the wrong level.
_MULTIGRID_CONTRAST = 1e6
# Multigrid has passed its trial if it gains six digits in so many iterations.
_TRIAL_ITERATIONS = 16
_MOST_ITERATIONS = 1000
# An iteration's tolerance in a step of refinement, and the tightest one in the first solve.
_STEP_RTOL = 1e-3
_FIRST_RTOL = 1e-10
# Up to so many unknowns, by dimension, PETSc's own factorisation beats a supernodal package's.
_OWN_FACTOR_LIMIT = {1: 40_000, 2: 40_000, 3: 3000}


class PETScSolver:
    """One PETSc matrix, refilled for each field, and a direct and a multigrid solver for it.

    Dirichlet rows and columns are left out, but for their diagonal. A pure Neumann problem has one
    dof pinned in the same way, and its solutions are shifted to zero mean afterwards.

    Attributes:
        matrix: The matrix last set, times a scaling if it is to be factorised.
        held: Whether each dof is a Dirichlet or a pinned one.
        failure: PETSc's own reason for the latest failure, or an empty string.
    """

    @locked
    def __init__(
        self,
        system: FullSystem,
        comm: Any,
        motions: np.ndarray,
        *,
        options: Mapping[str, Any] | None = None,
        prefix: str | None = None,
    ) -> None:
        """Lay out the matrix. Collective.

        Args:
            system: The system.
            comm: Its communicator.
            motions: Its near null space, in columns.
            options: As `LinearProblem`'s ``petsc_options``. They govern `solve_systems`, as
                do any in PETSc's database under the prefix.
            prefix: As its ``petsc_options_prefix``.
        """
        self._system, self._motions = system, motions
        self._options, self._prefix = dict(options or {}), prefix or "rfem_dolfinx_"
        self.failure = ""
        block = system.block
        number = system.numbering.astype(PETSc.IntType)
        self.held = ~system.free | ((number == 0) & (system.mean is not None))
        self._rows, self._columns = system.stencil.rows(), system.stencil.columns.view(np.int32)
        coupled = np.where(self.held, -1, number).astype(PETSc.IntType)
        below, beside = coupled[self._rows], coupled[self._columns]
        if system.ranks.size > 1:  # Only this frees the matrices of problems that were dropped.
            PETSc.garbage_cleanup(comm)
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes(((system.owned, None),) * 2, bsize=block)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(
            np.concatenate([below, number, beside]), np.concatenate([beside, number, below])
        )
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solvers: dict[tuple[bool, bool], PETSc.KSP] = {}
        self._custom = False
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
    @locked
    def has_options(self) -> bool:
        """Whether the user has given options, directly or through PETSc's database."""
        named = (key.startswith(self._prefix) for key in PETSc.Options().getAll())
        return bool(self._options) or any(named)

    def suits_multigrid(self, contrast: float = 1.0) -> bool:
        """Tell whether multigrid is likely to beat a factorisation, for a few loads."""
        system = self._system
        large = system.dimension == 3 and system.block == 1 and system.unknowns > _MULTIGRID_FROM
        return bool(large and contrast < _MULTIGRID_CONTRAST)

    @locked
    def set_for_loads(self, values: np.ndarray, few: bool) -> bool:
        """Fill the matrix for the quicker solver, and tell whether that is the direct one.

        For a ``few`` dozen loads multigrid is given a trial. Stretched cells, a high degree or a
        singular matrix make it fail.
        """
        is_ready = self._solvers and not self._custom and (few or self._direct == self.factorises)
        if is_ready and not self._differs(values):
            return self._direct
        if self.factorises and few and self.suits_multigrid():
            self.set(values, direct=False)
            noise = np.random.default_rng(self._system.ranks.rank).random((len(self.held), 1))
            with suppress(SolverFailedError):
                self._solve(noise, 1e-6, most=_TRIAL_ITERATIONS)
                return False
        self.set(values, self.factorises)
        return self.factorises

    @locked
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
        self._direct, self._values, self._custom = direct, values, False

    @locked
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

    def _solve(self, loads: np.ndarray, rtol: float, most: int = _MOST_ITERATIONS) -> np.ndarray:
        system, solver = self._system, self._solver()
        owned, scale = system.owned, (self._scale * ~self.held)[: system.owned, None]
        right = np.asfortranarray(system.assembled(loads)[:owned] * scale)
        solution = np.zeros_like(right)
        if self._direct and right.shape[1] > 1 and not self._custom:
            sizes = (owned, None), (None, right.shape[1])
            operands = [PETSc.Mat().createDense(sizes, comm=solver.comm) for _ in range(2)]
            operands[0].getDenseArray()[:] = right
            with destroying(*operands):
                self._call(solver.matSolve, operands)
                solution[:] = operands[1].getDenseArray()
        else:
            if not self._custom:
                solver.setTolerances(rtol=rtol, atol=0.0, max_it=most)
            operands = self.matrix.createVecs()
            with destroying(*operands):
                for column in range(right.shape[1]):
                    operands[0].array[:] = right[:, column]
                    self._call(solver.solve, operands)
                    solution[:, column] = operands[1].array_r
        if system.ranks.any(not np.isfinite(solution).all()):
            self._fail("PETSc's solution is not finite")
        loads[:owned] = solution * scale
        system.update_ghosts(loads)
        system.centre(loads)
        return loads

    @locked
    def solve_systems(self, systems: Systems, rtol: float) -> Outcome:
        """See `BatchSolver.solve`."""
        count, custom = len(systems.solutions), self.has_options
        errors, direct, reasons = np.full(count, np.inf), np.zeros(count, dtype=bool), {}
        contrasts = self._system.contrasts(systems.weights)[0]
        for field, rows in enumerate(systems.solutions):
            residual = Residual(self._system, [block[field] for block in systems.weights])
            loads = systems.loads[field % len(systems.loads)].T
            first = self.factorises and not self.suits_multigrid(contrasts[field])
            for choice in dict.fromkeys([first] if custom else [first, self._factor_fits]):
                if (
                    choice != self._direct
                    or custom != self._custom
                    or self._differs(residual.values)
                ):
                    self.set(residual.values, choice)
                    self._custom = custom
                try:
                    with np.errstate(all="ignore"):
                        errors[field] = self._refine(residual, loads, rows, systems.offset, rtol)
                except SolverFailedError:
                    continue
                direct[field] = self._solver().getType() == "preonly"
                # Past the quick limit, a factorisation is not worth the last digits.
                if errors[field] <= (rtol if self.factorises else max(rtol, _FIRST_RTOL)):
                    break
            if errors[field] == np.inf:
                reasons[field] = self.failure
        if self._system.ranks.size > 1:  # Python's collector cannot free what the ranks share.
            self.release()
        return Outcome(errors, direct, reasons)

    @locked
    def release(self) -> None:
        """Free the factors and the multigrid hierarchy. Collective."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    @locked
    def destroy(self) -> None:
        """Free every PETSc object, after which the solver cannot be used. Collective."""
        self.release()
        self.matrix.destroy()

    def _differs(self, values: np.ndarray) -> bool:
        return self._system.ranks.any(not np.array_equal(values, self._values))

    def _refine(
        self,
        residual: Residual,
        loads: np.ndarray,
        rows: np.ndarray,
        offset: np.ndarray,
        rtol: float,
    ) -> float:
        """Solve into the rows by iterative refinement, and return the worst error."""
        system = self._system
        states = np.where(system.free, 0.0, rows - offset).T.copy()
        states += self._solve(residual(loads, states)[0], max(1e-2 * rtol, _FIRST_RTOL))
        progress = refinement.Progress(np.ones(len(rows)), self._contraction(residual), False)
        while progress.continues(rtol):
            left, energies = residual(loads, states)
            steps = self._solve(left, _STEP_RTOL)
            states += steps
            sets = steps, states, states + offset[:, None]
            norms = np.array([[system.norm(column) for column in each.T] for each in sets])
            progress.record(*np.square(norms / np.where(norms[2] > 0, norms[2], 1.0)), *energies)
        np.copyto(rows, states.T + offset, where=system.free)
        return float(progress.errors.max())

    def _contraction(self, residual: Residual) -> np.ndarray:
        """Measure by a probe how much of an error a factorisation leaves. See `cholesky`."""
        system = self._system
        if self._solver().getType() != "preonly":
            return np.zeros(1)
        probe = residual.values[len(self._rows) :]
        if system.block > 1 or system.mean is not None:
            probe = probe * (1 + np.sin(system.numbering[:, None]))
        solution = self._solve(probe.copy(), _STEP_RTOL)
        step = self._solve(residual(probe, solution)[0], _STEP_RTOL)
        return np.asarray(system.ranks.max(refinement.contraction_seen(step, solution)))

    def _call(self, solve: Any, operands: Any) -> None:
        try:
            # A package such as MUMPS reads its options only when it factorises.
            with options_set(self._prefix, self._options if self._custom else {}):
                solve(*operands)
            reason = stop_reason(self._solver())
        except PETSc.Error as error:
            reason = describe(error)
        if self._system.ranks.any(reason):
            self._fail(next(filter(None, self._system.ranks.gather(reason))))

    def _fail(self, reason: str) -> NoReturn:
        self.failure = reason
        self.release()
        raise SolverFailedError(reason)

    def _solver(self) -> PETSc.KSP:
        key = self._direct, self._custom
        if key not in self._solvers:
            solver = self._solvers[key] = PETSc.KSP().create(self.matrix.comm)
            solver.setOperators(self.matrix)
            if self._custom:
                self._apply_options(solver)
            else:
                self._use_default(solver)
        return self._solvers[key]

    def _use_default(self, solver: PETSc.KSP) -> None:
        system = self._system
        if self._direct:
            use_factorisation(solver, system.unknowns < _OWN_FACTOR_LIMIT[system.dimension])
        else:
            solver.setType("cg")
            solver.getPC().setType("gamg")
            self._attach_motions()

    def _apply_options(self, solver: PETSc.KSP) -> None:
        """Start from PETSc's defaults, as `LinearProblem` does."""
        solver.setOptionsPrefix(self._prefix)
        self._attach_motions()
        try:
            with options_set(self._prefix, self._options):
                solver.setFromOptions()
        except PETSc.Error as error:
            self._fail(describe(error))

    def _attach_motions(self) -> None:
        """Tell multigrid about rigid motions."""
        system = self._system
        if system.block > 1:
            motions = self._motions[: system.owned] * self._scale[: system.owned, None] ** -1
            factor = np.linalg.cholesky(system.ranks.sum(motions.T @ motions))
            vectors = [self.matrix.createVecRight() for _ in motions.T]
            for vector, motion in zip(vectors, np.linalg.solve(factor, motions.T), strict=True):
                vector.array[:] = motion
            space = PETSc.NullSpace().create(False, vectors, self.matrix.comm)
            with destroying(space, *vectors):
                self.matrix.setNearNullSpace(space)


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
