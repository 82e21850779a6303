"""Newton's method for many fields, one to a lane, each with its own damping.

Only corrections are measured, never residuals, so the scales of the equations do not matter. After
the step ``d = -inv(J) F(u)``, the same factor gives the *next* one, ``e = -inv(J) F(u + t d)``. The
damping t is cut until the *contraction* ``|e| / |d|`` is below 1: the natural monotonicity test of
Deuflhard, "Newton Methods for Nonlinear Problems". Dirichlet values that are not yet met are part
of each correction, so the first step spreads them through the domain.

The error left after a full step is at most ``4 |e| / (1 - contraction)``. Corrections that go on
shrinking at that rate add up to a quarter of this. And if d is a true Newton step, Kantorovich's h
is estimated by twice the contraction, and his radius is then at most ``4 |e|``, which it reaches at
a double root.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfem_dolfinx.full.factors import Inverse
from rfem_dolfinx.full.sizes import Sizes
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.protocol import Outcome

_KANTOROVICH = 4.0
# A correction's own relative error. It adds as much to the contraction.
_LINEAR_RTOL = 1e-3
# The most steps that an old factor may take to finish, since their residuals cost too.
_MOST_REUSE = 10
# Below this contraction, one further step with the same factor should halve the error at least. It
# raises the order from two to three, as in Shamanskii's method, for less than a new factor costs.
_QUICK = 0.25
# Each cut leaves between these shares of the damping, and below the last the search gives up.
_DEEPEST_CUT, _LEAST_CUT, _LEAST_DAMPING = 0.1, 0.5, 1e-8
# Corrections that answer rounding errors differ by at least this share. Those of a matrix that is
# far too stiff are small too, but all alike.
_NOISE = 0.1
# A vector below this share of another is lost in some hundreds of that one's roundings.
_ROUNDING = 1e-13
# Whether equations are linear over so many times a step that is one rounding error: not within it,
# then halfway to the size of what was rounded, and not beyond that.
_SIGNS_OF_ROUNDING = (1e-6, False), (1e8, True), (1e20, False)


@dataclass(frozen=True)
class Equations:
    """Some fields' equations. Each function takes the indices of some, and their states as rows.

    Attributes:
        layout: That of the states.
        sizes: What errors are measured against.
        loads: Returns minus the residuals, unassembled. They need not be finite.
        inverse: Returns the Jacobians with their factors.
        solves_per_factor: How many solves cost as much as a new factor.
    """

    layout: Layout
    sizes: Sizes
    loads: Callable[[np.ndarray, np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray, np.ndarray], Inverse]
    solves_per_factor: float


class _Line(NamedTuple):
    """Some fields' indices, factors and states, and their steps and the norms of those."""

    lanes: np.ndarray
    inverse: Inverse
    states: np.ndarray
    steps: np.ndarray
    lengths: np.ndarray


class _Trial(NamedTuple):
    """Points on some lines, with their loads and next corrections.

    ``left`` holds those corrections' norms, and ``norms`` and ``sizes`` measure the points.
    """

    states: np.ndarray
    loads: np.ndarray
    nexts: np.ndarray
    left: np.ndarray
    norms: np.ndarray
    sizes: np.ndarray


class Newton:
    """One run, from first guesses ``(fields, 1, dofs)`` that it overwrites. All is collective."""

    def __init__(self, equations: Equations, states: np.ndarray, tolerance: Tolerance) -> None:
        self._equations, self._layout, self._tolerance = equations, equations.layout, tolerance
        self._states, count = states, len(states)
        # A new factor costs one solve more, for Newton's step itself.
        self._reuse = round(min(equations.solves_per_factor + 1, _MOST_REUSE))
        self._loads = equations.loads(np.arange(count), states)
        self._zeros = _ROUNDING * self._layout.norms(states)[:, 0]
        self._outcome = Outcome(np.full(count, np.inf), np.zeros(count, dtype=bool), {})
        self._factors, self._moves = np.zeros(count, dtype=int), np.full(count, np.nan)
        self._distances = np.full(count, np.inf)

    @property
    def is_defined(self) -> np.ndarray:
        """Whether each field's residual is finite."""
        return self._are_finite(self._loads)

    def run(self, width: int, most: int) -> Outcome:
        """Iterate on ``width`` fields at a time, each for at ``most`` so many factorisations.

        Each round takes those that are furthest from their solutions. They then need about equally
        many trials, so few lanes are idle. No field's answer depends on the others'.
        """
        outcome, waiting = self._outcome, np.arange(len(self._states))
        while len(waiting):
            lanes = waiting[np.argsort(-self._distances[waiting], kind="stable")[:width]]
            self._iterate(lanes)
            self._factors[lanes] += 1
            lanes = lanes[outcome.errors[lanes] == np.inf]
            self._fail(lanes[self._factors[lanes] >= most], "did not converge")
            waiting = np.setdiff1d(np.flatnonzero(outcome.errors == np.inf), [*outcome.reasons])
        return outcome

    def _iterate(self, lanes: np.ndarray) -> None:
        """Factorise, search along Newton's step, and take further steps as long as they pay."""
        aim, states = self._tolerance.aim, self._states[lanes]
        inverse, active = self._equations.inverse(lanes, states), np.ones(len(lanes), dtype=bool)
        steps, lengths, outcome = self._correct(inverse, states, self._loads[lanes], active)
        self._outcome.direct[lanes], active = outcome.direct, lengths < np.inf
        self._fail(lanes[~active], "met a Jacobian that is singular or not finite")
        line = _Line(lanes, inverse, states, steps, lengths)
        damping, is_newtons = np.ones(len(lanes)), active.copy()
        while active.any():
            trial, full = self._try(line, damping, active), active & (damping == 1)
            left, sizes = trial.left, trial.sizes
            self._moves[lanes[active & is_newtons]] = (lengths / sizes)[active & is_newtons]
            rates = np.where(left == 0, 0.0, left / lengths)
            errors = np.where(left == 0, 0.0, _KANTOROVICH * left / (1 - rates) / sizes)
            errors[trial.norms + left <= self._zeros[lanes]] = 0.0  # Zero has no relative error.
            gains = active & (rates < 1)
            if (cut := active & is_newtons & ~gains).any():
                cut &= ~self._end_at_rounding(line, trial, cut & full)
                cut = self._shorten(line, trial, damping, cut)

            # After a long step the factor is no longer the Jacobian's, and the rate says little.
            is_near = (lengths <= np.sqrt(aim) * sizes) | (errors == 0)
            done = gains & full & is_near & (errors <= aim)
            self._states[lanes[done]] = trial.states[done] + trial.nexts[done]
            self._outcome.errors[lanes[done]] = errors[done]
            gains &= ~done
            self._states[lanes[gains]] = trial.states[gains]
            self._loads[lanes[gains]] = trial.loads[gains]
            self._distances[lanes[gains]] = (left / sizes)[gains]

            # Further steps with this factor contract half as well as Newton's own did.
            reach = (rates * (1 + is_newtons)) ** self._reuse
            pays = ((errors * reach <= aim) & (reach < 1)) | (is_newtons & (rates < _QUICK))
            again = gains & full & pays
            states[again], steps[again] = trial.states[again], trial.nexts[again]
            lengths[again], active, is_newtons = left[again], again | cut, cut

    def _try(self, line: _Line, damping: np.ndarray, wanted: np.ndarray) -> _Trial:
        """Go some way along the lines, and find the next corrections there."""
        states = (wanted * damping)[:, None, None] * line.steps
        states += line.states
        if wanted.all():
            loads = self._equations.loads(line.lanes, states)
        else:
            loads = np.zeros_like(states)
            loads[wanted] = self._equations.loads(line.lanes[wanted], states[wanted])
        nexts, left, _ = self._correct(
            line.inverse, states, loads, wanted & self._are_finite(loads)
        )
        norms, measure = self._layout.norms(states), self._equations.sizes.of_solutions
        sizes = measure(line.inverse.systems, states, "L2", self._tolerance.aim, norms)
        return _Trial(states, loads, nexts, left, norms[:, 0], sizes[:, 0])

    def _bends(self, line: _Line, trial: _Trial, damping: np.ndarray) -> np.ndarray:
        """Return how far the next corrections are from a linear problem's, over the way gone."""
        gaps = self._layout.norms(trial.nexts - (1 - damping)[:, None, None] * line.steps)[:, 0]
        return np.where(trial.left < np.inf, gaps / (damping * line.lengths), np.inf)

    def _shorten(
        self, line: _Line, trial: _Trial, damping: np.ndarray, cut: np.ndarray
    ) -> np.ndarray:
        """Cut some lanes' damping in place, and return those that may try again."""
        # This share is the best if the gap is quadratic in the damping.
        best = 1 / (2 * self._bends(line, trial, damping))
        best = np.where(trial.left < np.inf, np.nan_to_num(best), _LEAST_CUT)
        damping[cut] *= np.clip(best, _DEEPEST_CUT, _LEAST_CUT)[cut]
        lost = cut & (damping < _LEAST_DAMPING)
        self._fail(line.lanes[lost], "found no damping that brings it nearer to a solution")
        return np.asarray(cut & ~lost)

    def _end_at_rounding(self, line: _Line, trial: _Trial, suspects: np.ndarray) -> np.ndarray:
        """Finish and return those lanes whose full steps gain nothing because of rounding."""
        lengths, errors = line.lengths, _KANTOROVICH * trial.left / trial.sizes
        is_noise = self._layout.norms(trial.nexts - line.steps)[:, 0] >= _NOISE * lengths
        is_noise |= lengths <= _ROUNDING * trial.norms
        ended = suspects & is_noise & (errors <= self._tolerance.limit)
        # The state may itself be noise, as in rubber without a load.
        at_rest = suspects & ~ended & (trial.left < np.inf) & (_NOISE * trial.norms <= lengths)
        for reach, is_linear in _SIGNS_OF_ROUNDING:
            if at_rest.any():
                far = np.full(len(lengths), reach)
                bends = self._bends(line, self._try(line, far, at_rest), far)
                at_rest &= (bends <= _NOISE**2) == is_linear
        errors[at_rest], ended = 0.0, ended | at_rest
        self._outcome.errors[line.lanes[ended]] = errors[ended]
        return np.asarray(ended)

    def _correct(
        self, inverse: Inverse, states: np.ndarray, loads: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Outcome]:
        """Return the corrections, and their lengths, which are infinite where there is none."""
        steps = states.copy()
        inverse.systems.start(steps, True)
        steps -= states
        steps[~wanted], loads[~wanted] = 0.0, 0.0
        outcome = inverse.solve(inverse.solvable(loads), steps, _LINEAR_RTOL, "L2")
        lengths = self._layout.norms(steps)[:, 0]
        found = wanted & (outcome.errors < _LEAST_CUT) & (lengths < np.inf)
        steps[~found] = 0.0
        return steps, np.where(found, lengths, np.inf), outcome

    def _are_finite(self, loads: np.ndarray) -> np.ndarray:
        faults = ~np.isfinite(loads).all(axis=(1, 2))
        return np.asarray(self._layout.ranks.sum(1 * faults) == 0)

    def _fail(self, lanes: np.ndarray, why: str) -> None:
        if not len(lanes):
            return
        layout = self._layout
        residuals = layout.assembled(np.array(self._loads[lanes, 0].T, order="C"))
        norms = np.sqrt(layout.ranks.sum(np.square(residuals).sum(axis=0)))
        for lane, norm in zip(lanes.tolist(), norms):
            move = self._moves[lane]
            self._outcome.reasons.setdefault(
                lane,
                f"Newton's method {why}. After {self._factors[lane]} steps its last residual has "
                f"the norm {norm:.3e}"
                + f", and its last correction {move:.1e} of the state's" * bool(move < np.inf)
                + ". There may be no solution near the first guess: try another, or load steps",
            )
