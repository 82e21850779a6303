"""Keeps a batch from writing its results over input that it has yet to read."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds


class Inputs:
    """The arrays from which a batch reads its queries.

    Args:
        known: Those that are known before it starts, each with its name.
    """

    def __init__(self, known: Iterable[tuple[str, Any]] = ()) -> None:
        self._known = known
        self._out: np.ndarray | None = None

    def keep_from(self, out: np.ndarray) -> None:
        """Refuse an array for the results that overlaps an input, now or when that is read."""
        self._out = out
        for name, values in self._known:
            self.check(name, values)

    def check(self, name: str, values: Any) -> None:
        """Raise if some values, which may be a ``Function``'s, overlap the results."""
        if (out := self._out) is None:
            return
        values = values.x.array if hasattr(values, "function_space") else values
        if isinstance(values, np.ndarray) and (
            np.shares_memory(out, values) or _share_a_file(out, values)
        ):
            raise ValueError(f"out overlaps {name}, which it would overwrite")


def _share_a_file(out: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether two separate maps of one file cover the same bytes of it."""
    written = _mapping(out)
    read = None if written is None else _mapping(values)
    if written is None or read is None or read is written:
        return False
    try:
        if not os.path.samefile(str(written.filename), str(read.filename)):
            return False
    except OSError:  # A file may have no name, or have lost it.
        return False
    (start, stop), (first, last) = _in_file(out, written), _in_file(values, read)
    return max(start, first) < min(stop, last)


def _mapping(array: np.ndarray) -> np.memmap | None:
    """Return the memory map of which an array is a view, if any."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array if isinstance(array, np.memmap) and array.filename is not None else None


def _in_file(view: np.ndarray, whole: np.memmap) -> tuple[int, int]:
    shift, (start, stop) = whole.offset - byte_bounds(whole)[0], byte_bounds(view)
    return start + shift, stop + shift
