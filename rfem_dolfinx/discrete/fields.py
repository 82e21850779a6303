"""The user's fields, in any form, as blocks of rows that the kernels can read."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from rfem_dolfinx.parallel.comm import Ranks

# The most fields in a block: enough to share a pass over the basis, few enough to show progress.
_BLOCK = 256
# The most that a block takes when it has to be copied: from a generator, or to change its type.
_COPY_BYTES = 2**27


@dataclass(frozen=True)
class FieldReader:
    """Checks the type and shape of fields. Their values are checked where they are first read.

    Attributes:
        owned: The length of a field without ghost entries.
        padded: Its length with them.
        components: The number of values in each cell, or at each node.
        ranks: The processes that read together.
        space: The coefficient's function space, to which a ``Function`` must belong.
        guard: Called after each field that the user's own code has produced. It may raise.
        shape: If the coefficient is made of Constants, the shape of its value.
    """

    owned: int
    padded: int
    components: int
    ranks: Ranks
    space: Any = None
    guard: Callable[[], None] | None = None
    shape: tuple[int, ...] | None = None

    def one(self, field: Any, name: str) -> np.ndarray:
        """Return one field as a flat array. This is local: call it inside ``ranks.together()``."""
        if hasattr(field, "function_space"):
            space = field.function_space
            if self.space is None:
                raise ValueError(f"{name} is a Function: pass its values, from to_input_order")
            if space.mesh is not self.space.mesh or space.ufl_element() != self.space.ufl_element():
                raise ValueError(f"{name} is a Function outside the coefficient's function space")
            field = field.x.array
        if self.shape is not None and isinstance(field, list | tuple):
            field = [getattr(each, "value", each) for each in field]
        values = real_array(field.value if _is_constant(field) else field, name)
        by_cell = values.ndim > 1 and np.prod(values.shape[1:]) == self.components
        if by_cell or values.shape == self.shape or (self._is_number and values.ndim == 0):
            values = values.ravel()
        if values.ndim != 1:
            raise ValueError(f"{name} has shape {values.shape}, but a field has {self._lengths()}")
        self._check_length(len(values), name)
        return _readable(values)

    def are_several(self, fields: Any) -> bool:
        """Tell several fields from one, where either may be given. Collective."""
        with self.ranks.together():
            may_be_one, may_be_several = self._readings(fields)
        if self.ranks.size == 1:
            return may_be_several or not may_be_one
        not_one, not_several = self.ranks.sum(np.array([not may_be_one, not may_be_several], int))
        return bool(not_one or not not_several)

    def _readings(self, fields: Any) -> tuple[bool, bool]:
        """Tell whether this rank could read its argument as one field, and as several."""
        shape = getattr(fields, "shape", None)
        if fields is None or hasattr(fields, "ufl_shape"):
            return True, False
        if shape is None and isinstance(fields, Sequence):
            if len(fields) and hasattr(fields[0], "function_space"):
                return False, True
            first = fields[0] if len(fields) and not _is_constant(fields[0]) else 0.0
            shape = (len(fields), *np.shape(first))
        if shape is None:
            return not isinstance(fields, Iterable), isinstance(fields, Iterable)
        if len(shape) < 2:
            numbers = self._is_number and tuple(shape) not in ((), (1,))
            return not numbers, numbers
        lengths = (self.owned, self.padded)
        row = math.prod(shape[1:])
        by_cell = row == self.components and shape[0] * row in lengths
        return by_cell or shape == self.shape, row in lengths

    @property
    def _is_number(self) -> bool:
        return self.shape is not None and self.owned == 1

    def blocks(
        self, fields: Any, word: str = "field", width: int = 0
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each block's first field, and the block. Collective.

        If the caller copies each field into a longer row, ``width`` is that row's length.
        """
        copied = block_rows(max(width, self.padded))
        with self.ranks.together():
            table = self._as_table(fields, word)
            stream = self._stream(fields if table is None else ())
            direct = isinstance(table, np.ndarray) and _is_readable(table) and not width
        size, first = int(self.ranks.min(_BLOCK if direct else copied)), 0
        while True:
            with self.ranks.together():
                if table is not None:
                    block = _readable(real_array(table[first : first + size], f"{word} {first}"))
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
        if self._is_number and isinstance(fields, np.ndarray) and fields.ndim == 1:
            return fields[:, None]
        shape = getattr(fields, "shape", None)
        numbers = getattr(fields, "dtype", None) != np.dtype(object)
        if hasattr(fields, "ufl_shape") or (shape is not None and len(shape) < 2 and numbers):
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
        if self.shape is not None:
            return f"{self.owned} value{'s' * (self.owned != 1)}"
        text = f"{self.owned} values, {self.components} for each cell or node"
        if self.ranks.size == 1:
            return text
        return f"{text} of rank {self.ranks.rank}, or {self.padded} with its ghosts"


def _guarded(stream: Iterator[Any], guard: Callable[[], None]) -> Iterator[Any]:
    for field in stream:
        guard()
        yield field


def _is_constant(thing: Any) -> bool:
    return hasattr(thing, "ufl_shape") and hasattr(thing, "value")


def block_rows(width: int) -> int:
    """Return how many rows of this length go in a block that has to be made."""
    return max(8, min(_BLOCK, _COPY_BYTES // (8 * width + 8)) // 8 * 8)


def count_of(fields: Any) -> int | None:
    """Return the number of fields, if that can be told without reading them."""
    is_one = getattr(fields, "shape", None) == () or hasattr(fields, "ufl_shape")
    return len(fields) if isinstance(fields, Sized) and not is_one else None


def real_array(values: Any, name: str) -> np.ndarray:
    """Return anything that holds real numbers as an array, with NaN where it is masked."""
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
