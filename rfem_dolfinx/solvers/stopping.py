"""How far conjugate gradients still is from the solution, judged by its steps."""

import numpy as np

from rfem_dolfinx.kernels.simd import kernel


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
        move, energy, rate = moves[:, lane], energies[:, lane], 0.6
        for span in (min(count - 1, max(2, count // 4)), count // 2):
            if span > 0 and move[-1 - span] > 0 and energy[-1 - span] > 0:
                rate = max(rate, (move[-1] / move[-1 - span]) ** (1 / span))
                rate = max(rate, (energy[-1] / energy[-1 - span]) ** (0.5 / span))
        rate = min(rate, max(0.9, 1 - 1 / count))
        latest = move[-1]
        for age in range(1, min(count, 2 + count // 8)):
            latest = max(latest, move[-1 - age] * rate**age)
        error[lane], rates[lane] = latest * rate / (1 - rate), rate
    return error, rates


def safety_factor(contrast: np.ndarray, jump: np.ndarray, gentle: np.ndarray) -> np.ndarray:
    """Return how far below its tolerance to drive the error that the steps show.

    A stiff island, or a part behind a soft wall, can sit at the wrong level while adding next to
    nothing to the residual. It shows once the rest has fallen by some root of the contrast. Where
    the field is ``gentle`` on the scale of the regions, the basis follows it, and the contrast
    counts for less. The constants cover the worst islands and walls of the tests.
    """
    wanted = np.maximum(jump / 12, contrast / np.where(gentle, 600, 30))
    return np.asarray(np.clip(wanted, 1.5, 20 * np.sqrt(contrast)))
