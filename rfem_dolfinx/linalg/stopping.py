"""A bound on the energy of the error that conjugate gradients has left.

The steps are a Gauss rule for that energy. With one more node, fixed at or below the lowest
eigenvalue of the preconditioned matrix, they are a Gauss-Radau rule, which lies above it. The
recurrence is that of Meurant and Tichý, Numer. Algorithms 62 (2013).
"""

import numpy as np
from scipy import linalg

# Ritz values come down to the lowest eigenvalue from above, and the bound vanishes as the node
# nears one. So the node is kept this many times below them all.
_BELOW_RITZ = 2.0
# It is lowered by this factor at a time, and no further than rounding allows.
_LOWERING, _LEAST_NODE = 0.7, 1e-16


class GaussRadau:
    """Follows the lanes of one run.

    Attributes:
        node: Each lane's fixed node. It falls if the steps show a lower eigenvalue.
    """

    def __init__(self, node: np.ndarray) -> None:
        self.node = node.copy()
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []
        self._excess = np.zeros((2, len(node)))

    def step(self, alpha: np.ndarray, beta: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return the bound on the squared energy norm after a step.

        Args:
            alpha: The step's length, or zero in a lane that has stopped.
            beta: The share of the last direction in this one.
            rho: The squared norm, in the preconditioner, of the residual before the step.
        """
        self._steps.append((alpha, beta))
        refuted = self._advance(alpha, beta, first=len(self._steps) == 1)
        while (refuted := refuted & (alpha > 0) & (self.node > _LEAST_NODE)).any():
            self.node[refuted] *= _LOWERING
            each = [self._advance(*step, first=not k) for k, step in enumerate(self._steps)]
            refuted = np.any(each, axis=0)
        return np.asarray(np.where(self._excess[0] > 0, self._excess[0], np.inf) * rho)

    def lowest_ritz_value(self) -> float:
        """Return that of the first lane."""
        alpha, beta = np.array([step for step in self._steps if step[0][0] > 0])[:, :, 0].T
        diagonal = 1 / alpha + beta / np.append(1.0, alpha[:-1])
        beside = np.sqrt(beta[1:]) / alpha[:-1]
        return float(linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0])

    def _advance(self, alpha: np.ndarray, beta: np.ndarray, first: bool) -> np.ndarray:
        """Find how much longer the Radau rule's step is, at the node and at its multiple.

        Returns:
            Where the latter is not longer, so that a Ritz value lies below that multiple.
        """
        nodes = self.node * np.array([[1.0], [_BELOW_RITZ]])
        self._excess = 1 / (nodes if first else nodes + beta / self._excess) - alpha
        return np.asarray(self._excess[1] <= 0)
