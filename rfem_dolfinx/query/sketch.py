"""The sketch of a full model, with all that tells how good its answers are."""

from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.signs import keeps_its_sign, reads_function_parameter
from rfem_dolfinx.errors import ConvergenceError, UnsupportedFormError
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.full.model import FullModel, Guess
from rfem_dolfinx.offline.affine_terms import only_constants_change
from rfem_dolfinx.offline.build import OfflineOptions, build, obstacle
from rfem_dolfinx.offline.residual_probes import residual_bound
from rfem_dolfinx.options import RegionSketch
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.reduced.indicator import Indicated, Indicator
from rfem_dolfinx.reduced.residual_bound import ResidualBound
from rfem_dolfinx.reduced.sketches.region_means import LOWEST
from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver

# If a sampled weight is so far below its field's level, in logarithm, another may be negative.
_NEAR_ZERO = 0.7
_NO_SKETCH = (
    "this problem has full solves only, and no sketch to name, estimate, save or export, since "
)
_NOT_COERCIVE = "the symmetric part of a is not positive definite at the reference field"


class SketchModel:
    """Wraps a full model that has weights. Every member is collective.

    Attributes:
        plan: What the user has asked of the offline stage.
        built: The reduced solver, once it has been built or loaded.
        obstacle: Why the problem can have no sketch, or an empty string.
    """

    def __init__(
        self,
        discretisation: FullProblem,
        full: FullModel,
        plan: OfflineOptions,
        built: ReducedSolver | None = None,
    ) -> None:
        self._problem = discretisation.sketched or discretisation
        self._full, self.plan, self.built = full, plan, built
        refusal = self._problem.refusal
        self.obstacle = _NO_SKETCH + refusal if refusal else obstacle(self.model)

    @property
    def model(self) -> Discretisation:
        """The problem, if it has weights. Else this says why it has none."""
        if not isinstance(self._problem, Discretisation):
            raise UnsupportedFormError(self.obstacle)
        return self._problem

    @property
    def weighted(self) -> Discretisation:
        """The same, if it is symmetric too, as files and the paper's analysis take it to be."""
        if self.model.operator.transport is not None:
            raise UnsupportedFormError(
                "a is not symmetric, so its sketch cannot be saved, exported as a model, or "
                "analysed by the paper's methods. estimate_error works"
            )
        return self.model

    def build(self) -> ReducedSolver:
        """Run the offline stage, unless it has run, and return the reduced solver."""
        if self.obstacle:
            raise UnsupportedFormError(self.obstacle)
        if self.built is None:
            if not self._full.solvers.is_coercive:
                raise UnsupportedFormError(f"{_NO_SKETCH}{_NOT_COERCIVE}")
            model = self.weighted if self.plan.is_papers else self.model
            with limited_blas(self._full.layout.ranks):
                self.built = build(model, self._full, self.plan)
        return self.built

    @cached_property
    def indicator(self) -> Indicator:
        """The error indicator."""
        with limited_blas(self._full.layout.ranks):
            return Indicator.of(self.model.system, self.build(), self._scales_freely)

    @cached_property
    def bound(self) -> ResidualBound | None:
        """The residual bound, if the sketch is an exact sum."""
        with limited_blas(self._full.layout.ranks):
            return residual_bound(self.model, self._full, self.plan.reference, self.build())

    @property
    def is_asked_for(self) -> bool:
        """Whether the user has named a basis or a sketch, or has given training fields."""
        return self.plan.named or self.plan.trained

    @cached_property
    def is_exact_sum(self) -> bool:
        """Whether the reduced matrix is an exact sum over Constants, so that it has a `bound`."""
        plan = self.plan
        usual = plan.sketch == RegionSketch() and not plan.is_papers
        return usual and not self.model.operator.transport and only_constants_change(self.model)

    @cached_property
    def misses_the_loads(self) -> bool:
        """Whether a load holds a Function that is a parameter. No basis spans its responses."""
        system, loads = self.model.system, self.model.loads
        weights, count = system.admissible.weights, system.admissible.operator_terms
        others = [form.weights for form in (loads.weighted if loads else ())]
        mine = reads_function_parameter(weights.formulas[count:], weights.leaves) or any(
            reads_function_parameter(each.formulas, each.leaves) for each in others
        )
        return system.ranks.any(mine)

    def try_solve(self, block: Block) -> ReducedSolution | None:
        """Return a block's reduced solutions, or None if one is out of the sketch's range."""
        reduced = self.build()
        try:
            return reduced.solve(block)
        except ConvergenceError:
            return None
        except ValueError:
            if reduced.transport is None:
                raise
            return None  # Without symmetry the full model takes more fields, and is their judge.

    def write(
        self, block: Block, found: ReducedSolution, answers: np.ndarray, outputs: bool
    ) -> None:
        """Write the solutions, or their ``outputs``."""
        if block.xi is not None and not self._prior_is_safe:
            system = self.model.system
            lowest = found.sketched.features[:, : system.admissible.operator_terms, LOWEST]
            if len(rows := np.flatnonzero(~(lowest.max(axis=1) < _NEAR_ZERO))):
                system.admissible.check(block.take(rows).data, block.numbers[rows], system.ranks)
        if outputs:
            answers[:] = self.build().output(block, found.coordinates)
        else:
            self.build().expand(found.coordinates, answers)

    def guess(self, found: ReducedSolution | None) -> Guess | None:
        """Return reduced solutions as the first guesses of full solves."""
        if found is None:
            return None
        return lambda part, rows: self.build().expand(found.coordinates[part], rows)

    def certifies(
        self,
        block: Block,
        found: ReducedSolution,
        indicated: Indicated,
        values: np.ndarray | None,
        limit: float,
    ) -> np.ndarray:
        """Tell which solutions, or ``values`` of outputs, the `bound` proves within a limit."""
        assert self.bound is not None
        if values is not None:
            errors = self.bound.of_outputs(block, self.build(), found)
            return np.asarray((errors * (1 + limit) <= limit * np.abs(values)).all(axis=(1, 2)))
        errors = self.bound.of_solutions(block, found)
        return np.asarray((errors * (1 + limit) <= limit * indicated.sizes).all(axis=1))

    @property
    def _scales_freely(self) -> bool:
        """Whether the field is in one term alone, and loads or boundary values alone drive u."""
        model = self.model
        system, outputs = model.system, model.outputs
        alone = len(system.admissible.weights.formulas) == 1 and system.fixed is None
        alone = alone and model.operator.transport is None
        elsewhere = model.assembler.loads_change or (outputs is not None and outputs.weighted)
        if system.ranks.any(not alone or elsewhere or system.lifted is not None):
            return False
        loaded = system.ranks.any(model.loads is not None or system.load.any())
        return not (loaded and system.ranks.any((system.boundary != system.offset).any()))

    @cached_property
    def _prior_is_safe(self) -> bool:
        """Whether every xi is sure to give positive weights, also in cells that are not read."""
        system, expansion = self.model.system, self.model.variables.expansion
        assert expansion is not None
        weights = system.admissible.weights
        formulas = weights.formulas[: system.admissible.operator_terms]
        safe = all(keeps_its_sign(each, weights.leaves, expansion.log) for each in formulas)
        return not system.ranks.any(system.admissible.signed or not safe)
