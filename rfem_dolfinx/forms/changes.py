"""Notices when data that the offline stage used has changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.forms.compat import contains, values_of
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.naming import describe, terminals
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.kernels.simd import kernel, prefetch_far

_KEYS = np.random.default_rng(0).integers(2**64, size=128, dtype=np.uint64)
_REMEDY = "call rebuild(), or restore its value"
_OFFER = ". If it is meant to change between calls, list it in parameters= of SketchedProblem"


class Watch:
    """Keeps a hash of the mesh, and of the numbers in the forms and conditions that are fixed."""

    def __init__(self, forms: Forms, sources: Sources) -> None:
        self._forms = forms.named()
        self._sources = sources
        self._bcs = tuple(forms.bcs)
        self._spaces = forms.spaces
        found = {id(each): each for form in self._forms.values() for each in terminals(form)}
        watched = [(each, values_of(each)) for each in found.values() if sources.find(each) is None]
        watched.append((None, forms.space.mesh.geometry.x))
        self._data = [(thing, _bits(live), _hash(_bits(live))) for thing, live in watched]
        self._is_fixed = [sources.find(bc.g) is None for bc in self._bcs]
        views = {i: _bits(values_of(bc.g)) for i, bc in enumerate(self._bcs) if self._is_fixed[i]}
        self._bc_data = {index: (live, _hash(live)) for index, live in views.items()}
        self._boundary = self._fixed_values()

    def check(self) -> None:
        """Raise, on this rank, if its data has changed."""
        for thing, live, before in self._data:
            if _hash(live) != before:
                if thing is None:
                    raise _stale("the mesh's geometry", "")
                raise _stale(describe(thing, self._forms, self._sources), _OFFER)
        for index, (live, before) in self._bc_data.items():
            # A Function may change away from the boundary, and harm nothing.
            if _hash(live) != before:
                if not np.array_equal(self._fixed_values(), self._boundary, equal_nan=True):
                    raise _stale(f"the boundary value of bcs[{index}]", _OFFER)
                self._bc_data[index] = live, _hash(live)

    def conditions_changed(self, bcs: Sequence[Any] | None) -> bool:
        """Tell whether these are other conditions, or in another order, than those read."""
        given = () if bcs is None else bcs
        return len(given) != len(self._bcs) or any(x is not y for x, y in zip(given, self._bcs))

    def _fixed_values(self) -> np.ndarray:
        blocks = [np.zeros(lengths(space)[1]) for space in self._spaces]
        for bc, is_fixed in zip(self._bcs, self._is_fixed):
            values = next(x for x, V in zip(blocks, self._spaces) if contains(V, bc.function_space))
            if is_fixed:
                bc.set(values)
            else:
                values[bc.dof_indices()[0]] = 0.0
        return np.concatenate(blocks)


def _stale(name: str, offer: str) -> StaleProblemError:
    return StaleProblemError(f"{name} has changed since the offline stage: {_REMEDY}{offer}")


def _bits(array: np.ndarray) -> np.ndarray:
    return np.asarray(array).reshape(-1).view(np.uint64)


def _hash(words: np.ndarray) -> int:
    """Hash the words, with half the memory traffic of comparing them with a copy."""
    return int(_keyed_hash(words, _KEYS))


@kernel
def _keyed_hash(words: np.ndarray, keys: np.ndarray) -> Any:
    # Each stretch gets the NH hash of UMAC (Black et al., 1999), which misses a change once in
    # 2**32 at worst. Its products of 32-bit halves are quick on any vector unit.
    total, half, low = np.uint64(0), np.uint64(32), np.uint64(2**32 - 1)
    for start in range(0, len(words), len(keys)):
        for ahead in range(512, 512 + len(keys), 8):
            prefetch_far(words, start + ahead)
        part, products = words[start : start + len(keys)], np.uint64(0)
        for i in range(len(part)):
            word = part[i] + keys[i]
            products += (word & low) * (word >> half)
        # These steps are invertible, so a stretch that has changed always shows.
        total = (total ^ (total >> half)) * np.uint64(0xBF58476D1CE4E5B9) + products
    return total
