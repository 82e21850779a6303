"""The values of any element's basis functions at points in given cells."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compat import geometry_of, stored_at
from rfem_dolfinx.forms.spaces import transformation


def basis_values(space: fem.FunctionSpace, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return shape ``(points, dofs in a cell, value size)``, given reference coordinates."""
    values = _pushed_forward(space.ufl_element(), space.mesh, cells, places)
    if space.element.needs_dof_transformations:
        ways = space.mesh.topology.get_cell_permutation_info()[cells]
        for way in np.unique(ways):
            values[ways == way] = (
                transformation(space.ufl_element(), int(way)) @ values[ways == way]
            )
    return values


def _pushed_forward(element: Any, mesh: Any, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    if element.is_quadrature:
        raise UnsupportedFormError("a function in a quadrature space has no value at other points")
    space = ufl.FunctionSpace(mesh.ufl_domain(), element)
    values = np.zeros((len(cells), element.dim, space.value_size))
    if element.is_real:
        values[:] = np.eye(element.dim)
    elif element.is_mixed:
        dof = component = 0
        for each in element.sub_elements:
            part = _pushed_forward(each, mesh, cells, places)
            values[:, dof : dof + each.dim, component : component + part.shape[2]] = part
            dof, component = dof + each.dim, component + part.shape[2]
    elif element.sub_elements:
        scalar = _pushed_forward(element.sub_elements[0], mesh, cells, places)[:, :, 0]
        for component, index in enumerate(np.ndindex(space.value_shape)):
            values[:, stored_at(space, index) :: element.block_size, component] = scalar
    else:
        own = element.basix_element
        values = own.tabulate(0, np.ascontiguousarray(places))[0]
        if own.map_type != basix.MapType.identity:
            shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
            nodes = mesh.geometry.x[geometry_of(mesh)[0][cells], : mesh.geometry.dim]
            slopes = shape.tabulate(1, np.ascontiguousarray(places))[1:, :, :, 0]
            jacobians = np.ascontiguousarray(
                np.einsum("dpn,pnx->pxd", slopes, nodes - nodes[:, :1])
            )
            if mesh.geometry.dim == mesh.topology.dim:
                sizes = np.linalg.det(jacobians)
            else:
                sizes = np.sqrt(np.linalg.det(jacobians.mT @ jacobians))
            inverses = np.ascontiguousarray(np.linalg.pinv(jacobians))
            values = own.push_forward(np.ascontiguousarray(values), jacobians, sizes, inverses)
    return np.asarray(values)
