"""What a full solve aims at, and what it refuses."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.linalg.protocol import Norm, Outcome


@dataclass(frozen=True)
class Tolerance:
    """Relative errors, of solutions in a norm and of each output against its own size.

    Attributes:
        aim: The error to reach, or to come as near to as rounding allows.
        limit: The error beyond which an answer is refused.
        name: What a message calls the limit.
        norm: The norm of a solution's error.
    """

    aim: float
    limit: float
    name: str = "rtol"
    norm: Norm = "L2"

    def require(self, outcome: Outcome, numbers: np.ndarray, word: str = "field") -> None:
        """Raise ConvergenceError for the first field whose error is above the limit."""
        for row, error in enumerate(outcome.errors.tolist()):
            if error <= self.limit:
                continue
            missed = f"{word} {numbers[row]} did not reach {self.name}={self.limit:g}"
            if row in outcome.reasons:
                raise ConvergenceError(f"{missed}: its full solve failed: {outcome.reasons[row]}")
            raise ConvergenceError(
                f"{missed}: the error reached is about {error:.1e}, even with a full solve. "
                "Rounding sets this limit, at a high contrast or on thin cells; ask for a looser "
                "tolerance"
            )
