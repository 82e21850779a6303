"""The way into the C kernels of conjugate gradients and its multigrid."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

from rfem_dolfinx.kernels import native


class Kernels:
    """The functions of one C file. They take what `native.call` does, and None."""

    def __init__(self, name: str, **macros: int | str) -> None:
        self._library = native.library(name, **macros)

    def __getattr__(self, name: str) -> Callable[..., None]:
        function = getattr(self._library, name)

        def call(*arguments: Any) -> None:
            function(*(None if each is None else native.argument(each) for each in arguments))

        setattr(self, name, call)
        return call


@cache
def kernels(name: str, dtype: type, width: int, lanes: int, **sizes: int) -> Kernels:
    """Load a file that includes ``multigrid.h``, which explains the numbers."""
    real, bits = ("float", "uint32_t") if dtype is np.float32 else ("double", "uint64_t")
    return Kernels(name, REAL=real, BITS=bits, WIDTH=width, LANES=lanes, **sizes)


def addresses(rows: Iterable[np.ndarray | native.Record | None]) -> np.ndarray:
    """Return an array of pointers to some rows or records, which must outlive it."""
    return np.array([0 if row is None else native.argument(row).value for row in rows], np.uint64)
