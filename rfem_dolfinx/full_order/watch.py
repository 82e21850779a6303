"""Notices when data that the offline stage used has changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.full_order.boundary import dirichlet_data
from rfem_dolfinx.full_order.compat import bc_data
from rfem_dolfinx.full_order.spaces import is_zero
from rfem_dolfinx.online.lanes import kernel


class Watch:
    """Keeps a copy of every number in the forms, the boundary conditions and the mesh."""

    def __init__(
        self,
        forms: dict[str, Any],
        coefficient: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        space: fem.FunctionSpace,
    ) -> None:
        """Copy the data. ``forms`` maps a name for messages to each form."""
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
        self._data = [(name, _bits(live), _bits(live).copy()) for name, live in found.values()]
        self._bc_data = [(_bits(bc_data(bc)), _bits(bc_data(bc)).copy()) for bc in bcs]
        self._bcs, self._space = bcs, space
        self._boundary = dirichlet_data(bcs, space)[1]

    def check(self) -> None:
        """Raise, on this rank, if its data has changed."""
        for name, live, copy in self._data:
            if _differ(live, copy):
                raise _stale(name)
        for index, (live, copy) in enumerate(self._bc_data):
            # A Function may change away from the boundary, and harm nothing.
            if _differ(live, copy):
                values = np.zeros_like(self._boundary)
                for bc in self._bcs:
                    bc.set(values)
                if _differ(_bits(values), _bits(self._boundary)):
                    raise _stale(f"the boundary value of bcs[{index}]")
                copy[:] = live


def _stale(name: str) -> StaleProblemError:
    return StaleProblemError(
        f"{name} has changed since the offline stage: call rebuild(), or restore its value"
    )


def _bits(array: np.ndarray) -> np.ndarray:
    return np.asarray(array).reshape(-1).view(np.uint64)


@kernel
def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    bits = np.uint64(0)
    for i in range(len(first)):
        bits |= first[i] ^ second[i]
    return bool(bits)
