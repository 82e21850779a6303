"""Where the values of a function space sit, and how much of the domain each stands for."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.compat import geometry_of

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
    alike: dict[object, dict[int, fem.FunctionSpace]] = {}
    for number, component in enumerate(_components(space)):
        element = component.ufl_element()
        if not component.element.interpolation_ident or element.reference_value_shape != ():
            raise ValueError(
                "a covariance needs a space whose dofs are values at points, such as Lagrange, DG "
                f"or quadrature, not {element}: use RandomField.from_modes"
            )
        alike.setdefault(element, {})[number] = component
    sizes = _cell_sizes(space.mesh)
    return [_describe(components, sizes) for components in alike.values()]


def _components(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.num_sub_spaces:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _components(space.sub(index))


def _describe(components: dict[int, fem.FunctionSpace], sizes: np.ndarray) -> DofPoints:
    space = next(iter(components.values()))
    mesh = space.mesh
    per_cell = space.dofmap.list.shape[1]
    _, first, point_of = np.unique(
        space.dofmap.list.ravel(), return_index=True, return_inverse=True
    )
    cells, local = np.divmod(first, per_cell)
    shapes = _tabulate_geometry(mesh, space.element.interpolation_points)[0]
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    points = np.zeros((len(first), mesh.geometry.dim))
    for shape, nodes in zip(shapes.T, geometry_of(mesh)[0].T):
        points += shape[local, None] * x[nodes[cells]]
    shares = np.repeat(sizes / per_cell, per_cell)
    volumes = np.bincount(point_of[: len(shares)], shares, minlength=len(first))
    dofs = {number: each.dofmap.list.ravel()[first] for number, each in components.items()}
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
