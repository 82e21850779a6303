"""The user's fields, in any form, as blocks of rows that the kernels can read."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np

from rfem_dolfinx.parallel.comm import Ranks

# The most fields in a block: enough to share a pass over the basis, few enough to show progress.
_BLOCK = 256
# The most that a block takes when it has to be copied: from a generator, or to change its type.
_COPY_BYTES = 2**27
# The types that the kernels read.
_NATIVE = frozenset(map(np.dtype, (np.float64, np.float32)))

type Seen = Callable[[np.ndarray, int], None]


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
        values = real_array(field if type(field) is np.ndarray else self._values(field, name), name)
        if values.ndim != 1:
            by_cell = values.ndim > 1 and math.prod(values.shape[1:]) == self.components
            if not (by_cell or values.shape == self.shape or (self._is_number and not values.ndim)):
                shape = values.shape
                raise ValueError(f"{name} has shape {shape}, but a field has {self._lengths()}")
            values = values.ravel()
        self._check_length(len(values), name)
        return _readable(values)

    def _values(self, field: Any, name: str) -> Any:
        """Return the numbers of a Function or of Constants. Anything else is its own numbers."""
        if hasattr(field, "function_space"):
            space, own = field.function_space, self.space
            if own is None:
                raise ValueError(f"{name} is a Function: pass its values, from to_input_order")
            if space is not own and (
                space.mesh is not own.mesh or space.ufl_element() != own.ufl_element()
            ):
                raise ValueError(f"{name} is a Function outside the coefficient's function space")
            return field.x.array
        if self.shape is not None and isinstance(field, list | tuple):
            return [getattr(each, "value", each) for each in field]
        return field.value if _is_constant(field) else field

    def readings(self, fields: Any) -> tuple[bool, bool]:
        """Tell whether this rank could read its argument as one field, and as several."""
        shape, lengths = getattr(fields, "shape", None), (self.owned, self.padded)
        if fields is None or hasattr(fields, "ufl_shape"):
            return True, False
        if shape is None and _is_sequence(fields):
            count = len(fields)
            # A lazy sequence runs the user's code for each item, so ask for none needlessly.
            if not (is_stored(fields) or count in lengths or count * self.components in lengths):
                return False, True
            first = fields[0] if count else 0.0
            if hasattr(first, "function_space"):
                return False, True
            shape = (count,) if _is_constant(first) else (count, *np.shape(first))
        if shape is None:
            several = isinstance(fields, Iterable) or hasattr(fields, "__getitem__")
            return not several, several
        if len(shape) < 2:
            numbers = self._is_number and tuple(shape) not in ((), (1,))
            return not numbers, numbers
        row = math.prod(shape[1:])
        by_cell = row == self.components and shape[0] * row in lengths
        return by_cell or shape == self.shape, row in lengths

    @property
    def _is_number(self) -> bool:
        return self.shape is not None and self.owned == 1

    def blocks(
        self, fields: Any, word: str = "field", width: int = 0, seen: Seen | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each block's first field, and the block. Collective.

        Args:
            fields: A table or an iterable of them.
            word: What a message calls one.
            width: If the caller copies each field into a longer row, that row's length.
            seen: Called with each field or run of fields as soon as it is read, and their number.
        """
        copied, guard = block_rows(max(width, self.padded)), self.guard

        def note(values: np.ndarray, count: int) -> None:
            if guard is not None and not is_stored(fields):
                guard()
            if seen is not None:
                seen(values, count)

        with self.ranks.together():
            table = self._as_table(fields, word)
            stream = _stream(fields if table is None else ())
            direct = isinstance(table, np.ndarray) and _is_readable(table) and not width
        size, first = int(self.ranks.min(_BLOCK if direct else copied)), 0
        while True:
            with self.ranks.together():
                if table is not None:
                    block = real_array(table[first : first + size], f"{word} {first}")
                    note(block, len(block))
                    block = _readable(block)
                else:
                    block = self._copy(stream, size, first, word, note)
            if self.ranks.size > 1:
                self.ranks.require_same("number of fields", len(block))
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

    def _copy(
        self, stream: Iterator[Any], size: int, first: int, word: str, note: Seen
    ) -> np.ndarray:
        # Each field is copied before the next is asked for: a generator may reuse its array.
        block, count = np.empty((size, self.owned)), 0
        for count, field in enumerate(islice(stream, size), start=1):
            values = self.one(field, f"{word} {first + count - 1}")
            note(field if isinstance(field, np.ndarray) else values, 1)
            block[count - 1] = values[: self.owned]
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


def _stream(fields: Any) -> Iterator[Any]:
    try:
        return iter(fields)
    except TypeError:
        kind = type(fields).__name__
        raise ValueError(f"expected a 2-D array or an iterable of fields, not {kind}") from None


def is_stored(fields: Any) -> bool:
    """Tell whether fields are there to be read, so that reading them runs no code of the user's."""
    return isinstance(fields, np.ndarray) or type(fields) in (list, tuple)


def _is_sequence(thing: Any) -> bool:
    is_indexed = hasattr(thing, "__getitem__") and not isinstance(thing, Mapping)
    return is_indexed and isinstance(thing, Sized)


def _is_constant(thing: Any) -> bool:
    return hasattr(thing, "ufl_shape") and hasattr(thing, "value")


def block_rows(width: int) -> int:
    """Return how many rows of this length go in a block that has to be made."""
    return max(8, min(_BLOCK, _COPY_BYTES // (8 * width + 8)) // 8 * 8)


def count_of(fields: Any) -> int | None:
    """Return the number of fields, if that can be told without reading them."""
    try:
        return None if hasattr(fields, "ufl_shape") else len(fields)
    except TypeError:  # A wrapper of an iterable may have the method, and no length to give.
        return None


def real_array(values: Any, name: str) -> np.ndarray:
    """Return anything that holds real numbers as an array, with NaN where it is masked."""
    if type(values) is np.ndarray and values.dtype in _NATIVE:
        return values
    try:
        array = np.asarray(unmasked(values))
        if array.dtype == object:
            array = np.array(unmasked(array.tolist()))  # A cast would drop imaginary parts.
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError, np.ma.MaskError) as error:
        raise ValueError(f"{name} is not an array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        kind = "complex values" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise ValueError(f"{name} has {kind}, but {name} must be real numbers")
    return array


def unmasked(values: Any) -> Any:
    """Put NaN under each mask. NumPy drops those of a list's items, or of a file's variable."""
    if isinstance(values, list | tuple):
        is_plain = all(issubclass(kind, Number) for kind in set(map(type, values)))
        return values if is_plain else [unmasked(each) for each in values]
    array = np.asanyarray(values)
    if np.ma.is_masked(array) and array.dtype.kind in "fiubO":
        return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return array


def _is_readable(array: np.ndarray) -> bool:
    flags = array.flags
    return array.dtype in _NATIVE and flags.c_contiguous and flags.aligned


def _readable(array: np.ndarray) -> np.ndarray:
    return array if _is_readable(array) else np.array(array, dtype=np.float64, order="C")
