"""Notices when data that the offline stage used has changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.full_order.boundary import dirichlet_data
from rfem_dolfinx.full_order.compat import bc_data
from rfem_dolfinx.full_order.spaces import is_zero
from rfem_dolfinx.online.lanes import kernel, prefetch_far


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


@kernel
def _hash(words: np.ndarray) -> int:
    # Half the memory traffic of comparing with a copy. Each step is invertible, so a change to one
    # word always shows, and changes to several cancel once in 2**64.
    total = key = np.uint64(0)
    for start in range(0, len(words), 128):
        for ahead in range(512, 640, 8):
            prefetch_far(words, start + ahead)
        part = words[start : start + 128]
        for i in range(len(part)):
            key += np.uint64(0x9E3779B97F4A7C15)
            word = part[i] ^ key
            word = (word ^ (word >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            word = (word ^ (word >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
            total += word ^ (word >> np.uint64(32))
    return total  # type: ignore[return-value]
