"""Finite element functions as values on straight simplices, which any renderer can draw.

Everything is tabulated with Basix, so nothing is compiled and no communicator is created.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import basix
import numpy as np

from rfem_dolfinx.forms.compat import geometry_of

if TYPE_CHECKING:
    from dolfinx import fem, mesh

# Cells are split less finely when a picture would otherwise have more simplices than this.
_SIMPLEX_BUDGET = 500_000


@dataclass(frozen=True)
class Lattice:
    """A reference cell split into simplices.

    Attributes:
        points: Reference coordinates, shape (points, tdim).
        simplices: Indices into `points`, shape (simplices, tdim + 1).
    """

    points: np.ndarray
    simplices: np.ndarray


def split_reference_cell(tdim: int, is_simplex: bool, divisions: int) -> Lattice:
    """Split the reference simplex or cube by Kuhn's triangulation, `divisions` to an edge."""
    corners = np.array(list(itertools.product(range(divisions), repeat=tdim)))
    steps = np.eye(tdim, dtype=int)[list(itertools.permutations(range(tdim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    vertices = (corners[:, None, None] + paths).reshape(-1, tdim + 1, tdim)
    if is_simplex:
        # A shear takes the part of the cube with y1 >= y2 >= ... to the reference simplex.
        vertices = -np.diff(vertices, axis=2, append=0)
        vertices = vertices[(vertices >= 0).all(axis=(1, 2))]
    points, indices = np.unique(vertices.reshape(-1, tdim), axis=0, return_inverse=True)
    return Lattice(points / divisions, indices.reshape(-1, tdim + 1))


def lattice_for(domain: mesh.Mesh, degree: int) -> Lattice:
    """Return a lattice that resolves the cells' curvature and functions of this degree."""
    tdim = domain.topology.dim
    is_simplex = domain.ufl_cell().is_simplex
    degree = max(degree, _coordinate_element(domain).degree)
    divisions = 1 if is_simplex and degree == 1 else 2 * degree
    cells = domain.topology.index_map(tdim).size_global
    cells *= len(split_reference_cell(tdim, is_simplex, 1).simplices)
    affordable = int((_SIMPLEX_BUDGET / max(cells, 1)) ** (1 / tdim))
    return split_reference_cell(tdim, is_simplex, max(1, min(divisions, affordable)))


def positions(domain: mesh.Mesh, points: np.ndarray) -> np.ndarray:
    """Map reference points into each owned cell: shape (cells, points, 3)."""
    return _coordinate_element(domain).tabulate(0, points)[0, :, :, 0] @ _cell_nodes(domain)


def values(function: fem.Function, points: np.ndarray) -> np.ndarray:
    """Evaluate a Lagrange function in each owned cell: shape (cells, points, components)."""
    return _shape_functions(function, points) @ _cell_dofs(function)


def squared_norms(exact: fem.Function, other: fem.Function) -> np.ndarray:
    """Return the squared L2 norms of `other - exact` and `exact` over the owned cells."""
    domain = exact.function_space.mesh
    geometry = _coordinate_element(domain)
    degree = max(f.function_space.ufl_element().degree for f in (exact, other))
    points, weights = basix.make_quadrature(geometry.cell_type, 2 * (degree + geometry.degree - 1))
    points = points.astype(domain.geometry.x.dtype)
    gradients = geometry.tabulate(1, points)[1:, :, :, 0]
    nodes, exact_dofs, other_dofs = _cell_nodes(domain), _cell_dofs(exact), _cell_dofs(other)
    exact_shapes, other_shapes = _shape_functions(exact, points), _shape_functions(other, points)
    total = np.zeros(2)
    for q, weight in enumerate(weights):
        tangents = gradients[:, q] @ nodes
        volume = weight * np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))
        value = exact_shapes[q] @ exact_dofs
        for i, integrand in enumerate((other_shapes[q] @ other_dofs - value, value)):
            total[i] += volume @ (integrand**2).sum(axis=1)
    return total


def _coordinate_element(domain: mesh.Mesh) -> basix.finite_element.FiniteElement:
    return domain.ufl_domain().ufl_coordinate_element().basix_element


def _owned_cells(domain: mesh.Mesh) -> slice:
    return slice(domain.topology.index_map(domain.topology.dim).size_local)


def _cell_nodes(domain: mesh.Mesh) -> np.ndarray:
    return domain.geometry.x[geometry_of(domain)[0][_owned_cells(domain)]].astype(np.float64)


def _cell_dofs(function: fem.Function) -> np.ndarray:
    space = function.function_space
    blocks = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    return blocks[space.dofmap.list[_owned_cells(space.mesh)]].astype(np.float64)


def _shape_functions(function: fem.Function, points: np.ndarray) -> np.ndarray:
    return function.function_space.element.basix_element.tabulate(0, points)[0, :, :, 0]
