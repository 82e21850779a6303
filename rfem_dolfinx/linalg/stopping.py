"""Bounds on the error that conjugate gradients has left.

The steps are a Gauss rule for its energy. With one more node, fixed at or below the lowest
eigenvalue of the preconditioned matrix, they are a Gauss-Radau rule, which lies above it. The
recurrence is that of Meurant and Tichý, Numer. Algorithms 62 (2013).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from rfem_dolfinx.linalg.protocol import Norm

# Ritz values come down to the lowest eigenvalue from above, and the bound vanishes as the node
# nears one. So the node is kept this many times below them all.
_BELOW_RITZ = 2.0
# It is lowered by this factor at a time, and no further than rounding allows.
_LOWERING, _LEAST_NODE = 0.7, 1e-16
# A lane's rate is not judged before this share of its budget, since it may rest at first.
_TRIAL = 0.25


@dataclass(frozen=True)
class Aim:
    """What to iterate for: a relative error in a norm, within a budget of steps."""

    rtol: float
    norm: Norm
    budget: int


@dataclass(frozen=True)
class Spectrum:
    """Estimates for each of some matrices A, with their preconditioners M.

    Attributes:
        lowest: The lowest eigenvalue of A against M, from below. NaN if there is no estimate.
        compliance: That, times the greatest eigenvalue of the mass matrix against A. It is one
            against M, and so holds still if ``lowest`` has to be lowered.
        condition: The same for the diagonal of A.
    """

    lowest: np.ndarray
    compliance: np.ndarray
    condition: np.ndarray


class GaussRadau:
    """Follows the lanes of one run.

    Attributes:
        node: Each lane's fixed node. It falls if the steps show a lower eigenvalue.
    """

    def __init__(self, node: np.ndarray) -> None:
        self.node = node.copy()
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []
        self._excess = np.zeros((2, len(node)))

    def bound(self, beta: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return the bound on the squared energy norm, after a step at least.

        Args:
            beta: The ratio of rho to the one before.
            rho: The residual's squared norm in the preconditioner.
        """
        excess = self._excess[0]
        return np.asarray(np.where(excess > 0, np.abs(rho) / (self.node + beta / excess), np.inf))

    def step(self, alpha: np.ndarray, beta: np.ndarray) -> None:
        """Take note of a step of length alpha, which is zero in a lane that stands still."""
        self._steps.append((alpha, beta))
        refuted = self._advance(alpha, beta, first=len(self._steps) == 1)
        while (refuted := refuted & (alpha > 0) & (self.node > _LEAST_NODE)).any():
            self.node[refuted] *= _LOWERING
            each = [self._advance(*step, first=not k) for k, step in enumerate(self._steps)]
            refuted = np.any(each, axis=0)

    def lowest_ritz_value(self) -> float:
        """Return that of the first lane, or 1 if it had nothing to solve."""
        if not self._steps[0][0][0]:
            return 1.0
        alpha, beta = np.array([step for step in self._steps if step[0][0] > 0])[:, :, 0].T
        diagonal = 1 / alpha + beta / np.append(1.0, alpha[:-1])
        beside = np.sqrt(beta[1:]) / alpha[:-1]
        return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0])

    def _advance(self, alpha: np.ndarray, beta: np.ndarray, first: bool) -> np.ndarray:
        """Find how much longer the Radau rule's step is, at the node and at its multiple.

        Returns:
            Where the latter is not longer, so that a Ritz value lies below that multiple.
        """
        nodes = self.node * np.array([[1.0], [_BELOW_RITZ]])
        self._excess = 1 / (nodes if first else nodes + beta / self._excess) - alpha
        return np.asarray(self._excess[1] <= 0)


class Step(NamedTuple):
    """What a step of conjugate gradients leaves, for each lane.

    Attributes:
        alpha: Its length, which is zero in a lane that is down to rounding.
        beta: The share of the last direction in this one.
        rho: The squared norm of the residual before it, in the preconditioner.
        diagonal: The squared norm of the preconditioned residual, in the matrix's diagonal.
        total: The solution's squared L2 norm, or the guess's force times the correction.
        after: The same as rho, after it.
    """

    alpha: np.ndarray
    beta: np.ndarray
    rho: np.ndarray
    diagonal: np.ndarray
    total: np.ndarray
    after: np.ndarray


class Monitor:
    """Bounds the relative errors of one run, rounding included, and says when to stop.

    Attributes:
        errors: Each lane's bound, or NaN if it has broken down.
        spent: Whether it has been given up for want of steps.
    """

    def __init__(
        self, rule: GaussRadau, spectrum: Spectrum, aim: Aim, rounding: float, guess: np.ndarray
    ) -> None:
        """``guess`` has the three totals of the kernel ``residual``."""
        self._rule, self._spectrum, self._aim, self._rounding = rule, spectrum, aim, rounding
        energy, gross, level = guess
        self._energy = energy - rounding * (np.abs(energy) + np.sqrt(gross * level))
        self._travelled, self._level = np.sqrt(gross), np.sqrt(level)
        self._direction, self._first, self._count = np.zeros(len(energy)), np.zeros(len(energy)), 0
        self.errors, self.spent = np.full(len(energy), np.inf), np.zeros(len(energy), dtype=bool)

    def stops(self, step: Step, wanted: np.ndarray) -> bool:
        """Take note of a step. Tell whether each wanted lane has met the aim, or never will."""
        rule, aim, moving = self._rule, self._aim, step.alpha > 0
        self._first = self._first if self._count else step.rho
        self._count += 1
        rule.step(step.alpha, step.beta)
        gap = np.sqrt(rule.bound(np.where(moving, step.after / step.rho, 0.0), step.after))
        noise, size = self._noise(step), self._size(step)
        error = gap + noise
        error = np.where(error == 0, 0.0, error / np.fmax(size - error, 0.0))
        self.errors = np.where(np.isfinite(step.total + step.after), error, np.nan)
        waiting = wanted & moving & (error > aim.rtol) & (gap > noise)
        if self._count >= _TRIAL * aim.budget:
            # A lane is given up if twice its rate so far would not do.
            hoped = gap * (step.after / self._first) ** (aim.budget / self._count - 1)
            self.spent |= waiting & (~(hoped <= aim.rtol * size) | (self._count >= aim.budget))
        return not (waiting & ~self.spent).any()

    def _noise(self, step: Step) -> np.ndarray:
        """Bound the energy norm of what rounding has done, which no residual shows.

        A rounded entry exerts a force in proportion to what it multiplies: the guess's differences,
        and the whole of each step. The guess itself is rounded too.
        """
        self._direction = np.sqrt(np.abs(step.diagonal)) + step.beta * self._direction
        self._travelled = self._travelled + step.alpha * self._direction
        reach = np.sqrt(self._spectrum.condition / self._rule.node)
        return np.asarray(self._rounding * (reach * self._travelled + self._level))

    def _size(self, step: Step) -> np.ndarray:
        """Return the least energy norm of an error that is as large as the solution."""
        if self._aim.norm == "L2":
            return np.asarray(np.sqrt(step.total * self._rule.node / self._spectrum.compliance))
        self._energy = self._energy + step.alpha * step.rho
        return np.asarray(np.sqrt(self._energy + 2 * step.total))
