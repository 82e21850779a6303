"""The user's fields, in any form, as blocks of rows that the kernels can read."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from rfem_dolfinx.parallel.comm import Ranks

_BLOCK = 256
# The most that a block takes when it has to be copied: from a generator, or to change its type.
_COPY_BYTES = 2**27


@dataclass(frozen=True)
class FieldReader:
    """Checks the type and shape of fields. Their values are checked where they are first read.

    Attributes:
        owned: The length of a field without ghost entries.
        padded: Its length with them.
        components: The number of values in each cell.
        ranks: The processes that read together.
        space: The coefficient's function space, to which a ``Function`` must belong.
        guard: Called after each field that the user's own code has produced. It may raise.
    """

    owned: int
    padded: int
    components: int
    ranks: Ranks
    space: Any = None
    guard: Callable[[], None] | None = None

    def one(self, field: Any, name: str) -> np.ndarray:
        """Return one field as a flat array. This is local: call it inside ``ranks.together()``."""
        if hasattr(field, "function_space"):
            space = field.function_space
            if self.space is None:
                raise ValueError(f"{name} is a Function: pass its values, from to_input_order")
            if space.mesh is not self.space.mesh or space.ufl_element() != self.space.ufl_element():
                raise ValueError(f"{name} is a Function outside the coefficient's function space")
            field = field.x.array
        values = _real(field, name)
        if values.ndim > 1 and np.prod(values.shape[1:]) == self.components:
            values = values.ravel()
        if values.ndim != 1:
            raise ValueError(f"{name} has shape {values.shape}, but a field has {self._lengths()}")
        self._check_length(len(values), name)
        return _readable(values)

    def blocks(self, fields: Any, word: str = "field") -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each block's first field, and the block. Collective."""
        copied = max(8, min(_BLOCK, _COPY_BYTES // (8 * self.padded + 8)) // 8 * 8)
        with self.ranks.together():
            table = self._as_table(fields, word)
            stream = self._stream(fields if table is None else ())
            direct = isinstance(table, np.ndarray) and _is_readable(table)
        size, first = int(self.ranks.min(_BLOCK if direct else copied)), 0
        while True:
            with self.ranks.together():
                if table is not None:
                    block = _readable(_real(table[first : first + size], f"{word} {first}"))
                else:
                    block = self._copy(stream, size, first, word)
            if self.ranks.any(self.ranks.max(len(block)) != len(block)):
                raise ValueError("every rank must pass the same number of fields")
            if len(block):
                yield first, block
            if len(block) < size:
                return
            first += size

    def _as_table(self, fields: Any, word: str) -> Any:
        """Return the fields if they are a 2-D array or slice like one, else None."""
        shape = getattr(fields, "shape", None)
        numbers = getattr(fields, "dtype", None) != np.dtype(object)
        if hasattr(fields, "function_space") or (shape is not None and len(shape) < 2 and numbers):
            raise ValueError("expected a 2-D array or an iterable of fields, but got one field")
        if shape is None or len(shape) != 2:
            return None
        if shape[0]:
            self._check_length(shape[1], f"{word} 0")
        return fields

    def _stream(self, fields: Any) -> Iterator[Any]:
        try:
            stream = iter(fields)
        except TypeError:
            kind = type(fields).__name__
            raise ValueError(f"expected a 2-D array or an iterable of fields, not {kind}") from None
        if self.guard is None or isinstance(fields, list | tuple):
            return stream
        return _guarded(stream, self.guard)

    def _copy(self, stream: Iterator[Any], size: int, first: int, word: str) -> np.ndarray:
        # Each field is copied before the next is asked for: a generator may reuse its array.
        block, count = np.empty((size, self.owned)), 0
        for count, field in enumerate(islice(stream, size), start=1):
            block[count - 1] = self.one(field, f"{word} {first + count - 1}")[: self.owned]
        return block[:count]

    def _check_length(self, length: int, name: str) -> None:
        if length not in (self.owned, self.padded):
            raise ValueError(f"{name} has length {length}, but a field has {self._lengths()}")

    def _lengths(self) -> str:
        text = f"{self.owned} values, {self.components} for each cell"
        if self.ranks.size == 1:
            return text
        return f"{text} of rank {self.ranks.rank}, or {self.padded} with its ghosts"


def _guarded(stream: Iterator[Any], guard: Callable[[], None]) -> Iterator[Any]:
    for field in stream:
        guard()
        yield field


def is_table(fields: Any) -> bool:
    """Tell several fields from one, where either may be given."""
    if isinstance(fields, np.ndarray):
        return fields.ndim > 1
    if isinstance(fields, Sequence):
        return len(fields) > 0 and (hasattr(fields[0], "function_space") or np.ndim(fields[0]) > 0)
    if hasattr(fields, "shape"):
        return len(fields.shape) > 1
    return isinstance(fields, Iterable) and not hasattr(fields, "function_space")


def count_of(fields: Any) -> int | None:
    """Return the number of fields, if that can be told without reading them."""
    is_one = getattr(fields, "shape", None) == () or hasattr(fields, "ufl_shape")
    return len(fields) if isinstance(fields, Sized) and not is_one else None


def _real(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = np.array(array.tolist())  # A cast would drop imaginary parts.
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        kind = "complex values" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise ValueError(f"{name} has {kind}, but a field must be real")
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def _is_readable(array: np.ndarray) -> bool:
    native = array.dtype in (np.float64, np.float32)
    return native and array.flags.c_contiguous and array.flags.aligned


def _readable(array: np.ndarray) -> np.ndarray:
    return array if _is_readable(array) else np.array(array, dtype=np.float64, order="C")
