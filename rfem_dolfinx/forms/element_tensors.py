"""Each cell's own matrix or load, from DOLFINx's assembler.

The forms are assembled on a *broken* copy of the space, in which no two cells share a dof.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.forms.compiling import by_rule, reusable
from rfem_dolfinx.forms.leaf_tables import Setting
from rfem_dolfinx.forms.spaces import lengths, unrolled_dofs


class CellTensors:
    """The cell matrices, or the cell vectors, of several parts of a form."""

    def __init__(
        self, parts: Sequence[Sequence[ufl.Integral]], setting: Setting, by_point: bool = False
    ) -> None:
        """Compile the parts, if ``by_point`` so that one point can be asked for. Collective."""
        self._selector = setting.selector if by_point else None
        factor = setting.selector.factor if by_point else 1
        # One form serves all the parts, so that there is only one to compile.
        self._switch = fem.Constant(setting.forms.space.mesh, np.zeros(len(parts)))
        whole = ufl.Form(
            [
                integral.reconstruct(integrand=self._switch[index] * factor * integral.integrand())
                for index, part in enumerate(parts)
                for integral in part
            ]
        )
        self._space = setting.broken
        self._cells = setting.cells.index
        swap = {old: ufl.Argument(self._space, old.number()) for old in whole.arguments()}
        whole = ufl.replace(whole, swap)
        if len(swap) == 1:
            whole = reusable(whole, self._space.mesh)
        self._forms = [setting.forms.compile(each) for each in by_rule(whole)]
        self._matrices = [fem.create_matrix(each) for each in self._forms if each.rank == 2]

    def of(self, part: int, point: tuple[float, ...] | None = None) -> np.ndarray:
        """Return a part's matrices, ``(cells, nd, nd)``, or vectors, ``(cells, nd)``.

        Given a quadrature point, they hold only what it adds. The next call may overwrite them.
        """
        self._switch.value = np.arange(len(self._switch.value)) == part
        if self._selector is not None:
            self._selector.choose(point)
        if not self._matrices:
            vector = np.zeros(lengths(self._space)[1])
            for form in self._forms:
                fem.assemble_vector(vector, form)
            return np.asarray(vector[unrolled_dofs(self._space)[self._cells]])
        dofmap, blocks = self._space.dofmap, []
        for matrix, form in zip(self._matrices, self._forms):
            matrix.data[:] = 0.0
            fem.assemble_matrix(matrix, form)
            blocks.append(_blocks(matrix, dofmap.list[self._cells], dofmap.bs))
        return np.ascontiguousarray(sum(blocks[1:], blocks[0]))


def _blocks(matrix: Any, nodes: np.ndarray, block: int) -> np.ndarray:
    """Cut a block diagonal matrix into its blocks, whose rows are ``nodes``."""
    count, size = nodes.shape
    entries, starts = matrix.data.reshape(-1, block, block), matrix.indptr
    # A cell that no integral covers has no entries.
    covered = starts[nodes[:, 0] + 1] > starts[nodes[:, 0]]
    if covered.all() and np.array_equal(nodes.ravel(), np.arange(nodes.size)):
        rows = entries[: count * size * size].reshape(count, size, size, block, block)
    else:
        place = np.argsort(np.argsort(nodes[covered], axis=1), axis=1)
        rows = np.zeros((count, size, size, block, block))
        rows[covered] = entries[starts[nodes[covered]][:, :, None] + place[:, None, :]]
    return np.asarray(rows.transpose(0, 1, 3, 2, 4).reshape(count, size * block, size * block))
