"""The outputs near some solutions, where a functional acts as its tangent does."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rfem_dolfinx.assembly.point import Point
from rfem_dolfinx.assembly.protocol import Assembler, Systems

if TYPE_CHECKING:
    from rfem_dolfinx.forms.lagrangian import Lagrangian


class Outputs:
    """Those of some systems, about states ``(fields, loads, dofs)``. Members are collective."""

    def __init__(
        self, assembler: Assembler, lagrangian: "Lagrangian", systems: Systems, states: np.ndarray
    ) -> None:
        self._assembler, self._lagrangian = assembler, lagrangian
        self._systems, self._states, self._ranks = systems, states, assembler.layout.ranks

    def values(self, solved: np.ndarray | bool = True) -> np.ndarray:
        """Return shape ``(fields, loads, m)``, over all ranks.

        Raises:
            ValueError: If a functional is not finite for a field that has been ``solved``.
        """
        values = self._systems.outputs(self._states)
        for term in self._lagrangian.functionals:
            values[:, :, term.index] = self._lagrangian.value(term, self._point)
        values = self._ranks.sum(values)
        for term in self._lagrangian.functionals:
            if (bad := solved & ~np.isfinite(values[:, :, term.index]).all(axis=1)).any():
                number = self._systems.numbers[bad.argmax()]
                raise ValueError(f"{term.name} is NaN or infinite for field {number}")
        return np.asarray(values)

    def of(self, changes: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Do as `Systems.outputs` for changes in the states."""
        values = self._systems.outputs(changes, absolute)
        for index, tangents in self._tangents:
            pair = (np.abs(changes), np.abs(tangents)) if absolute else (changes, tangents)
            values[:, :, index] = np.vecdot(*pair)
        return values

    @cached_property
    def norms(self) -> np.ndarray:
        """Bound each on changes of L2 norm 1: ``(fields or 1, loads or 1, m)``."""
        norms = self._systems.output_norms()[:, None]
        if self._tangents:
            norms = np.array(np.broadcast_to(norms, (*self._states.shape[:2], norms.shape[2])))
        for index, tangents in self._tangents:
            squares = np.square(tangents) @ self._assembler.inverse_mass
            norms[:, :, index] = self._ranks.sum(np.sqrt(squares))
        return norms

    def vectors(self, mixes: np.ndarray) -> np.ndarray:
        """Return each load's derivative in its state, given weights ``(..., loads, m)``."""
        rows = self._systems.output_vectors(mixes)
        for index, tangents in self._tangents:
            rows = rows + mixes[:, :, index, None] * tangents
        return rows

    @cached_property
    def _point(self) -> Point:
        return Point(self._systems.data[:, None], self._states)

    @cached_property
    def _tangents(self) -> list[tuple[int, np.ndarray]]:
        """The index of each functional, and its vectors.

        A root has no slope where its argument is zero, as ``sqrt(dot(grad(u), grad(u)))`` in a cell
        whose dofs are all held. Those that no query moves count for nothing.
        """
        if not self._lagrangian.functionals:
            return []
        found, fixed, lifted = [], ~self._assembler.layout.free, self._assembler.lifted
        if lifted is not None:
            fixed[lifted[0]] = False
        for term in self._lagrangian.functionals:
            tangents = self._lagrangian.tangent(term, self._point)
            tangents[~np.isfinite(tangents) & fixed] = 0.0
            found.append((term.index, self._assembler.folded(tangents)))
        return found
