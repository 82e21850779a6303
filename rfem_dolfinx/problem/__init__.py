"""The problems that users make: they check their arguments, and call the stages in order."""

from rfem_dolfinx.problem.nonlinear import NonlinearProblem
from rfem_dolfinx.problem.sketched import SketchedProblem

__all__ = ["NonlinearProblem", "SketchedProblem"]
