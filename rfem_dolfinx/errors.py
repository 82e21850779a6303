"""The package's exceptions and warnings."""


class UnsupportedFormError(ValueError):
    """A form, space or output is outside what the method covers. The message names the term."""


class StaleProblemError(RuntimeError):
    """Data that the offline stage depends on has changed. Call ``rebuild()``."""


class ConvergenceError(RuntimeError):
    """A solve could not reach its tolerance. The message gives the field and the error reached."""


class AccuracyWarning(UserWarning):
    """An audit found an error above 20% of the solution's variation about its mean."""


class TooLargeError(ValueError, MemoryError):
    """A requested size cannot fit in memory. Nothing has been allocated."""
