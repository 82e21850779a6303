"""Notices when data that the offline stage used has changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.forms.compat import bc_data
from rfem_dolfinx.forms.dirichlet import dirichlet_data
from rfem_dolfinx.forms.validate import is_zero
from rfem_dolfinx.kernels.simd import kernel, prefetch_far

_KEYS = np.random.default_rng(0).integers(2**64, size=128, dtype=np.uint64)


class Watch:
    """Keeps a hash of all the numbers in the forms, the boundary conditions and the mesh."""

    def __init__(
        self,
        forms: dict[str, Any],
        coefficient: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        space: fem.FunctionSpace,
    ) -> None:
        """Hash the data. ``forms`` maps a name for messages to each form."""
        found = {id(space.mesh): ("the mesh's geometry", space.mesh.geometry.x)}
        for name, form in forms.items():
            if not is_zero(form):
                for each in form.coefficients():
                    found.setdefault(
                        id(each), (f"the Function '{each.name}' in {name}", each.x.array)
                    )
                for each in form.constants():
                    found.setdefault(id(each), (f"a Constant in {name}", each.value))
        found.pop(id(coefficient), None)
        self._data = [(name, _bits(live), _hash(_bits(live))) for name, live in found.values()]
        self._bc_data = [(_bits(bc_data(bc)), _hash(_bits(bc_data(bc)))) for bc in bcs]
        self._bcs, self._space = bcs, space
        self._boundary = dirichlet_data(bcs, space)[1]

    def check(self) -> None:
        """Raise, on this rank, if its data has changed."""
        for name, live, before in self._data:
            if _hash(live) != before:
                raise _stale(name)
        for index, (live, before) in enumerate(self._bc_data):
            # A Function may change away from the boundary, and harm nothing.
            if _hash(live) != before:
                values = np.zeros_like(self._boundary)
                for bc in self._bcs:
                    bc.set(values)
                if not np.array_equal(values, self._boundary):
                    raise _stale(f"the boundary value of bcs[{index}]")
                self._bc_data[index] = live, _hash(live)


def _stale(name: str) -> StaleProblemError:
    return StaleProblemError(
        f"{name} has changed since the offline stage: call rebuild(), or restore its value"
    )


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
