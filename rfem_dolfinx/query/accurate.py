"""Full solutions whose outputs meet a tolerance too, each against its own size."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.solvers.full_model import FullModel
from rfem_dolfinx.solvers.protocol import CoarseSpace, Outcome
from rfem_dolfinx.solvers.residual import Residual

# An output's size is at least this share of the sum of its terms' magnitudes, if those cancel,
CANCELLATION_FLOOR = 1e-4
# and this share of the most that it could be for a solution of that norm, if it is zero.
ZERO_FLOOR = 1e-12
# A factorisation that is this accurate in norm has only rounding errors, which are local: they
# are in proportion to the solution near them, and not to its peak.
_LOCAL_ROUNDING = 1e-9
# Without a guess, how much more an output's relative error is taken to be than the solution's.
_USUAL_GAIN = 30.0
# The tightest tolerance that is worth asking of any solver.
_TIGHTEST = 1e-15
# Where norms cannot clear an output, so many corrections are solved for, each to this tolerance.
_CORRECTIONS, _CORRECTION_RTOL = 3, 1e-6


@dataclass(frozen=True)
class Measured:
    """Outputs of full solutions.

    Attributes:
        values: Shape ``(fields, loads, m)``.
        sizes: Their magnitudes, or their floors.
        outcome: Each field's worst error in an output, over that output's size.
    """

    values: np.ndarray
    sizes: np.ndarray
    outcome: Outcome


class OutputSolver:
    """Tightens the solver's tolerance until every output is within its own. Collective.

    An output l has an error of at most ``norm(l) * norm(error)``. That is cheap, and sharp enough
    unless the output is tiny beside the solution. Then the residual's correction is solved for.
    """

    def __init__(self, full: FullModel) -> None:
        assert full.outputs is not None
        self._full, self._outputs = full, full.outputs

    def solve(
        self, block: Block, rows: np.ndarray, rtol: float, coarse: CoarseSpace | None
    ) -> Measured:
        """Improve the rows in place. They are sketched solutions if there is a coarse space."""
        full, norms = self._full, self._dual_norms(block)
        if full.solvers.prefers_direct(rtol, full.load_count):
            aim = min(rtol / _USUAL_GAIN, _LOCAL_ROUNDING)
        elif coarse is None:
            aim = rtol / _USUAL_GAIN
        else:
            aim = rtol / 2 / np.median(self._assess(block, rows, norms)[2])
        outcome = full.solve(block, rows, max(aim, _TIGHTEST), coarse)
        found, gains = self._judged(block, rows, norms, outcome)
        left = np.flatnonzero(~(found.outcome.errors <= rtol) & np.isfinite(outcome.errors))
        if not len(left):
            return found
        part, mine, coarse = block.take(left), rows[left], coarse_rows(coarse, left)
        norms = norms if len(norms) == 1 else norms[left]
        outcome = full.solve(part, mine, max(rtol / 2 / gains[left].max(), _TIGHTEST), coarse)
        again = self._judged(part, mine, norms, outcome)[0]
        errors = again.outcome.errors
        for row in np.flatnonzero(~(errors <= rtol) & np.isfinite(outcome.errors)).tolist():
            only = slice(row, row + 1)
            one, local = part.take(only), coarse_rows(coarse, only)
            errors[row] = self._corrected(one, mine[only], again.sizes[row], rtol, local)
            again.values[only] = full.output(one, mine[only])
        rows[left], found.values[left], found.sizes[left] = mine, again.values, again.sizes
        found.outcome.errors[left], found.outcome.direct[left] = errors, outcome.direct
        found.outcome.reasons.update({int(left[at]): why for at, why in outcome.reasons.items()})
        return found

    def _judged(
        self, block: Block, rows: np.ndarray, norms: np.ndarray, outcome: Outcome
    ) -> tuple[Measured, np.ndarray]:
        """Return the outputs with their errors, and each field's gain for any error."""
        values, sizes, gains, local_gains = self._assess(block, rows, norms)
        local = outcome.direct & (outcome.errors <= _LOCAL_ROUNDING)
        with np.errstate(invalid="ignore"):
            errors = outcome.errors * np.where(local, local_gains, gains)
        errors[~np.isfinite(outcome.errors)] = np.inf
        return Measured(values, sizes, replace(outcome, errors=errors)), gains

    def _assess(self, block: Block, rows: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the outputs, their sizes, and each field's gains for any error and a local one."""
        full, outputs = self._full, self._outputs
        with np.errstate(all="ignore"):  # A field that has failed may hold anything.
            values, gross = full.output(block, rows), outputs.of_rows(rows, absolute=True)
            for form in outputs.weighted:
                vectors = np.abs(form.vectors(block.data, block.numbers, rows.shape[2]))
                gross[:, :, form.index] += np.einsum("fkn,fn->fk", np.abs(rows), vectors)
            gross = full.system.ranks.sum(gross)
            most = full.norms(rows)[:, :, None] * norms[:, None]
            floors = np.maximum(CANCELLATION_FLOOR * gross, ZERO_FLOOR * most)
            sizes = np.maximum(np.abs(values), np.maximum(floors, np.finfo(float).tiny))
            gains = [np.fmax((each / sizes).max(axis=(1, 2)), 1.0) for each in (most, gross)]
        return values, sizes, *gains

    def _corrected(
        self,
        block: Block,
        rows: np.ndarray,
        sizes: np.ndarray,
        rtol: float,
        coarse: CoarseSpace | None,
    ) -> float:
        """Correct one field's rows until that no longer moves an output, and return the move."""
        full, system, error = self._full, self._full.system, np.inf
        weights = system.admissible.weights(block.data)
        residual = Residual(system, [each[0] for each in weights[: len(system.terms.matrices)]])
        loads = full.right_sides(block, weights)[0].T
        for _ in range(_CORRECTIONS):
            left = np.ascontiguousarray(residual(loads, (rows[0] - system.offset).T)[0].T)
            change = np.zeros_like(rows)
            if (
                not full.respond(block, left[None], change, _CORRECTION_RTOL, coarse).errors[0]
                < 0.1
            ):
                break
            rows += change
            error = float((np.abs(full.output(block, change)[0]) / sizes).max())
            if error <= rtol:
                break
        return error

    def _dual_norms(self, block: Block) -> np.ndarray:
        """Bound each output on errors of norm 1: shape ``(fields, m)``, or ``(1, m)``."""
        if not self._outputs.weighted:
            return self._fixed_norms[None]
        system, norms = self._full.system, np.zeros((len(block), len(self._outputs)))
        system.admissible.check(block.data, block.numbers, system.ranks)
        with system.ranks.together():
            for form in self._outputs.weighted:
                vectors = form.vectors(block.data, block.numbers, len(system.free))
                norms[:, form.index] += np.sqrt(np.square(vectors) @ self._inverse_mass)
        return np.asarray(self._fixed_norms + system.ranks.sum(norms))

    @cached_property
    def _fixed_norms(self) -> np.ndarray:
        squares = self._outputs.matrix.power(2) @ self._inverse_mass
        return np.asarray(self._full.system.ranks.sum(np.sqrt(squares)))

    @cached_property
    def _inverse_mass(self) -> np.ndarray:
        """Zero on Dirichlet dofs, which have no error."""
        system = self._full.system
        mass = system.mass.copy()
        system.update_ghosts(mass)
        return np.asarray(np.divide(system.free, mass, out=np.zeros_like(mass), where=mass > 0))


def coarse_rows(coarse: CoarseSpace | None, rows: slice | np.ndarray) -> CoarseSpace | None:
    """Return the coarse space of some of a block's fields."""
    return coarse and CoarseSpace(coarse.basis, coarse.grams[rows], coarse.resolved[rows])
