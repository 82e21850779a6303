"""Adapters to other packages' interfaces. Each imports its package only when it is called."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rfem_dolfinx.problem import NonlinearProblem, SketchedProblem

__all__ = ["jax_function", "torch_function", "umbridge_model"]


def jax_function(
    problem: Any,
    inputs: Sequence[Any] | None = None,
    *,
    outputs: bool = False,
    rtol: float | None = None,
) -> Callable[..., Any]:
    """Return a problem as a function for JAX's ``jit``, ``grad``, ``scan`` and ``vmap``.

    The function takes an array for each input, and returns the values of the problem's `vjp`.
    Leading axes are a batch, and broadcast. They, and those of ``vmap``, make one batched call.
    It has first derivatives, in reverse mode. The solves are in float64 on the CPU, and the
    results have the inputs' type. A failed solve raises JAX's runtime error, with our message.

    Args:
        problem: A problem on a mesh that is not distributed.
        inputs: The coefficient, or the prior for ``xi``, and any of the parameters. By default
            the coefficient. The others' present values are read at each solve, also under ``jit``.
        outputs: Whether to return the outputs, and not the solution.
        rtol: The tolerance of the values and of the derivatives.

    Raises:
        ImportError: If the extra ``jax`` is not installed.
        ValueError: If an input is not one of the problem's, or the mesh is distributed.
    """
    return _wrapped("jax", problem, inputs, outputs, rtol)


def torch_function(
    problem: Any,
    inputs: Sequence[Any] | None = None,
    *,
    outputs: bool = False,
    rtol: float | None = None,
) -> Callable[..., Any]:
    """Return a problem as a function of tensors, for PyTorch's autograd.

    It is as `jax_function` is, and needs the extra ``torch``. The tensors may be float32 or
    float64. A failed solve raises the problem's own error.
    """
    return _wrapped("torch", problem, inputs, outputs, rtol)


def umbridge_model(problem: "SketchedProblem | NonlinearProblem", name: str = "forward") -> Any:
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
    return _adapter("umbridge_model", "umbridge", "aiohttp").ProblemModel(problem, name)


def _wrapped(package: str, *arguments: Any) -> Callable[..., Any]:
    from rfem_dolfinx.interop.array_function import ArrayFunction

    adapter = _adapter(f"{package}_function", package)
    return adapter.wrapped(ArrayFunction(*arguments))  # type: ignore[no-any-return]


def _adapter(caller: str, package: str, *its_needs: str) -> Any:
    try:
        return import_module(f"{__name__}.{package}_adapter")
    except ModuleNotFoundError as error:
        if error.name not in (package, *its_needs):
            raise
        raise ImportError(
            f"{caller} needs the package {package}: pip install 'rfem-dolfinx[{package}]'"
        ) from error
