"""A problem's solvers: what each would cost, and which takes over where one fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from rfem_dolfinx.linalg import iterative, workers
from rfem_dolfinx.linalg.coercive import CoerciveSolver
from rfem_dolfinx.linalg.direct import DirectFactor, DirectSolver
from rfem_dolfinx.linalg.iterative import IterativeSolver
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.petsc import PETScSolver, factorises_quickly, suits_multigrid
from rfem_dolfinx.linalg.protocol import Factor, Matrices, Norm, Outcome, Solver
from rfem_dolfinx.linalg.sharing import SharedSolver, Sharing

type Method = Literal["direct", "iterative", "petsc"]

# A problem is small if its factorisation takes fewer multiply-adds than this.
_SMALL_WORK = 5e6
# The least work for each unknown, by dimension: that of a chain, a strip and a rod.
_LEAST_WORK = {1: 1.0, 2: 25.0, 3: 100.0}
# A solid whose cross-sections hold s unknowns takes 3 to 8 s^3 multiply-adds to factorise.
_SECTION_WORK = 2.0
# The analysis of a whole pattern holds about this many bytes for each value, at its peak.
_ANALYSIS_BYTES = 150
# In steps of conjugate gradients: what is spent on a matrix before its first step, and on each
# step, by BiCGStab and by PETSc, which has no lanes and solves again to judge its error.
_BICGSTAB_WORK, _PETSC_WORK = (50.0, 2.7), (150.0, 3.5)
# The tolerance for which a solver is chosen to take over from BiCGStab.
_TIGHT = 1e-8


class Solvers:
    """Each solver is set up when it is first needed. Every member is collective."""

    def __init__(
        self,
        pattern: Pattern,
        layout: Layout,
        reference: Matrices,
        petsc: Callable[[], PETScSolver],
        named: Method | None = None,
    ) -> None:
        """``reference`` is one typical matrix, and ``petsc`` makes the solver to fall back on.

        A method that is ``named`` is taken to be the cheapest.
        """
        self._reference, self._named = reference, named
        self._pattern, self._layout, self._make_petsc = pattern, layout, petsc

    @cached_property
    def is_small(self) -> bool:
        """Whether a factorisation is so cheap that no other way is worth setting up."""
        return self._may_cost_under(_SMALL_WORK) and self._whole_direct.factor_work < _SMALL_WORK

    @property
    def factor_fits(self) -> bool:
        """Whether one factor is within the limit on memory."""
        return self._may_cost_under(np.inf)

    @property
    def is_coercive(self) -> bool:
        """Whether the symmetric part of the reference is known to be positive definite."""
        return self._pattern.definite or self._coercive.is_coercive

    def cheapest(self, rtol: float, loads: int) -> Method:
        """Return the method that takes the least work, counted and never timed."""
        if self._named is not None:
            return self._named
        if not self._pattern.definite:
            return self._cheapest_without_symmetry(rtol, loads)
        # In the plane a factorisation wins, or loses by too little to risk a hard field.
        rival = np.inf
        if self._layout.dimension == 3:
            rival = iterative.work(self._pattern, self._layout, rtol, loads)
        wins = self.is_small or (
            self._may_cost_under(rival) and self._whole_direct.work(loads) < rival
        )
        return "direct" if wins else "iterative"

    def factor(self, method: Method, matrices: Matrices, hold: bool) -> Factor:
        """Do as `Solver.factor`, by some method, with another behind it where that may help."""
        if method == "petsc":
            return self._petsc.factor(matrices, hold)
        if method == "direct":
            first = self._direct.factor(matrices, hold=hold)
            # Cholesky needs no pivoting, so no other factorisation would do better.
            return (
                first
                if self._pattern.definite
                else _Backed(first, matrices, lambda rest: self._petsc.factor(rest))
            )
        # A rank that has whole systems to itself sends no messages while it iterates.
        shared = self._whole_fits and 2 * len(matrices) >= self._layout.ranks.size > 1
        alone = self._iterative if self._pattern.definite else self._coercive
        solver = self._shared_iterative if shared else alone
        return _Backed(solver.factor(matrices, hold=hold), matrices, self._after_iterating)

    def solves_per_factor(self, method: Method) -> float:
        """Return how many solves a factor is worth: one, if it is a preconditioner."""
        if method == "direct":
            return self._whole_direct.solves_per_factor
        return np.inf if method == "petsc" else 1.0

    def sharers(self, method: Method) -> int:
        """Return how many ranks solve whole systems by themselves, or 1 if they work together."""
        return self._layout.ranks.size if method != "petsc" and self._whole_fits else 1

    def destroy(self) -> None:
        """Free PETSc's objects now, and so on all ranks at once."""
        if "_petsc" in vars(self):
            vars(self).pop("_petsc").destroy()

    def release(self) -> None:
        """Free the factors and the work arrays. The analysis is kept."""
        for name in ("_direct", "_iterative", "_coercive", "_shared_iterative", "_petsc"):
            if name in vars(self):
                getattr(self, name).release()

    def _cheapest_without_symmetry(self, rtol: float, loads: int, lanes: bool = True) -> Method:
        """Count each iteration's steps on the reference, since no size tells how many it takes.

        Without ``lanes``, our own iteration is left out.
        """
        if self._layout.dimension < 3 or self.is_small:
            return "direct" if self.factor_fits else "petsc"
        step = iterative.step_work(self._pattern, self._layout)

        def work(costs: tuple[float, float], steps_per_digit: float) -> float:
            return step * (costs[0] + costs[1] * loads * iterative.digits(rtol) * steps_per_digit)

        def lu_wins(rival: float) -> bool:
            return self._may_cost_under(rival) and self._whole_direct.work(loads) < rival

        if lu_wins(work(_BICGSTAB_WORK, 1.0)):
            return "direct"
        ours = work(_BICGSTAB_WORK, self._coercive.steps_per_digit if lanes else np.inf)
        theirs = work(_PETSC_WORK, self._petsc_steps)
        if lu_wins(min(ours, theirs)):
            return "direct"
        return "iterative" if ours < theirs else "petsc"

    @cached_property
    def _petsc_steps(self) -> float:
        return self._petsc.steps_per_digit(self._reference)

    def _after_iterating(self, matrices: Matrices) -> Factor:
        if not self._pattern.definite:
            return self.factor(self._cheapest_without_symmetry(_TIGHT, 1, False), matrices, False)
        quick = factorises_quickly(self._layout) and not suits_multigrid(self._layout)
        ours = quick and not self._petsc.has_options and self.factor_fits
        return (self._direct if ours else self._petsc).factor(matrices)

    def _may_cost_under(self, work: float) -> bool:
        """Tell whether a factor fits. It is not analysed if it is sure to take more ``work``."""
        layout = self._layout
        return (
            layout.unknowns * _LEAST_WORK[layout.dimension] < work
            and self._whole_fits
            and (layout.dimension < 3 or _SECTION_WORK * self._section**3 < work)
            and self._whole_direct.fits
        )

    @cached_property
    def _whole_fits(self) -> bool:
        values = self._layout.ranks.sum(self._pattern.length)
        return bool(_ANALYSIS_BYTES * values <= workers.MEMORY_LIMIT)

    @cached_property
    def _section(self) -> float:
        """The mean size of a level of a breadth-first search from one end of a rank's part."""
        pattern, section = self._pattern, 0.0
        if len(pattern.columns):
            arrays = np.ones(len(pattern.columns)), pattern.columns, pattern.starts
            graph = sparse.csr_matrix(arrays, shape=(pattern.size,) * 2)
            search = sparse.csgraph.breadth_first_order
            end = search(graph, pattern.columns[0], directed=False)[0][-1]
            order, before = search(graph, end, directed=False)
            dof, levels = order[-1], 1
            while dof != end:
                dof, levels = before[dof], levels + 1
            section = np.count_nonzero(self._layout.free[order]) / levels
        return float(self._layout.ranks.max(section))

    @cached_property
    def _petsc(self) -> PETScSolver:
        return self._make_petsc()

    @cached_property
    def _sharing(self) -> Sharing:
        return Sharing(self._pattern, self._layout)

    @cached_property
    def _whole(self) -> tuple[Pattern, Layout, Matrices]:
        """What a solver of whole systems is made from."""
        for_each_rank = self._reference.take(np.zeros(self._layout.ranks.size, dtype=int))
        return self._sharing.pattern, self._sharing.layout, self._sharing.deal(for_each_rank)

    @cached_property
    def _whole_direct(self) -> DirectSolver:
        if self._layout.ranks.size == 1:
            return DirectSolver(self._pattern, self._layout, self._reference)
        return DirectSolver(*self._whole)

    @cached_property
    def _direct(self) -> Solver:
        ranks, whole = self._layout.ranks, self._whole_direct
        return whole if ranks.size == 1 else SharedSolver(self._sharing, whole, ranks)

    @cached_property
    def _iterative(self) -> Solver:
        return IterativeSolver(self._pattern, self._layout, self._reference)

    @cached_property
    def _coercive(self) -> CoerciveSolver:
        return CoerciveSolver(self._pattern, self._layout, self._reference)

    @cached_property
    def _shared_iterative(self) -> Solver:
        make = IterativeSolver if self._pattern.definite else CoerciveSolver
        return SharedSolver(self._sharing, make(*self._whole), self._layout.ranks)


def local_factor(factor: Factor) -> DirectFactor | None:
    """Return the factorisation that a factor tries first, if it is ours and all on this rank."""
    first = factor.first if isinstance(factor, _Backed) else factor
    return first if isinstance(first, DirectFactor) else None


@dataclass(frozen=True)
class _Backed:
    """A `Factor` that hands the matrices on which it fails to another."""

    first: Factor
    matrices: Matrices
    second: Callable[[Matrices], Factor]

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        outcome = self.first.solve(loads, solutions, rtol, norm, transpose)
        if len(left := np.flatnonzero(~(outcome.errors <= rtol))):
            sides, rest = loads if len(loads) == 1 else loads[left], solutions[left]
            factor = self.second(self.matrices.take(left))
            outcome.put(left, factor.solve(sides, rest, rtol, norm, transpose))
            solutions[left] = rest
        return outcome
