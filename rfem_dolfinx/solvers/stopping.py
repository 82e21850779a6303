"""How far conjugate gradients still is from the solution, judged by its steps."""

import numpy as np

from rfem_dolfinx.kernels.simd import kernel

# The steps are taken to shrink no faster than this, nor, early on, slower than the second.
_FASTEST_RATE = 0.6
_SLOWEST_RATE = 0.9
# The safety factor is a jump between cells over the first, or the contrast over the second, or over
# the third for a resolved field. They cover the worst islands and walls of the tests.
_JUMP_PER_SAFETY = 12.0
_CONTRAST_PER_SAFETY = 30.0
_RESOLVED_CONTRAST_PER_SAFETY = 600.0
# Its least value, and its greatest over the root of the contrast.
_LEAST_SAFETY = 1.5
_MOST_SAFETY = 100.0


class Monitor:
    """Follows the lanes of one run of conjugate gradients.

    Attributes:
        done: Whether each lane's estimated error is within the tolerance.
        lost: Whether it has broken down.
        count: The steps so far.
    """

    def __init__(self, rtol: float, safety: np.ndarray, budget: int) -> None:
        """Each lane must undercut ``rtol`` by its ``safety`` factor, within ``budget`` steps."""
        self._rtol, self._safety, self._budget = rtol, safety, budget
        self._moves, self._energies = np.empty((2, budget, len(safety)))
        self._cancelled, self._corrected, self._solved = np.zeros((3, len(safety)))
        self.done, self.lost = np.zeros((2, len(safety)), dtype=bool)
        self.count = 0

    def stops(
        self,
        moved: np.ndarray,
        solved: np.ndarray,
        rho: np.ndarray,
        curvature: np.ndarray,
        diagonal: np.ndarray,
    ) -> bool:
        """Take note of a step, and tell whether it is the last.

        Args:
            moved: Its L2 norm.
            solved: That of the solution.
            rho: The residual's squared norm in the preconditioner.
            curvature: The direction's energy.
            diagonal: The diagonal's part of that.
        """
        self._moves[self.count] = moved
        self._energies[self.count] = rho * ratio(rho, curvature)
        count = self.count = self.count + 1
        self._cancelled += ratio(diagonal, curvature) * moved
        self._corrected = np.hypot(self._corrected, moved)
        self._solved = solved
        error, rate = remaining_error(self._moves[:count], self._energies[:count])
        error *= self._safety
        allowed = self._rtol * solved
        self.lost |= ~np.isfinite(error + rho + solved) | (rho < 0) | ((curvature <= 0) & (rho > 0))
        self.done = ~self.lost & ((rho == 0) | ((error <= allowed) & (count > 1)))
        hopeless = error * rate ** (2 * (self._budget - count)) > allowed
        ended = self.done | self.lost | (hopeless & (count > self._budget // 4))
        return count == self._budget or bool(ended.all())

    def is_clean(
        self, rounding: float, condition: np.ndarray, spoiled: np.ndarray | float
    ) -> np.ndarray:
        """Tell where rounding has left room for the tolerance, if it ``spoiled`` a share before.

        It spoils a step by as much as the matrix's entries cancel on that step. Steps that mix a
        stiff island with the rest understate that, so the ``condition`` counts too.
        """
        noise = rounding * np.maximum(self._cancelled, condition * self._corrected)
        return np.asarray(noise + spoiled * self._solved <= 0.5 * self._rtol * self._solved)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, and give zero where the divisor is not positive."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0))


@kernel
def remaining_error(moves: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each lane's L2 error, which is the sum of the steps still to come.

    They are taken to shrink geometrically, at the slowest rate seen lately in either norm, from the
    largest of the recent ones.

    Args:
        moves: Shape ``(steps, lanes)``: the L2 norm of each step so far.
        energies: Their squared energy norms.

    Returns:
        The error, and that rate.
    """
    count, lanes = moves.shape
    error, rates = np.empty(lanes), np.empty(lanes)
    for lane in range(lanes):
        move, energy, rate = moves[:, lane], energies[:, lane], _FASTEST_RATE
        for span in (min(count - 1, max(2, count // 4)), count // 2):
            if span > 0 and move[-1 - span] > 0 and energy[-1 - span] > 0:
                rate = max(rate, (move[-1] / move[-1 - span]) ** (1 / span))
                rate = max(rate, (energy[-1] / energy[-1 - span]) ** (0.5 / span))
        rate = min(rate, max(_SLOWEST_RATE, 1 - 1 / count))
        latest = move[-1]
        for age in range(1, min(count, 2 + count // 8)):
            latest = max(latest, move[-1 - age] * rate**age)
        error[lane], rates[lane] = latest * rate / (1 - rate), rate
    return error, rates


def safety_factor(contrast: np.ndarray, jump: np.ndarray, resolved: np.ndarray) -> np.ndarray:
    """Return how far below its tolerance to drive the error that the steps show.

    A stiff island, or a part behind a soft wall, can sit at the wrong level while adding next to
    nothing to the residual. It shows once the rest has fallen by some root of the contrast. Where
    the field is ``resolved`` by the coarse space, the contrast counts for less.
    """
    share = np.where(resolved, _RESOLVED_CONTRAST_PER_SAFETY, _CONTRAST_PER_SAFETY)
    wanted = np.maximum(jump / _JUMP_PER_SAFETY, contrast / share)
    return np.asarray(np.clip(wanted, _LEAST_SAFETY, _MOST_SAFETY * np.sqrt(contrast)))
