"""What the peers that call PETSc's conjugate gradients share."""

import itertools
from typing import Any, Protocol

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before PETSc)
from petsc4py import PETSc

import numpy as np

# The natural norm costs CG nothing, and follows the error more closely than the others.
CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 20_000}

_prefixes = (f"benchmark_{number}_" for number in itertools.count())


class Iterative(Protocol):
    """A solver whose error is set by a residual tolerance."""

    name: str
    start: str
    preconditioners: dict[str, dict[str, Any]]
    ksp: PETSc.KSP

    def use(self, options: dict[str, Any]) -> None:
        """Switch to these PETSc options, which add to CG's, and warm them up."""

    def solve(self, field: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the solution, laid out like `u.x.array`, in a buffer that is reused."""

    def iterate(self) -> np.ndarray:
        """Return the present iterate, laid out like a solution."""


def new_prefix() -> str:
    """Return a PETSc options prefix that has not been used."""
    return next(_prefixes)


def require_convergence(ksp: PETSc.KSP) -> None:
    """Raise if the last solve failed, which PETSc does not do by itself."""
    if (reason := ksp.getConvergedReason()) <= 0:
        raise RuntimeError(
            f"{ksp.getType()} with {ksp.getPC().getType()} failed: KSPConvergedReason {reason}"
        )
