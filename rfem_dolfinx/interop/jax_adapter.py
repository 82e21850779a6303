"""A problem as a function that JAX can compile, batch and differentiate in reverse."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfem_dolfinx.interop.array_function import ArrayFunction

# Forward passes wait for their backward ones, which may never come. Beside the latest, at most so
# many are kept, with so many numbers between them. The others are solved again if they are needed.
_MOST_WAITING, _MOST_NUMBERS = 256, 2**25
# Serial numbers are int32, which JAX has in either precision.
_SERIALS = 2**31


class _Callbacks:
    """What runs outside JAX. Its residuals are arrays, so factors wait here, by serial number."""

    def __init__(self, function: ArrayFunction) -> None:
        self._function, self._lock, self._next = function, threading.Lock(), 0
        self._waiting: dict[bytes, tuple[int, Callable[[np.ndarray], list[np.ndarray]]]] = {}

    def values(self, *given: Any) -> np.ndarray:
        arrays = [np.asarray(each) for each in given]
        return self._function.values(arrays).astype(arrays[0].dtype, copy=False)

    def forward(self, *given: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        function, arrays = self._function, [np.asarray(each) for each in given]
        batch, others = function.batch([each.shape for each in arrays]), function.present()
        values, pull_back = function.vjp(arrays, others, range(len(arrays)))
        count, dtype = math.prod(batch), arrays[0].dtype
        with self._lock:
            serials = ((self._next + np.arange(count)) % _SERIALS).astype(np.int32)
            self._next, waiting = self._next + count, self._waiting
            while (
                len(waiting) > _MOST_WAITING or sum(x[0] for x in waiting.values()) > _MOST_NUMBERS
            ):
                del waiting[next(iter(waiting))]
            waiting[serials.tobytes()] = count * function.numbers, pull_back
        others = np.broadcast_to(others, (*batch, len(others))).astype(dtype)
        return values.astype(dtype, copy=False), serials.reshape(batch), others

    def backward(self, weights: Any, serials: Any, others: Any, *given: Any) -> list[np.ndarray]:
        arrays = [np.asarray(each) for each in given]
        with self._lock:
            _, pull_back = self._waiting.pop(np.asarray(serials).tobytes(), (0, None))
        if pull_back is None:
            _, pull_back = self._function.vjp(arrays, np.asarray(others), range(len(arrays)))
        slopes = pull_back(np.asarray(weights))
        return [x.astype(y.dtype, copy=False).reshape(y.shape) for x, y in zip(slopes, arrays)]


def wrapped(function: ArrayFunction) -> Callable[..., jax.Array]:
    """See `jax_function`."""
    callbacks, width = _Callbacks(function), len(function.present())
    # Under vmap every array gets the new axis, and the callback runs once.
    call = partial(jax.pure_callback, vmap_method="broadcast_all")

    def like(arrays: tuple[jax.Array, ...], shape: tuple[int, ...], dtype: Any = None) -> Any:
        batch = function.batch([each.shape for each in arrays])
        return jax.ShapeDtypeStruct((*batch, *shape), dtype or arrays[0].dtype)

    @jax.custom_vjp
    def solve(*arrays: jax.Array) -> Any:
        return call(callbacks.values, like(arrays, function.result), *arrays)

    def forward(*arrays: jax.Array) -> tuple[Any, Any]:
        shapes = like(arrays, function.result), like(arrays, (), np.int32), like(arrays, (width,))
        values, serials, others = call(callbacks.forward, shapes, *arrays)
        return values, (serials, others, *arrays)

    def backward(residuals: tuple[jax.Array, ...], weights: jax.Array) -> tuple[Any, ...]:
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in residuals[2:]]
        return tuple(call(callbacks.backward, shapes, weights, *residuals))

    solve.defvjp(forward, backward)
    # Outside jit, JAX would else compile each callback anew at every call.
    compiled = jax.jit(solve)

    def solved(*inputs: Any) -> jax.Array:
        arrays = [jnp.asarray(each) for each in inputs]
        batch = function.batch([each.shape for each in arrays])
        dtype = jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"the inputs must be real numbers, not {dtype}")
        pairs = zip(arrays, function.shapes)
        return compiled(*(jnp.broadcast_to(x.astype(dtype), (*batch, *own)) for x, own in pairs))  # type: ignore[no-any-return]

    return solved
