"""The way into the C kernels of conjugate gradients and its multigrid."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.native import library


class Kernels:
    """The functions of one C file. They take contiguous arrays, None, integers and floats."""

    def __init__(self, name: str, **macros: int | str) -> None:
        self._library = library(name, **macros)

    def __getattr__(self, name: str) -> Callable[..., None]:
        function = getattr(self._library, name)

        def call(*arguments: Any) -> None:
            function(*map(_argument, arguments))

        setattr(self, name, call)
        return call


def kernels(name: str, dtype: type, width: int, lanes: int, **sizes: int) -> Kernels:
    """Load a file that includes ``multigrid.h``, which explains the numbers."""
    real, bits = ("float", "uint32_t") if dtype is np.float32 else ("double", "uint64_t")
    return Kernels(name, REAL=real, BITS=bits, WIDTH=width, LANES=lanes, **sizes)


def record(*fields: int | np.ndarray) -> np.ndarray:
    """Return a C struct of 64-bit integers and pointers. The arrays must outlive it."""
    numbers = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in fields]
    return np.array(numbers, dtype=np.uint64)


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.size and value.flags.writeable:  # This way takes a fifth of the time.
            return ctypes.byref(ctypes.c_char.from_buffer(value))
        return ctypes.c_void_p(value.ctypes.data)
    if value is None:
        return None
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)
