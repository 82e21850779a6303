"""Iterative refinement, and what rounding leaves of the error.

Rounding perturbs a matrix by about ``eps * D``, where D holds the size of each row. So a solve is
wrong by a share of about ``eps * |inv(A) D|``, the *contraction*, and each step of refinement
leaves that share of the error. One more load, the *probe* ``D @ 1``, measures it: for an M-matrix
the peak of its solution is that very norm. It sees what a residual cannot, such as a stiff island
that rounding has tied to the ground. See Higham, "Accuracy and Stability of Numerical Algorithms",
10.1 and 12.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ROUNDING = float(np.finfo(np.float64).epsneg)
# The roundings that add up in an entry of the factors' product, in units of one.
GROWTH = 4.0
# Above this the bound on the contraction is too crude to go by, and the contraction is measured.
DOUBTFUL = 0.1
# Above this, refinement is not sure to converge, and its steps say nothing of the error.
_HOPELESS = 0.6
# Enough for that contraction to gain twelve digits.
_MOST_STEPS = 60
# A step that is mostly the residual's own rounding shows only a part of it.
_STEP_MARGIN = 3.0
# Along one nearly singular mode that rounding is one random number, which may be small by chance.
# Two in a row are so many times smaller than the error about once in a thousand.
_CHANCE_MARGIN = 10.0


class Step(NamedTuple):
    """A step of refinement. Each part is shaped like the errors, and only their ratios matter.

    Attributes:
        moved: Its squared norm.
        solved: That of the solution.
        energy: The solution's energy, or zero if the matrix has none.
        gross: The sum of the magnitudes of the energy's terms.
        backward: The residual that it answers, over the magnitudes of that residual's terms.
    """

    moved: np.ndarray
    solved: np.ndarray
    energy: np.ndarray
    gross: np.ndarray
    backward: np.ndarray | float = 0.0


def refine(
    step: Callable[[], Step],
    errors: np.ndarray,
    contraction: np.ndarray,
    rtol: float,
    single: bool = False,
) -> np.ndarray:
    """Refine some solutions for as long as that brings any error nearer to ``rtol``.

    Args:
        step: Solves for the residuals, and adds that to the solutions.
        errors: Bounds on their relative errors so far: one if none is known, infinite if failed.
        contraction: Broadcasts to the errors. Zero will do for a solver that is no factorisation.
        rtol: The relative error to reach.
        single: Whether the factor is in float32.

    Returns:
        The relative errors.
    """
    with np.errstate(all="ignore"):
        hopeless = ~(errors < np.inf) | (contraction > (DOUBTFUL if single else _HOPELESS))
        errors = np.where(hopeless, np.maximum(errors, 1.0), errors)
        stalled, last = hopeless, np.full(errors.shape, np.inf)
        for _ in range(_MOST_STEPS):
            if not ((errors > rtol) & ~stalled).any():
                break
            moved, solved, energy, gross, backward = step()
            size = np.where(moved == 0, 0.0, np.sqrt(moved / solved))
            if single:  # The steps are far above the rounding of a residual in float64.
                left = size * contraction / (1 - contraction)
                floor = contraction * (_ROUNDING / float(np.finfo(np.float32).epsneg))
            else:
                # A factor that small pivots have spoilt may answer a large residual with no step.
                left = np.maximum(_STEP_MARGIN * size, backward)
                # With no energy to bound the rounding below, the last two steps must sample it.
                sampled = np.minimum(contraction, _CHANCE_MARGIN * np.maximum(size, last))
                left = np.maximum(left, np.where(gross == 0, sampled, 0.0))
                # The entries' own rounding, which no residual shows, counts as much as they cancel.
                cancels = np.where((gross > 0) & (gross < np.inf), gross / np.abs(energy), 1)
                floor = _ROUNDING * cancels
            floor = floor + _ROUNDING
            errors = np.where(hopeless, errors, np.fmin(left + floor, np.inf))
            stalled = stalled | ~(left >= floor) | (size > (1 + _HOPELESS) / 2 * last)
            last = size
    return errors


def contraction_seen(step: np.ndarray, solution: np.ndarray) -> np.ndarray:
    """Measure the contraction by one step of refinement on the probe's solution, in columns.

    It is taken dof by dof, wherever the solution is large enough for rounding to matter, so that
    one island cannot hide another.
    """
    matters = DOUBTFUL / (GROWTH * _ROUNDING)
    shares = np.abs(step) / np.maximum(np.abs(solution), matters)
    return np.asarray(np.maximum(shares.max(axis=0, initial=0.0), DOUBTFUL))
