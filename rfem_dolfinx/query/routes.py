"""The two halves of a problem's online stage: its sketch, built on demand, and its full solves."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.forms.dirichlet import rigid_motions
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.offline.build import OfflineOptions, boundary_function, build
from rfem_dolfinx.offline.residual_probes import residual_bound
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.accurate import OutputSolver
from rfem_dolfinx.query.indicator import Indicator
from rfem_dolfinx.reduced.residual_bound import ResidualBound
from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver
from rfem_dolfinx.solvers.full_model import FullModel
from rfem_dolfinx.solvers.petsc import PETScSolver
from rfem_dolfinx.solvers.protocol import CoarseSpace, Outcome

# Conjugate gradients has done the work of an offline stage after so many solves without a basis.
_SOLVES_WORTH_A_BASIS = 32
# Below this share of a solution's norm, its variation about the offset is rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Solved:
    """The full solutions of a few fields.

    Attributes:
        rows: Shape ``(fields, loads, dofs)``.
        outcome: How they fared. If outputs were asked for, the errors are theirs.
        values: Those outputs, ``(fields, loads, m)``.
        sizes: What their errors are measured against.
        coarse: The coarse space that was used.
    """

    rows: np.ndarray
    outcome: Outcome
    values: np.ndarray | None
    sizes: np.ndarray | None
    coarse: CoarseSpace | None


class Routes:
    """The ways to an answer. Every member is collective.

    Attributes:
        model: The discretisation.
        plan: What the user has asked of the offline stage.
        full: The full model.
        built: The reduced solver, once it has been built or loaded.
    """

    def __init__(
        self, model: Discretisation, plan: OfflineOptions, built: ReducedSolver | None = None
    ) -> None:
        self.model, self.plan, self.built = model, plan, built
        self._petsc = cache(partial(_users_solver, model))
        self.full = FullModel(model.system, model.loads, model.outputs, self._petsc)
        self._unaided = 0

    @property
    def reduced(self) -> ReducedSolver:
        """The reduced solver. The first use runs the offline stage."""
        if self.built is None:
            with limited_blas(self.model.system.ranks):
                self.built = build(self.model, self.full, self.plan)
        return self.built

    @cached_property
    def indicator(self) -> Indicator:
        """The error indicator."""
        with limited_blas(self.model.system.ranks):
            return Indicator(self.model.system, self.reduced.subspace, self._level_is_free)

    @cached_property
    def bound(self) -> ResidualBound | None:
        """The residual bound, if the sketch is an exact sum."""
        with limited_blas(self.model.system.ranks):
            return residual_bound(self.model, self.full, self.plan.reference, self.reduced)

    @cached_property
    def has_sketch(self) -> bool:
        """Whether the problem can have a reduced solver at all."""
        return not boundary_function(self.model)

    def sketch(self, block: Block) -> ReducedSolution | None:
        """Return a block's reduced solutions, or None if one is out of floating point's range."""
        try:
            return self.reduced.solve(block)
        except ConvergenceError:
            return None

    def guess(self, block: Block, rtol: float) -> ReducedSolution | None:
        """Return the reduced solutions if conjugate gradients would gain by them."""
        full = self.full
        if full.solvers.prefers_direct(rtol, full.load_count) or not self.has_sketch:
            return None
        self._unaided += len(block) * full.load_count
        if self.built is None and self._unaided < _SOLVES_WORTH_A_BASIS:
            return None
        return self.sketch(block)

    def solve(
        self,
        block: Block,
        found: ReducedSolution | None,
        rtol: float,
        *,
        rows: np.ndarray | None = None,
        outputs: bool = False,
        of_variation: bool = False,
    ) -> Solved:
        """Solve a few fields in full, from their reduced solutions if those are given.

        Args:
            block: No more fields than the full model's ``chunk``.
            found: Their reduced solutions.
            rtol: The tolerance.
            rows: An array for the solutions.
            outputs: Whether the outputs are wanted, and are to meet the tolerance.
            of_variation: Whether the tolerance is relative to the solution less its offset, if
                that is the smaller. The outcome's errors are then relative to that too.
        """
        full, coarse, share = self.full, None, 1.0
        if found is None:
            rows = full.start(block, rows)
        else:
            rows = (
                np.empty((*found.coordinates.shape[:2], len(full.system.free)))
                if rows is None
                else rows
            )
            self.reduced.expand(found.coordinates, rows)
            coarse = self.reduced.coarse_space(found)
        with limited_blas(full.system.ranks, len(block)):
            if outputs:
                measured = self._outputs.solve(block, rows, rtol, coarse)
                return Solved(rows, measured.outcome, measured.values, measured.sizes, coarse)
            if not (of_variation and self._has_offset):
                return Solved(rows, full.solve(block, rows, rtol, coarse), None, None, coarse)
            share = self._shares(rows, rtol).min() if found is not None else share
            for _ in range(2):
                outcome = full.solve(block, rows, rtol * share, coarse)
                shares = self._shares(rows, rtol)
                np.divide(outcome.errors, shares, out=outcome.errors)
                if (outcome.errors <= rtol).all():
                    break
                share = shares.min() / 2
        return Solved(rows, outcome, None, None, coarse)

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """Return what solutions' errors are measured against: shape ``(fields, loads)``."""
        norms = self.full.norms(rows)
        if not self._has_offset:
            return norms
        varying = self.full.norms(rows - self.full.system.offset)
        return np.asarray(np.clip(varying, _ROUNDING * norms, norms))

    def destroy(self) -> None:
        """Free PETSc's objects now, and so on all ranks at once."""
        if self._petsc.cache_info().currsize and self._petsc() is not vars(self.model).get(
            "solver"
        ):
            self._petsc().destroy()
        if "solver" in vars(self.model):
            self.model.solver.destroy()

    def _shares(self, rows: np.ndarray, rtol: float) -> np.ndarray:
        """Return each field's least ratio of a size to a norm, as far as rounding allows."""
        with np.errstate(all="ignore"):
            shares = np.fmin(self.sizes(rows) / self.full.norms(rows), 1.0).min(axis=1)
        return np.asarray(np.maximum(shares, min(1.0, 1e-12 / rtol)))

    @property
    def _level_is_free(self) -> bool:
        """Whether the field is in one term alone, and loads or boundary values alone drive u."""
        system, outputs = self.full.system, self.full.outputs
        alone = len(system.admissible.weights.formulas) == 1 and system.fixed is None
        elsewhere = self.full.loads_change or (outputs is not None and outputs.weighted)
        if system.ranks.any(not alone or elsewhere or system.lifted is not None):
            return False
        loaded = system.ranks.any(self.full.loads is not None or system.load.any())
        return not (loaded and system.ranks.any(system.boundary.any()))

    @cached_property
    def _has_offset(self) -> bool:
        return self.full.system.ranks.any(self.full.system.offset.any())

    @cached_property
    def _outputs(self) -> OutputSolver:
        return OutputSolver(self.full)


def _users_solver(model: Discretisation) -> PETScSolver:
    """Return a PETSc solver with the user's options. The offline stage keeps one without them."""
    forms = model.forms
    if not forms.petsc_options and forms.petsc_options_prefix is None:
        return model.solver
    return PETScSolver(
        model.system,
        forms.space.mesh.comm,
        rigid_motions(forms.space),
        options=forms.petsc_options,
        prefix=forms.petsc_options_prefix,
    )
