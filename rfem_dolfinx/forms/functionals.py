"""Outputs as rows of a sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.affine_decomposition import quote
from rfem_dolfinx.forms.points import point_rows
from rfem_dolfinx.forms.validate import require_linear
from rfem_dolfinx.options import PointValues
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Outputs:
    """Linear functionals of the solution.

    Attributes:
        matrix: Shape ``(m, dofs)``, unassembled: an output is the sum of the ranks' products.
        ranks: The processes that share the mesh.
    """

    matrix: scipy.sparse.csr_array
    ranks: Ranks

    def evaluate(self, rows: np.ndarray) -> np.ndarray:
        """Return the outputs, ``(N, m)``, of solution rows, ``(N, dofs)``. Collective."""
        values = np.array([self.matrix @ row for row in rows]).reshape(
            len(rows), self.matrix.shape[0]
        )
        return np.asarray(self.ranks.sum(values))


def read_outputs(
    outputs: Sequence[Any], coefficient: fem.Function, space: fem.FunctionSpace, ranks: Ranks
) -> Outputs:
    """Turn linear forms and `PointValues` into rows."""
    rows = []
    for index, output in enumerate(outputs):
        name = f"outputs[{index}]"
        if isinstance(output, PointValues):
            rows.append(point_rows(output.points, name, space, ranks))
            continue
        require_linear(output, space, name)
        if coefficient in output.coefficients():
            raise UnsupportedFormError(
                f"{name} = {quote(output)} holds the coefficient, so it is not one fixed linear "
                "functional. Compute it from the solution instead"
            )
        rows.append(scipy.sparse.csr_array(fem.assemble_vector(fem.form(output)).array[None]))
        if ranks.any(not np.isfinite(rows[-1].data).all()):
            raise ValueError(f"{name} has values that are NaN or infinite")
    return Outputs(scipy.sparse.vstack(rows, format="csr"), ranks)
