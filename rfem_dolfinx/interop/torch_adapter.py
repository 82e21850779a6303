"""A problem as a function that PyTorch's autograd can differentiate."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch

from rfem_dolfinx.interop.array_function import ArrayFunction


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: ArrayFunction, *tensors: torch.Tensor) -> torch.Tensor:
        ctx.wanted = [at for at, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        arrays = [each.numpy(force=True) for each in tensors]
        ctx.function, ctx.others = function, function.present()
        values, ctx.pull_back = function.vjp(arrays, ctx.others, ctx.wanted)
        ctx.save_for_backward(*tensors)
        return torch.from_numpy(values).to(tensors[0])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        # A list of losses keeps each one's ctx, so the factors are let go after their first use.
        pull_back, ctx.pull_back = ctx.pull_back, None
        if pull_back is None:
            arrays = [each.numpy(force=True) for each in ctx.saved_tensors]
            _, pull_back = ctx.function.vjp(arrays, ctx.others, ctx.wanted)
        slopes = dict(zip(ctx.wanted, pull_back(weights.numpy(force=True))))
        places = range(-1, len(ctx.function.shapes))
        return tuple(
            torch.from_numpy(slopes[x]).to(weights) if x in slopes else None for x in places
        )


def wrapped(function: ArrayFunction) -> Callable[..., torch.Tensor]:
    """See `torch_function`."""

    def solved(*inputs: Any) -> torch.Tensor:
        tensors = [torch.as_tensor(each) for each in inputs]
        batch = function.batch([tuple(each.shape) for each in tensors])
        dtype = reduce(torch.promote_types, [each.dtype for each in tensors], torch.float32)
        if not dtype.is_floating_point:
            raise ValueError(f"the inputs must be real numbers, not {dtype}")
        # Python's numbers are read again, since PyTorch has rounded them to its default type.
        tensors = [
            torch.as_tensor(each, dtype=dtype).expand((*batch, *own))
            for each, own in zip(inputs, function.shapes)
        ]
        if torch.is_grad_enabled() and any(each.requires_grad for each in tensors):
            return _Solve.apply(function, *tensors)
        values = function.values([each.numpy(force=True) for each in tensors])
        return torch.from_numpy(values).to(tensors[0])

    return solved
