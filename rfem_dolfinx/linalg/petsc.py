"""Solves by PETSc, one matrix at a time: the user's own solver, and the last resort."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from petsc4py import PETSc

import numpy as np

from rfem_dolfinx.errors import SolverFailedError
from rfem_dolfinx.linalg import products, refinement
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.petsc_objects import describe, destroying, locked, options_set, stop_reason
from rfem_dolfinx.linalg.protocol import Matrices, Norm, Outcome

# The most unknowns, by dimension, whose factor is sure to fit in a few gigabytes.
_DIRECT_LIMIT = {1: 10**9, 2: 4_000_000, 3: 450_000}
# In three dimensions, past this many unknowns a factorisation is only a last resort: its time grows
# with their square.
_QUICK_LIMIT = 120_000
# From this many, multigrid may beat it on a scalar problem, and gains more from more ranks.
_MULTIGRID_FROM = 20_000
# Past this ratio of diagonal entries, multigrid may leave a stiff island at the wrong level.
_MULTIGRID_CONTRAST = 1e6
_MOST_ITERATIONS = 1000
# An iteration's tolerance in a step of refinement, and the tightest one in the first solve.
_STEP_RTOL = 1e-3
_FIRST_RTOL = 1e-10
# Up to so many unknowns, by dimension, PETSc's own factorisation beats a supernodal package's.
_OWN_FACTOR_LIMIT = {1: 40_000, 2: 40_000, 3: 3000}


class PETScSolver:
    """A `Solver` with one PETSc matrix, which is refilled for each field.

    Held rows and columns are left out, but for their diagonal, and so are `Layout.pinned` ones.
    """

    @locked
    def __init__(
        self,
        pattern: Pattern,
        layout: Layout,
        comm: Any,
        options: Mapping[str, Any] | None = None,
        prefix: str | None = None,
    ) -> None:
        """Lay out the matrix. Collective.

        Args:
            pattern: Its pattern.
            layout: Its dofs.
            comm: Their communicator.
            options: As `LinearProblem`'s ``petsc_options``. They replace the default solvers, as
                do any in PETSc's database under the prefix.
            prefix: As its ``petsc_options_prefix``.
        """
        self._pattern, self._layout, self._rows = pattern, layout, pattern.rows()
        self._options, self._prefix = dict(options or {}), prefix or "rfem_dolfinx_"
        number = layout.numbering.astype(PETSc.IntType)
        self._held = ~layout.free | layout.pinned
        coupled = np.where(self._held, -1, number).astype(PETSc.IntType)
        below, beside = coupled[self._rows], coupled[pattern.columns]
        if layout.ranks.size > 1:  # Only this frees the matrices of problems that were dropped.
            PETSc.garbage_cleanup(comm)
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes(((layout.owned, None),) * 2, bsize=layout.block)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            np.concatenate([below, number, beside]), np.concatenate([beside, number, below])
        )
        if pattern.definite:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solvers: dict[str, PETSc.KSP] = {}
        self._scale = np.ones(len(number))
        self._kind, self._values = "", np.empty((0, 1))

    @property
    @locked
    def has_options(self) -> bool:
        """Whether the user has given options, directly or through PETSc's database."""
        named = (key.startswith(self._prefix) for key in PETSc.Options().getAll())
        return bool(self._options) or any(named)

    def factor(self, matrices: Matrices, hold: bool = False) -> "_Factor":
        """See `Solver`."""
        return _Factor(self, matrices, hold)

    @locked
    def steps_per_digit(self, reference: Matrices) -> float:
        """Count its steps on a matrix. They are infinite if it factorises or fails. Collective."""
        values = products.column_of(self._pattern, reference, 0)
        if (kind := self._kinds(values)[0]) == "direct":
            return np.inf
        self._set(values, kind)
        try:
            solver = self._solver()
            if solver.getPC().getType() in ("lu", "cholesky"):
                return np.inf
            self._inverse(self._layout.mass[None], _STEP_RTOL)
            rtol = np.clip(solver.getTolerances()[0], 1e-16, 0.1)
            return float(max(solver.getIterationNumber(), 1) / -np.log10(rtol))
        except SolverFailedError:
            return np.inf
        finally:
            self.release()

    @locked
    def release(self) -> None:
        """Free the factors and the multigrid hierarchy. Collective."""
        self._kind = ""
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    @locked
    def destroy(self) -> None:
        """Free every PETSc object, after which the solver cannot be used. Collective."""
        self.release()
        self._matrix.destroy()

    @locked
    def solve(
        self,
        matrices: Matrices,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm,
        transpose: bool,
        hold: bool,
    ) -> Outcome:
        """Do as `Factor.solve`."""
        outcome = Outcome(np.full(len(solutions), np.inf), np.zeros(len(solutions), dtype=bool), {})
        pattern = self._pattern
        for field, rows in enumerate(solutions):
            values = products.column_of(pattern, matrices, field)
            if transpose and not pattern.symmetric:
                below = values[: len(self._rows)].copy()
                values[: len(below)], values[pattern.above] = values[pattern.above], below
            for kind in self._kinds(values):
                self._set(values, kind)
                try:
                    with np.errstate(all="ignore"):
                        error = self._refine(loads[field % len(loads)], rows, rtol, norm)
                except SolverFailedError as failure:
                    reason = str(failure)
                    continue
                outcome.errors[field], reason = error, "PETSc's solution is not finite"
                outcome.direct[field] = self._solver().getType() == "preonly"
                # Past the quick limit, a factorisation is not worth the last digits.
                if error <= (rtol if factorises_quickly(self._layout) else max(rtol, _FIRST_RTOL)):
                    break
            if outcome.errors[field] == np.inf:
                outcome.reasons[field] = reason
        if self._layout.ranks.size > 1 and not hold:  # Python cannot free what the ranks share.
            self.release()
        return outcome

    def _kinds(self, values: np.ndarray) -> list[str]:
        """Return the solvers to try in turn."""
        layout = self._layout
        if self.has_options:
            return ["user's"]
        if not (self._pattern.definite or self._pattern.nodal):
            return ["direct"]
        diagonal = self._diagonal(values)[layout.free]
        high, low = layout.ranks.max(
            np.array([diagonal.max(initial=0), -diagonal.min(initial=np.inf)])
        )
        mild = suits_multigrid(layout) and high < -low * _MULTIGRID_CONTRAST
        if factorises_quickly(layout) and not mild:
            return ["direct"]
        first = "multigrid" if self._pattern.definite else "ilu"
        return [first, *["direct"] * (layout.unknowns <= _DIRECT_LIMIT[layout.dimension])]

    def _diagonal(self, values: np.ndarray) -> np.ndarray:
        total = values[self._pattern.diagonal, 0].copy()
        self._layout.add_to_owners(total)
        self._layout.update_ghosts(total)
        return total

    def _set(self, values: np.ndarray, kind: str) -> None:
        """Fill the matrix with one column of values, for a kind of solver."""
        pattern = self._pattern
        same = kind == self._kind and np.array_equal(values, self._values)
        if not self._layout.ranks.any(not same):
            return
        total, self._scale = self._diagonal(values), np.ones(pattern.size)
        if kind == "direct" and pattern.definite:
            # A unit diagonal keeps a factorisation's absolute thresholds out of the user's units.
            self._scale = np.abs(np.where(total == 0, 1.0, total)) ** -0.5
        scales = self._scale.take(self._rows) * self._scale.take(pattern.columns)
        diagonal = values[pattern.diagonal, 0] * self._scale**2
        diagonal[self._held & (total == 0)] = 1.0
        entries = values[: len(scales), 0] * scales, diagonal, values[pattern.above, 0] * scales
        self._matrix.setValuesCOO(np.concatenate(entries), PETSc.InsertMode.INSERT)
        if (
            kind != "direct" and kind in self._solvers
        ):  # A hierarchy would remember the last matrix.
            self._solvers.pop(kind).destroy()
        self._kind, self._values = kind, values

    def _refine(self, loads: np.ndarray, rows: np.ndarray, rtol: float, norm: Norm) -> float:
        """Solve into the rows by iterative refinement, and return the worst error."""
        layout, states = self._layout, np.where(self._layout.free, 0.0, rows)
        states += self._inverse(self._residuals(loads, states)[0], max(1e-2 * rtol, _FIRST_RTOL))

        def step() -> refinement.Step:
            left, (energy, gross) = self._residuals(loads, states)
            steps = self._inverse(left, _STEP_RTOL)
            states[:] += steps
            if norm == "energy":
                moved = np.abs(layout.ranks.sum(np.vecdot(steps, left)))
                return refinement.Step(moved, np.abs(energy), energy, gross)
            peaks = layout.ranks.max(np.abs(states).max(axis=1, initial=1e-300))[:, None]
            moved, solved = np.square(layout.norms(np.array([steps / peaks, states / peaks])))
            return refinement.Step(
                moved, solved, energy * self._pattern.definite, gross * self._pattern.definite
            )

        errors = refinement.refine(step, np.ones(len(rows)), self._contraction(), rtol)
        np.copyto(rows, states, where=layout.free)
        return float(errors.max())

    def _residuals(self, loads: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = loads.copy()
        energies = products.subtract_products(self._pattern, self._values, states, left)
        return left, self._layout.ranks.sum(energies).T

    def _contraction(self) -> np.ndarray:
        """Measure by a probe how much of an error a factorisation leaves. See `refinement`."""
        layout = self._layout
        if self._solver().getType() != "preonly":
            return np.zeros(1)
        probe = np.abs(self._values[self._pattern.diagonal].T)
        if layout.block > 1 or layout.null is not None or not self._pattern.definite:
            probe = probe * (1 + np.sin(layout.numbering))
        solution = self._inverse(probe, _STEP_RTOL)
        step = self._inverse(self._residuals(probe, solution)[0], _STEP_RTOL)
        return np.asarray(layout.ranks.max(refinement.contraction_seen(step.T, solution.T)))

    def _inverse(self, loads: np.ndarray, rtol: float) -> np.ndarray:
        """Return the solutions for rows of unassembled loads, or raise SolverFailedError."""
        layout, solver, columns = self._layout, self._solver(), np.array(loads.T, order="C")
        owned, scale = layout.owned, (self._scale * ~self._held)[: layout.owned, None]
        right = np.asfortranarray(layout.assembled(columns)[:owned] * scale)
        solution = np.zeros_like(right)
        if self._kind == "direct" and right.shape[1] > 1:
            sizes = (owned, None), (None, right.shape[1])
            operands = [PETSc.Mat().createDense(sizes, comm=solver.comm) for _ in range(2)]
            operands[0].getDenseArray()[:] = right
            with destroying(*operands):
                self._call(solver.matSolve, operands)
                solution[:] = operands[1].getDenseArray()
        else:
            if self._kind in ("multigrid", "ilu"):
                solver.setTolerances(rtol=rtol, atol=0.0, max_it=_MOST_ITERATIONS)
            operands = self._matrix.createVecs()
            with destroying(*operands):
                for column in range(right.shape[1]):
                    operands[0].array[:] = right[:, column]
                    self._call(solver.solve, operands)
                    solution[:, column] = operands[1].array_r
        if layout.ranks.any(not np.isfinite(solution).all()):
            self._fail("PETSc's solution is not finite")
        columns[:owned] = solution * scale
        layout.update_ghosts(columns)
        layout.centre(columns)
        return np.ascontiguousarray(columns.T)

    def _call(self, solve: Any, operands: Any) -> None:
        try:
            # A package such as MUMPS reads its options only when it factorises.
            with options_set(self._prefix, self._options):
                solve(*operands)
            reason = stop_reason(self._solver())
        except PETSc.Error as error:
            reason = describe(error)
        if self._layout.ranks.any(reason):
            self._fail(next(filter(None, self._layout.ranks.gather(reason))))

    def _fail(self, reason: str) -> NoReturn:
        self.release()
        raise SolverFailedError(reason)

    def _solver(self) -> PETSc.KSP:
        layout, kind = self._layout, self._kind
        if kind in self._solvers:
            return self._solvers[kind]
        solver = self._solvers[kind] = PETSc.KSP().create(self._matrix.comm)
        solver.setOperators(self._matrix)
        if kind == "direct":
            small = layout.unknowns < _OWN_FACTOR_LIMIT[layout.dimension]
            _use_factorisation(solver, self._pattern.definite, small)
            return solver
        if kind == "ilu":  # PETSc's default, but it stops by the true residual.
            solver.setPCSide(PETSc.PC.Side.RIGHT)
            return solver
        self._attach_motions()
        if kind == "multigrid":
            solver.setType("cg")
            solver.getPC().setType("gamg")
            return solver
        solver.setOptionsPrefix(self._prefix)  # From PETSc's defaults, as `LinearProblem` starts.
        try:
            with options_set(self._prefix, self._options):
                solver.setFromOptions()
        except PETSc.Error as error:
            self._fail(describe(error))
        return solver

    def _attach_motions(self) -> None:
        """Tell multigrid about rigid motions."""
        layout = self._layout
        if layout.block > 1:
            motions = layout.motions()[: layout.owned]
            factor = np.linalg.cholesky(layout.ranks.sum(motions.T @ motions))
            vectors = [self._matrix.createVecRight() for _ in motions.T]
            for vector, motion in zip(vectors, np.linalg.solve(factor, motions.T), strict=True):
                vector.array[:] = motion
            space = PETSc.NullSpace().create(False, vectors, self._matrix.comm)
            with destroying(space, *vectors):
                self._matrix.setNearNullSpace(space)


@dataclass(frozen=True)
class _Factor:
    solver: PETScSolver
    matrices: Matrices
    hold: bool

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        return self.solver.solve(self.matrices, loads, solutions, rtol, norm, transpose, self.hold)


def factorises_quickly(layout: Layout) -> bool:
    """Tell whether a factorisation is better than a last resort. Collective."""
    return layout.unknowns <= (
        _QUICK_LIMIT if layout.dimension == 3 else _DIRECT_LIMIT[layout.dimension]
    )


def suits_multigrid(layout: Layout) -> bool:
    """Tell whether PETSc's multigrid is likely to beat a factorisation. Collective."""
    return layout.unknowns > _MULTIGRID_FROM and layout.dimension == 3 and layout.block == 1


def _use_factorisation(solver: PETSc.KSP, definite: bool, small: bool) -> None:
    """Set up a direct solve: PETSc's own for a small definite one on one rank, else a package's."""
    solver.setType("preonly")
    factor, alone = solver.getPC(), solver.comm.size == 1
    factor.setType("cholesky" if definite else "lu")
    if PETSc.Sys.hasExternalPackage("mumps") and not (small and alone and definite):
        factor.setFactorSolverType("mumps")
    elif alone:
        factor.setFactorOrdering("nd")
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        factor.setType("lu")
        factor.setFactorSolverType("superlu_dist")
    else:
        factor.setType("redundant")
