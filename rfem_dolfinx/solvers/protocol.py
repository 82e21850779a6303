"""What every full solver is given, and what it gives back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class CoarseSpace:
    """A reduced basis, as the coarse level of a preconditioner.

    Attributes:
        basis: Psi, of shape ``(dofs, rho)``, in float32, and zero on Dirichlet dofs. A problem
            passes the same array at each call.
        grams: A row for each field, which starts with the packed lower triangle of its sketched
            ``Psi' A Psi``. The same on every rank.
        resolved: Whether each field varies so little within the sketch's regions, and from one to
            the next, that the basis can follow it.
    """

    basis: np.ndarray
    grams: np.ndarray
    resolved: np.ndarray


@dataclass(frozen=True)
class Systems:
    """``A(w[f]) (solutions[f, j] - offset) = loads[f, j]``, for each field f and load j.

    Attributes:
        weights: For each term of the operator, a C-contiguous array of float32 or float64, with a
            row for each field and at least a column for each cell. They are admissible.
        loads: Shape ``(fields, k, dofs)``, or ``(1, k, dofs)`` if the fields share them.
            Unassembled, and only read.
        solutions: Shape ``(fields, k, dofs)``, C-contiguous. It comes with each system's Dirichlet
            values and a first guess, and leaves with the solutions, ghosts included.
        offset: Shape ``(dofs,)``: a constant that is taken out of the solutions, or zero.
        coarse: The coarse space, if the problem has a basis.
    """

    weights: list[np.ndarray]
    loads: np.ndarray
    solutions: np.ndarray
    offset: np.ndarray
    coarse: CoarseSpace | None = None


@dataclass(frozen=True)
class Outcome:
    """How each field of some `Systems` has fared. It is the same on every rank.

    Attributes:
        errors: The estimated L2 error relative to the solution's norm, at the worst load. It is
            above the tolerance where that was out of reach, and infinite where the solver failed.
        direct: Whether a factorisation gave the answer, and not an iteration.
        reasons: Why the solver failed, by the field's row, for those whose error is infinite.
    """

    errors: np.ndarray
    direct: np.ndarray
    reasons: dict[int, str]


class BatchSolver(Protocol):
    """A way to solve full systems."""

    def solve(self, systems: Systems, rtol: float) -> Outcome:
        """Bring the solutions within ``rtol``, or as near as can be, in place. Collective.

        A field that fails raises nothing, and does not spoil the others.
        """
