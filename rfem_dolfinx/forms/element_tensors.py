"""Each cell's own matrix or load, from DOLFINx's assembler.

The forms are assembled on a *broken* copy of the space, in which no two cells share a dof.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.forms.spaces import Cells, unrolled_dofs


def cell_tensors(
    parts: Sequence[Sequence[ufl.Integral]], space: fem.FunctionSpace, cells: Cells
) -> Iterator[np.ndarray]:
    """Yield each part's cell matrices, ``(cells, nd, nd)``, or cell vectors, ``(cells, nd)``."""
    element = space.element.basix_element
    broken = fem.functionspace(
        space.mesh,
        basix.ufl.element(
            element.family,
            element.cell_type,
            element.degree,
            element.lagrange_variant,
            discontinuous=True,
            shape=space.value_shape or None,
        ),
    )
    # One form serves all the parts, so that there is only one to compile.
    switch = fem.Constant(space.mesh, np.zeros(len(parts)))
    whole = ufl.Form(
        [
            integral.reconstruct(integrand=switch[index] * integral.integrand())
            for index, part in enumerate(parts)
            for integral in part
        ]
    )
    swap = {old: ufl.Argument(broken, old.number()) for old in whole.arguments()}
    form = fem.form(ufl.replace(whole, swap))
    dofs = unrolled_dofs(broken)[cells.index]
    matrix = fem.create_matrix(form) if form.rank == 2 else None
    for index in range(len(parts)):
        switch.value = np.arange(len(parts)) == index
        if matrix is None:
            yield fem.assemble_vector(form).array[dofs]
        else:
            matrix.data[:] = 0.0
            fem.assemble_matrix(matrix, form)
            yield _blocks(matrix, broken.dofmap.list[cells.index], broken.dofmap.bs)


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
