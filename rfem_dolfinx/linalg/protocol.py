"""What every solver is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

type Norm = Literal["L2", "energy"]


class Matrices(Protocol):
    """A batch of matrices on one `Pattern`. Each is assembled only when a solver asks for it."""

    def __len__(self) -> int: ...

    def take(self, rows: np.ndarray) -> "Matrices":
        """Return some of them."""

    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        """Write this rank's part of matrix ``rows[j]`` into column j of the values.

        Rows may repeat. ``values`` is C-contiguous, in float32 or float64. This is local, and
        threads may call it at once.
        """


@dataclass(frozen=True)
class Outcome:
    """How each matrix's systems have fared. It is the same on every rank.

    Attributes:
        errors: The estimated error relative to the solution's norm, at the worst load. It is above
            the tolerance where that was out of reach, and infinite where the solver failed.
        direct: Whether a factorisation gave the answer, and not an iteration.
        reasons: Why the solver failed, by the matrix's row, for those whose error is infinite.
    """

    errors: np.ndarray
    direct: np.ndarray
    reasons: dict[int, str]

    @classmethod
    def joined(cls, parts: list["Outcome"]) -> "Outcome":
        """Return the outcomes of several batches as that of one."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(len(each.errors) for each in parts)]).tolist()
        return cls(
            np.concatenate([each.errors for each in parts]),
            np.concatenate([each.direct for each in parts]),
            {at + row: why for at, each in zip(firsts, parts) for row, why in each.reasons.items()},
        )

    @classmethod
    def of_iteration(cls, found: np.ndarray, rtol: float, reason: str) -> "Outcome":
        """Return that of a row of errors for each matrix, which has failed if one is too large."""
        errors = found.max(axis=1, initial=0.0)
        failed = np.flatnonzero(~(errors <= rtol))
        errors[failed] = np.inf
        return cls(errors, np.zeros(len(errors), bool), dict.fromkeys(failed.tolist(), reason))

    def take(self, rows: np.ndarray) -> "Outcome":
        """Return that of some of the matrices."""
        places = enumerate(rows.tolist())
        reasons = {at: self.reasons[row] for at, row in places if row in self.reasons}
        return Outcome(self.errors[rows], self.direct[rows], reasons)

    def put(self, rows: np.ndarray, other: "Outcome") -> None:
        """Overwrite some rows with the outcome of another try at them."""
        self.errors[rows], self.direct[rows] = other.errors, other.direct
        for at, row in enumerate(rows.tolist()):
            self.reasons.pop(row, None)
            if at in other.reasons:
                self.reasons[row] = other.reasons[at]


class Factor(Protocol):
    """The inverses of some `Matrices`: their factors, or their preconditioners.

    It may be held for any time. Its numbers lie in its solver's work arrays, and are computed again
    if other matrices have taken those. So no result depends on what was solved before.
    """

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        """Solve ``A[f] solutions[f, j] = loads[f, j]`` on the free dofs, in place. Collective.

        A matrix that fails raises nothing, and does not spoil the others.

        Args:
            loads: Shape ``(matrices, k, dofs)``, or ``(1, k, dofs)`` if they share them.
                C-contiguous float64, unassembled, and only read.
            solutions: Shape ``(matrices, k, dofs)``, C-contiguous float64. It comes with the held
                values and a first guess, and leaves with the solutions, ghosts included.
            rtol: The relative error to reach, or to come as near to as can be.
            norm: The norm of that error.
            transpose: Whether to solve with the transposes.
        """


class Solver(Protocol):
    """A way to solve systems on one `Pattern` and `Layout`, which it analyses once."""

    def factor(self, matrices: Matrices, hold: bool = False) -> Factor:
        """Return the factor. The work may wait for its first solve. Collective.

        Say ``hold`` if it will solve again: then all its blocks are kept, as far as memory allows.
        """

    def release(self) -> None:
        """Free the work arrays. The analysis is kept."""
