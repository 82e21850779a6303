"""The package's exceptions and warnings."""

import sys
import warnings


class UnsupportedFormError(ValueError):
    """A form, space or output is outside what the method covers. The message names the term."""


class StaleProblemError(RuntimeError):
    """Data has changed that is not a parameter. Declare it as one, or call ``rebuild()``."""


class ConvergenceError(RuntimeError):
    """A solve could not reach its tolerance. The message gives the field and the error reached."""


class AccuracyWarning(UserWarning):
    """Repairs have come to cost much, or an answer that cannot be repaired is likely far wrong."""


class TooLargeError(ValueError, MemoryError):
    """A requested size cannot fit in memory. Nothing has been allocated."""


class SolverFailedError(ArithmeticError):
    """PETSc could not factorise a matrix, or its iteration did not converge."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rfem_dolfinx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
