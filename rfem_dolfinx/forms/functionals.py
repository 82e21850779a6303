"""Outputs as rows of a sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem, geometry

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.affine_decomposition import quote
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.spaces import lengths, unrolled_dofs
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
            rows.append(_point_rows(output, name, space, ranks))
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


def _point_rows(
    output: PointValues, name: str, space: fem.FunctionSpace, ranks: Ranks
) -> scipy.sparse.csr_array:
    mesh, block, dimension = space.mesh, space.dofmap.bs, space.mesh.geometry.dim
    given = output.points
    if any(not np.array_equal(given, other, equal_nan=True) for other in ranks.gather(given)):
        raise ValueError(f"{name} must have the same points on every rank")
    given = given.reshape(-1, 1) if dimension == 1 and given.ndim < 2 else np.atleast_2d(given)
    if given.shape[1] not in (dimension, 3) or not np.isfinite(given).all():
        raise ValueError(f"{name} needs finite points of shape (m, {dimension}), not {given.shape}")
    points = np.zeros((len(given), 3))
    points[:, : given.shape[1]] = given
    cells, places, misses = _locate(mesh, points)
    everyone = np.array(ranks.gather(misses))
    if (outside := np.flatnonzero(everyone.min(axis=0) > 1e-6)).size:
        where = ", ".join(f"{x:g}" for x in given[outside[0]])
        raise ValueError(f"point {outside[0]} of {name}, at ({where}), is outside the mesh")
    mine = np.flatnonzero(everyone.argmin(axis=0) == ranks.rank)
    element = space.element.basix_element
    values = np.array([element.tabulate(0, places[i : i + 1])[0, 0, :, 0] for i in mine])
    columns = unrolled_dofs(space)[cells[mine]]
    rows = mine[:, None] * block + np.arange(columns.shape[1]) % block
    return scipy.sparse.csr_array(
        (values.repeat(block), (rows.ravel(), columns.ravel())),
        shape=(len(points) * block, lengths(space)[1]),
    )


def _locate(mesh: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each point's nearest owned cell, its place there, and how far outside that it is.

    The distance is measured in the reference cell, so it does not depend on the mesh's units, and
    follows curved cells.
    """
    tdim, gdim, x = mesh.topology.dim, mesh.geometry.dim, mesh.geometry.x
    (nodes, element), owned = geometry_of(mesh), mesh.topology.index_map(tdim).size_local
    cells, places = np.zeros(len(points), dtype=np.int32), np.zeros((len(points), tdim))
    misses = np.full(len(points), np.inf)
    extent = float(np.ptp(x, axis=0).max()) if len(x) else 0.0
    bulge = 1e-7 if element.degree == 1 else 0.2 / max(1, owned) ** (1 / tdim)
    candidates = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, tdim, padding=bulge * extent), points
    )
    simplex = mesh.ufl_cell().is_simplex
    for index, point in enumerate(points):
        for cell in (cell for cell in candidates.links(index) if cell < owned):
            corners = x[nodes[cell]]
            size = np.ptp(corners, axis=0).max()
            shape, target = (corners - corners[0]) / size, (point - corners[0]) / size
            if np.abs(target).max() > 1.5:
                continue
            try:
                place = element.pull_back(target[None, :gdim].copy(), shape[:, :gdim].copy())
            except RuntimeError:  # Newton's method has failed: the point is not in this cell.
                continue
            landed = element.push_forward(place, shape[:, :gdim].copy())[0]
            gap = np.abs(np.pad(landed, (0, 3 - gdim)) - target).max()
            miss = max(gap, -place.min(), (place.sum() if simplex else place.max()) - 1)
            if miss < misses[index]:
                cells[index], places[index], misses[index] = cell, place[0], miss
            if miss < 1e-12:
                break
    return cells, places, misses
