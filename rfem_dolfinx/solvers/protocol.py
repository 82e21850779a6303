"""What every full solver is given, and what it gives back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rfem_dolfinx.linalg.protocol import CoarseSpace, Outcome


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


class BatchSolver(Protocol):
    """A way to solve full systems."""

    def solve(self, systems: Systems, rtol: float) -> Outcome:
        """Bring the solutions within ``rtol``, or as near as can be, in place. Collective.

        A field that fails raises nothing, and does not spoil the others.
        """
