"""How format 1 reads a problem. Its tables and marks fit no other terms, and no other order.

A problem that is loaded from such a file keeps those terms when it is saved again.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.bilinear_form import Signs, expanded_operator
from rfem_dolfinx.forms.compat import file_cells
from rfem_dolfinx.forms.input_order import Numbering, number_dofs
from rfem_dolfinx.forms.leaf_tables import LeafTables
from rfem_dolfinx.forms.terms import Operator, integrated_operator


@dataclass(frozen=True)
class SplitOperator(Operator):
    """An operator in which each summand of a weight is a term, whose weight must be positive."""


def read_operator(tables: LeafTables) -> tuple[SplitOperator, Signs]:
    """Return the terms that format 1 has for the bilinear form. Collective."""
    operator, signs = expanded_operator(*integrated_operator(tables, keep_sums=False), tables)
    return SplitOperator(operator.terms, operator.fixed, operator.equal), signs


def numbering(space: fem.FunctionSpace) -> Numbering:
    """Return DOLFINx's record of the input, though a refined mesh's depends on the ranks."""
    mesh = space.mesh
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    cells = file_cells(mesh)[: cell_map.size_local]
    if mesh.comm.allreduce(len(cells) != cell_map.size_local):  # A submesh has no record.
        cells = np.arange(*cell_map.local_range)
    return number_dofs(space, cells)
