"""Adapters to other packages' interfaces. Each imports its package only when it is called."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rfem_dolfinx.problem import SketchedProblem

__all__ = ["umbridge_model"]


def umbridge_model(problem: "SketchedProblem", name: str = "forward") -> Any:
    """Return a ``umbridge.Model`` of a problem's outputs, with gradients and Jacobian actions.

    Its one input is ``xi`` if the problem has a ``prior``, and else the field in input order. Its
    one output holds the problem's outputs, load after load. A request's ``config`` may give
    ``rtol``. Nothing is served until you pass the model to ``umbridge.serve_models``.

    Args:
        problem: A problem with ``outputs``, on a mesh that is not distributed.
        name: The name by which clients ask for the model.

    Raises:
        ImportError: If the extra ``umbridge`` is not installed.
        ValueError: If the problem has no outputs or no coefficient, or its mesh is distributed.
    """
    try:
        from rfem_dolfinx.interop.umbridge_adapter import ProblemModel
    except ModuleNotFoundError as error:
        if error.name not in ("umbridge", "aiohttp"):
            raise
        raise ImportError(
            "umbridge_model needs the package umbridge: pip install 'rfem-dolfinx[umbridge]'"
        ) from error
    return ProblemModel(problem, name)
