"""Weighted cell tensors, added to the values of a matrix for each lane."""

import math
from array import array
from collections.abc import Sequence
from ctypes import c_void_p
from functools import cache
from typing import Any

import numpy as np

from rfem_dolfinx.kernels import native

# Simplices of degree 1 have so many entries, and get unrolled kernels. The rest share one.
_UNROLLED = (6, 10)
# So many terms' weights stay in registers, and their tensors are summed before they are added.
_TOGETHER = 8
# The values of a matrix with more slots than this leave the second-level cache. They are then asked
# for so many entries before they are added to.
_CACHED_SLOTS, _ENTRIES_AHEAD = 2**16, 160
_C_TYPES = {"f": "float", "d": "double"}


class Scatter:
    """A few terms' tensors on the same cells, and where their entries go."""

    def __init__(self, slots: np.ndarray, used: np.ndarray, terms: dict[int, np.ndarray]) -> None:
        """Keep the ``used`` cells of slots, and of each term's tensors, ``(cells, entries)``."""
        self._terms = list(terms)
        cells = slice(None) if used.all() else np.flatnonzero(used).astype(np.int32)
        tensors = [np.ascontiguousarray(each[cells], np.float64) for each in terms.values()]
        self._record = native.Record(
            count=used.sum(),
            entries=slots.shape[1],
            ahead=-(-_ENTRIES_AHEAD // slots.shape[1]) * (slots.max(initial=0) > _CACHED_SLOTS),
            cells=0 if isinstance(cells, slice) else cells,
            slots=np.ascontiguousarray(slots[cells], np.int32),
            **{f"tensors_{term}": each for term, each in enumerate(tensors)},
        )

    def add(self, weights: Sequence[np.ndarray], rows: Sequence[int], out: np.ndarray) -> None:
        """Add the tensors, under row ``rows[j]`` of each term's weights, to column j of ``out``."""
        kind = "f" if all(weights[term].dtype.char == "f" for term in self._terms) else "d"
        blocks = [np.ascontiguousarray(weights[term], kind) for term in self._terms]
        addresses = []
        for each in blocks:
            first, stride = native.address(each), each.strides[0]
            addresses += [first + row * stride for row in rows]
        add = _kernel(out.dtype.char, kind, len(rows), len(blocks), self._record.entries)
        add(self._record, array("q", addresses).tobytes(), c_void_p(native.address(out)))


def scatters(slots: np.ndarray, terms: dict[int, np.ndarray]) -> list[Scatter]:
    """Group some terms by the cells where they are not zero. Elsewhere a weight may be anything."""
    groups: dict[bytes, list[int]] = {}
    for term, tensors in terms.items():
        groups.setdefault(tensors.any(axis=1).tobytes(), []).append(term)
    return [
        Scatter(slots, np.frombuffer(used, bool), {t: terms[t] for t in group[at : at + _TOGETHER]})
        for used, group in groups.items()
        for at in range(0, len(group), _TOGETHER)
    ]


@cache
def _kernel(real: str, weight: str, lanes: int, terms: int, entries: int) -> Any:
    return native.library(
        "scatter",
        REAL=_C_TYPES[real],
        WEIGHT=_C_TYPES[weight],
        LANES=lanes,
        PART=math.gcd(lanes, native.register_bytes() // np.dtype(real).itemsize),
        TERMS=terms,
        ENTRIES=entries if entries in _UNROLLED else "scatter.entries",
    ).add_cells
