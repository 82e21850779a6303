"""Tells whether a form without weights is a sum of energies, which Cholesky and CG can solve."""

import numpy as np

from rfem_dolfinx.assembly.lane_form import Dofs
from rfem_dolfinx.forms.form_parts import FormReader

# A cell's matrix is known to this share of its largest entry: some thousands of roundings.
_ROUNDING = 1e-12


def is_sum_of_energies(reader: FormReader, probes: np.ndarray) -> bool:
    """Tell whether each cell's matrix, and each wall's, is symmetric and has no negative mode.

    That is asked of the reference and of a random row, and of the branches that those do not take.
    A form that is definite only as a whole, as Nitsche's is, need not be so for the next field.
    Collective.
    """
    fixed, varying = reader.parts_of_a
    cells, size = reader.blocks[0].table.shape
    kinds = sorted({each.integral_type() for each in (*fixed, *varying)})
    if not set(kinds) <= {"cell", "exterior_facet"}:
        return False
    apart = [Dofs(np.arange(cells * size, dtype=np.int32).reshape(cells, size))]
    for changing in (varying, *filter(None, [reader.all_branches])):
        for kind in kinds:
            integrals = [each for each in (*fixed, *changing) if each.integral_type() == kind]
            form = reader.compiler.compile(
                integrals, cells * size**2, apart, lambda i, j: i * size + j % size
            )
            for row in probes:
                matrices = form.rows(row[None]).reshape(cells, size, size)
                if reader.ranks.any(not _are_energies(matrices)):
                    return False
    return True


def _are_energies(matrices: np.ndarray) -> bool:
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    if not np.isfinite(sizes).all():
        return False
    matrices /= np.where(sizes > 0, sizes, 1.0)
    if (np.abs(matrices - matrices.mT) > _ROUNDING).any():
        return False
    try:
        np.linalg.cholesky(matrices + _ROUNDING * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True
