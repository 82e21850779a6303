"""What rounding leaves of the error of a factorisation, and when to stop refining it.

The *contraction* is the share of an error that one solve leaves. `cholesky` says how it is found.
"""

import math

import numpy as np

from rfem_dolfinx.kernels.simd import bare_kernel

_ROUNDING = float(np.finfo(np.float64).epsneg)
# The roundings that add up in an entry of L L', in units of one.
_GROWTH = 4.0
# Above this the bound on the contraction is too crude to go by, and the contraction is measured.
DOUBTFUL = 0.1
# Above this, refinement is not sure to converge, and its steps say nothing of the error.
_HOPELESS = 0.6
# Enough for that contraction to gain twelve digits.
_MOST_STEPS = 60
# A step that is mostly the residual's own rounding shows only a part of it.
_STEP_MARGIN = 3.0
# Float32 ends at 1e-38. Above this, a residual that matters at any tolerance is in its range.
_LEAST_SINGLE = 1e-22


def underflows(least_diagonal: np.ndarray, varied: np.ndarray) -> np.ndarray:
    """Tell where a matrix, a solution of squared norm ``varied``, or its load escapes float32."""
    norm = np.sqrt(varied)
    least = np.minimum(np.minimum(least_diagonal, norm), least_diagonal * norm)
    return np.asarray(~(least > _LEAST_SINGLE))


def contraction_bound(peak: np.ndarray, rounding: float) -> np.ndarray:
    """Bound the contraction by the peak of the probe's solution."""
    return (_GROWTH * rounding) * np.maximum(peak, 1.0)


def contraction_seen(step: np.ndarray, solution: np.ndarray) -> np.ndarray:
    """Measure the contraction by one step of refinement on the probe's solution.

    It is taken dof by dof, wherever the solution is large enough for rounding to matter, so that
    one island cannot hide another.
    """
    matters = DOUBTFUL / (_GROWTH * _ROUNDING)
    shares = np.abs(step) / np.maximum(np.abs(solution), matters)
    return np.asarray(np.maximum(shares.max(axis=0, initial=0.0), DOUBTFUL))


@bare_kernel
def first_errors(contraction: np.ndarray, sums: np.ndarray, errors: np.ndarray) -> float:
    """Bound the errors before refinement, and return the worst. A failure's is infinite.

    Args:
        contraction: Each field's.
        sums: Shape ``(loads, 4, fields)``: those of `lanes.from_slot`.
        errors: Shape ``(loads, fields)``, to be filled.
    """
    worst = 0.0
    for load in range(len(sums)):
        for field in range(len(contraction)):
            share = math.sqrt(sums[load, 2, field] / sums[load, 3, field])
            error = contraction[field] * (share if share >= 0 else 1.0) + _ROUNDING
            if not error + sums[load, 0, field] < np.inf:
                error = np.inf
            errors[load, field] = error
            worst = error if error > worst else worst
    return worst


def _share(varied: np.ndarray, solved: np.ndarray) -> np.ndarray:
    # The ratio is NaN if the solution is zero, or if its square is out of range.
    ratio = np.sqrt(varied / solved)
    return np.where(np.isnan(ratio), 1.0, ratio)


class Progress:
    """The errors of some solutions in the course of iterative refinement.

    Attributes:
        errors: The relative errors. They are infinite where the factorisation failed.
    """

    def __init__(self, errors: np.ndarray, contraction: np.ndarray, single: bool) -> None:
        """Start from the `first_errors`. The factor is in float32 if ``single``."""
        self._contraction, self._single = contraction, single
        self._hopeless = ~(errors < np.inf) | (contraction > (DOUBTFUL if single else _HOPELESS))
        self.errors = np.where(self._hopeless, np.maximum(errors, 1.0), errors)
        self._stalled = self._hopeless
        self._last = np.full(errors.shape, np.inf)
        self._steps = 0

    def continues(self, rtol: float) -> bool:
        """Tell whether another step may bring some error nearer to ``rtol``."""
        return self._steps < _MOST_STEPS and bool(((self.errors > rtol) & ~self._stalled).any())

    def record(
        self,
        moved: np.ndarray,
        varied: np.ndarray,
        solved: np.ndarray,
        energy: np.ndarray,
        gross: np.ndarray,
    ) -> None:
        """Take note of a step.

        Args:
            moved: Its squared norm.
            varied: That of the solution less the offset.
            solved: That of the solution.
            energy: The solution's energy.
            gross: The sum of the magnitudes of the energy's terms.
        """
        step = np.where(moved == 0, 0.0, np.sqrt(moved / solved))
        contraction = self._contraction
        if self._single:  # The steps are far above the rounding of a residual in float64.
            left = step * contraction / (1 - contraction)
            floor = contraction * (_ROUNDING / float(np.finfo(np.float32).epsneg))
        else:
            left = _STEP_MARGIN * step
            # The entries' own rounding, which no residual shows, counts as much as they cancel.
            floor = _ROUNDING * np.where((gross > 0) & (gross < np.inf), gross / np.abs(energy), 1)
        floor = floor * _share(varied, solved) + _ROUNDING
        self.errors = np.where(self._hopeless, self.errors, np.fmin(left + floor, np.inf))
        self._stalled = self._stalled | ~(left >= floor) | (step > (1 + _HOPELESS) / 2 * self._last)
        self._last = step
        self._steps += 1
