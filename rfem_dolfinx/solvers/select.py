"""The choice between a factorisation, conjugate gradients and PETSc, by counted work."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.linalg import workers
from rfem_dolfinx.solvers import direct
from rfem_dolfinx.solvers.iterative import IterativeSolver
from rfem_dolfinx.solvers.petsc import PETScSolver
from rfem_dolfinx.solvers.protocol import Outcome, Systems
from rfem_dolfinx.solvers.sharing import FieldSharing

# A problem is small if its factorisation takes fewer multiply-adds than this.
SMALL_WORK = 5e6
# The least work for each unknown, by dimension: that of a chain, a strip and a rod.
_LEAST_WORK = {1: 1.0, 2: 25.0, 3: 100.0}
# A solid whose cross-sections hold s unknowns takes 3 to 8 s^3 multiply-adds to factorise.
_SECTION_WORK = 2.0
# The analysis holds about this many bytes for each entry of each cell matrix, at its peak.
_ANALYSIS_BYTES = 40
# A step of conjugate gradients waits on memory. It takes as long as this many of a factorisation's
# multiply-adds for each entry below the diagonal, and for each unknown.
_STEP_ENTRY_WORK = 25
_STEP_UNKNOWN_WORK = 80
# The steps for each digit: a constant, and a share of the unknowns along one side.
_STEPS_PER_DIGIT = 2.0
_STEPS_PER_SIDE = 0.12
# The sweeps smooth a vector problem less well, and it takes so many times more steps.
_VECTOR_STEPS = 3.0


class FullSolvers:
    """Solves full systems by the cheapest route that works. Every member is collective."""

    def __init__(self, system: FullSystem, petsc: Callable[[], PETScSolver]) -> None:
        """Do no work yet. ``petsc`` returns the problem's PETSc solver, whenever it is needed."""
        self._system, self._petsc = system, petsc
        self._lock = threading.RLock()

    @cached_property
    def is_small(self) -> bool:
        """Whether a factorisation takes fewer than `SMALL_WORK` multiply-adds."""
        with self._lock:
            return self._may_cost_under(SMALL_WORK) and self._direct.factor_work < SMALL_WORK

    def prefers_direct(self, rtol: float, loads: int = 1) -> bool:
        """Tell whether `solve` would begin with a factorisation, which needs no basis or guess."""
        with self._lock:
            # In the plane a factorisation wins, or loses by too little to risk a hard field.
            rival = self._iterative_work(rtol, loads) if self._system.dimension == 3 else np.inf
            return self.is_small or (
                self._may_cost_under(rival) and self._direct.work(loads) < rival
            )

    def work(self, rtol: float, loads: int = 1) -> float:
        """Return the multiply-adds that `solve` is expected to take for a field."""
        if self.prefers_direct(rtol, loads):
            return self._direct.work(loads)
        return self._iterative_work(rtol, loads)

    def solve(self, systems: Systems, rtol: float) -> Outcome:
        """Bring the solutions within ``rtol``, or as near as can be, in place.

        A field that fails raises nothing, and does not spoil the others.
        """
        count, loads, _ = systems.solutions.shape
        if not count or not loads:
            return Outcome(np.zeros(count), np.zeros(count, dtype=bool), {})
        with self._lock:
            if self.prefers_direct(rtol, loads):
                return self._direct.solve(systems, rtol)
            outcome = self._iterative.solve(systems, rtol)
            left = np.flatnonzero(~(outcome.errors <= rtol))
            if not len(left):
                return outcome
            rest = _part(systems, left)
            second = self._fall_back(rest, rtol)
            systems.solutions[left] = rest.solutions
            outcome.errors[left], outcome.direct[left] = second.errors, second.direct
            reasons = {int(left[row]): reason for row, reason in second.reasons.items()}
            return replace(outcome, reasons=reasons)

    def release(self) -> None:
        """Free the factors and the work arrays. The analysis is kept."""
        with self._lock:
            for route in ("_direct", "_iterative", "_sharing"):
                if route in vars(self):
                    getattr(self, route).release()

    def _fall_back(self, systems: Systems, rtol: float) -> Outcome:
        """Solve what conjugate gradients has left."""
        petsc = self._petsc()
        if not petsc.has_options and petsc.factorises:
            contrast = self._system.contrasts(systems.weights)[0].max()
            if not petsc.suits_multigrid(contrast) and self._may_cost_under(np.inf):
                return self._direct.solve(systems, rtol)
        return petsc.solve_systems(systems, rtol)

    def _may_cost_under(self, work: float) -> bool:
        """Tell whether a factor fits. It is not analysed if it is sure to take more ``work``."""
        system = self._system
        return (
            system.unknowns * _LEAST_WORK[system.dimension] < work
            and self._analysis_fits
            and (system.dimension < 3 or _SECTION_WORK * self._section**3 < work)
            and self._direct.fits
        )

    def _iterative_work(self, rtol: float, loads: int) -> float:
        system = self._system
        side = (system.unknowns / system.block) ** (1 / system.dimension)
        digits = 1 - np.log10(np.clip(rtol, 1e-16, 1.0))
        steps = digits * (_STEPS_PER_DIGIT + _STEPS_PER_SIDE * side)
        step = _STEP_ENTRY_WORK * self._entries + _STEP_UNKNOWN_WORK * system.unknowns
        return float(loads * steps * step * (_VECTOR_STEPS if system.block > 1 else 1.0))

    @cached_property
    def _entries(self) -> int:
        return int(self._system.ranks.sum(len(self._system.stencil.columns)))

    @cached_property
    def _analysis_fits(self) -> bool:
        system = self._system
        entries = sum(matrices.size for matrices in system.terms.matrices)
        entries += 0 if system.fixed is None else system.fixed.size
        return bool(_ANALYSIS_BYTES * system.ranks.sum(entries) <= workers.MEMORY_LIMIT)

    @cached_property
    def _section(self) -> float:
        """The mean size of a level of a breadth-first search from one end of a rank's part."""
        system = self._system
        stencil, size, section = system.stencil, len(system.free), 0.0
        if len(stencil.columns):
            arrays = np.ones(len(stencil.columns)), stencil.columns.view(np.int32), stencil.starts
            graph = sparse.csr_matrix(arrays, shape=(size, size))
            end = csgraph.breadth_first_order(graph, stencil.columns[0], directed=False)[0][-1]
            order, before = csgraph.breadth_first_order(graph, end, directed=False)
            dof, levels = order[-1], 1
            while dof != end:
                dof, levels = before[dof], levels + 1
            section = np.count_nonzero(system.free[order]) / levels
        return float(system.ranks.max(section))

    @cached_property
    def _direct(self) -> direct.DirectSolver:
        return direct.DirectSolver(self._system, self._sharing)

    @cached_property
    def _iterative(self) -> IterativeSolver:
        return IterativeSolver(
            self._system, (lambda: self._sharing) if self._analysis_fits else None
        )

    @cached_property
    def _sharing(self) -> FieldSharing:
        return FieldSharing(self._system)


def _part(systems: Systems, fields: np.ndarray) -> Systems:
    """Copy some fields' systems, without the coarse space."""
    loads = systems.loads if len(systems.loads) == 1 else systems.loads[fields]
    weights = [block[fields] for block in systems.weights]
    return Systems(weights, loads, systems.solutions[fields], systems.offset)
