"""Where the values of a function space sit, and how much of the domain each stands for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.naming import element_name
from rfem_dolfinx.forms.spaces import unrolled_dofs

# Cells whose Jacobians are held at a time.
_BLOCK = 2**15


@dataclass(frozen=True)
class DofPoints:
    """This rank's points of one scalar element, ghosts included.

    Attributes:
        points: Shape ``(n, gdim)``.
        volumes: Each owned cell's size, shared equally among its points. Shape ``(n,)``.
        dofs: For each component with this element, the points' indices into ``Function.x.array``.
    """

    points: np.ndarray
    volumes: np.ndarray
    dofs: dict[int, np.ndarray]


def dof_points(space: fem.FunctionSpace) -> list[DofPoints]:
    """Describe each distinct scalar element of a space. Components are numbered depth first."""
    alike: dict[Any, dict[int, np.ndarray]] = {}
    for number, (element, dofs) in enumerate(_components(space)):
        alike.setdefault(element, {})[number] = dofs
    references = [_reference_points(element) for element in alike]
    sizes = _cell_sizes(space.mesh)
    return [_describe(space.mesh, *each, sizes) for each in zip(references, alike.values())]


def _components(space: fem.FunctionSpace) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each component's element, and its dofs in each cell."""
    element = space.ufl_element()
    if element.is_mixed:
        for index in range(space.num_sub_spaces):
            yield from _components(space.sub(index))
        return
    # Not by subspaces, of which DOLFINx gives a vector quadrature space none.
    scalar, dofs = (element.sub_elements or [element])[0], unrolled_dofs(space)
    for index in range(element.block_size):
        yield scalar, dofs[:, index :: element.block_size]


def _reference_points(element: Any) -> np.ndarray:
    if element.is_quadrature:
        return np.asarray(element.custom_quadrature()[0])
    native = None if element.is_real else element.basix_element
    if (
        native is None
        or not native.interpolation_is_identity
        or element.reference_value_shape != ()
    ):
        raise ValueError(
            "a covariance needs a space whose dofs are values at points, such as Lagrange, DG "
            f"or quadrature, not {element_name(element)}: use RandomField.from_modes"
        )
    return np.asarray(native.points)


def _describe(
    mesh: dolfinx.mesh.Mesh,
    reference: np.ndarray,
    components: dict[int, np.ndarray],
    sizes: np.ndarray,
) -> DofPoints:
    per_cell = len(reference)
    _, first, point_of = np.unique(
        next(iter(components.values())).ravel(), return_index=True, return_inverse=True
    )
    cells, local = np.divmod(first, per_cell)
    shapes = _tabulate_geometry(mesh, reference)[0]
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    points = np.zeros((len(first), mesh.geometry.dim))
    for shape, nodes in zip(shapes.T, geometry_of(mesh)[0].T):
        points += shape[local, None] * x[nodes[cells]]
    shares = np.repeat(sizes / per_cell, per_cell)
    volumes = np.bincount(point_of[: len(shares)], shares, minlength=len(first))
    dofs = {number: each.ravel()[first] for number, each in components.items()}
    return DofPoints(points, volumes, dofs)


def _tabulate_geometry(mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> np.ndarray:
    """Return the geometry's shape functions and their derivatives: (1 + tdim, points, nodes)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, np.asarray(points, dtype=element.dtype))
    return np.asarray(table[..., 0], dtype=np.float64)


def _cell_sizes(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the size of each owned cell, by the midpoint rule, which serves for a weight."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    cell = mesh.basix_cell()
    derivatives = _tabulate_geometry(mesh, basix.geometry(cell).mean(axis=0)[None])[1:, 0]
    nodes = geometry_of(mesh)[0][:count]
    sizes = np.empty(count)
    for start in range(0, count, _BLOCK):
        tangents = derivatives @ mesh.geometry.x[nodes[start : start + _BLOCK]]
        metric = tangents @ tangents.swapaxes(1, 2)
        sizes[start : start + _BLOCK] = np.sqrt(np.abs(np.linalg.det(metric)))
    return np.asarray(sizes * basix.cell.volume(cell))
