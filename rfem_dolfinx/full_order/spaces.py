"""Checks on the user's forms and spaces, and the arrays that describe the mesh."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.full_order.compat import geometry_of
from rfem_dolfinx.full_order.separate import quote
from rfem_dolfinx.online.ranks import Ranks


def require_real_build(scalar_type: Any = dolfinx.default_scalar_type) -> None:
    """Refuse a build of PETSc whose scalars are not float64."""
    if np.dtype(scalar_type) != np.float64:
        raise UnsupportedFormError(
            f"PETSc was built with {np.dtype(scalar_type)} scalars, but rfem_dolfinx needs a real "
            "build in double precision, not a complex or single one"
        )


def solution_space(a: Any, L: Any, coefficient: Any) -> fem.FunctionSpace:
    """Return the space of the solution, or say why the forms are not supported."""
    require_real_build()
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise UnsupportedFormError(
            "a must be a bilinear UFL form, not yet compiled; "
            "split a residual with ufl.lhs and ufl.rhs"
        )
    space, trial = (argument.ufl_function_space() for argument in a.arguments())
    if space != trial:
        raise UnsupportedFormError("a is not symmetric: its test and trial spaces differ")
    _check_element(space)
    _check_coefficient(coefficient, space)
    if coefficient not in a.coefficients():
        raise UnsupportedFormError(
            f"the coefficient '{coefficient.name}' does not appear in any term of a = {quote(a)}"
        )
    if not is_zero(L):
        require_linear(L, space, "L")
    for name, form in (("a", a), ("L", L)):
        if not is_zero(form):
            _check_integrals(name, form, coefficient)
    return space


def is_zero(form: Any) -> bool:
    """Tell whether a form is one of the ways of writing no load."""
    if isinstance(form, ufl.Form):
        return bool(form.empty())
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)


def require_linear(form: Any, space: fem.FunctionSpace, name: str) -> None:
    """Refuse anything but a linear form on the solution's space."""
    if not isinstance(form, ufl.Form):
        raise UnsupportedFormError(f"{name} must be a linear UFL form, not a {type(form).__name__}")
    try:
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        lowered = ufl.algorithms.compute_form_data(form) if spaces == [space] else None
    except (ufl.algorithms.check_arities.ArityMismatch, ValueError) as error:
        raise UnsupportedFormError(f"{name} = {quote(form)} is not linear: {error}") from None
    if lowered is None:
        raise UnsupportedFormError(
            f"{name} = {quote(form)} is not linear in one TestFunction of the solution's space"
        )


def _check_element(space: fem.FunctionSpace) -> None:
    element = space.ufl_element()
    if element.is_mixed:
        reason = "is mixed"
    elif element.discontinuous:
        reason = "is discontinuous"
    elif element.element_family != basix.ElementFamily.P or len(element.reference_value_shape) > 1:
        reason = f"has the element {element}"
    elif space.component():
        reason = "is a component of another; collapse it"
    elif space.mesh.geometry.x.dtype != np.float64:
        reason = "is on a mesh of single precision"
    else:
        return
    raise UnsupportedFormError(
        f"the solution's space {reason}, but only continuous Lagrange spaces in double precision, "
        "scalar or vector, are supported"
    )


def _check_coefficient(coefficient: Any, space: fem.FunctionSpace) -> None:
    if not isinstance(coefficient, fem.Function):
        raise UnsupportedFormError(
            "the coefficient must be a piecewise constant dolfinx.fem.Function, "
            f"not a {type(coefficient).__name__}"
        )
    own = coefficient.function_space
    if own.mesh.ufl_domain() != space.mesh.ufl_domain() or own.component():
        raise UnsupportedFormError(
            "the coefficient must be a whole Function on the solution's mesh"
        )
    element = own.ufl_element()
    if element.is_quadrature or element.embedded_superdegree != 0 or element.is_real:
        raise UnsupportedFormError(
            f"the coefficient '{coefficient.name}' is not piecewise constant. Interpolate it into "
            "Q = fem.functionspace(mesh, ('DG', 0)) with p = fem.Function(Q); "
            "p.interpolate(coefficient), and write the form with p"
        )


def _check_integrals(name: str, form: ufl.Form, coefficient: fem.Function) -> None:
    for integral in form.integrals():
        kind, integrand = integral.integral_type(), integral.integrand()
        functions = ufl.algorithms.extract_coefficients(integrand)
        if len({*form.ufl_domains(), *ufl.domain.extract_domains(integrand)}) > 1:
            reason = "spans more than one mesh"
        elif kind not in ("cell", "exterior_facet") and (name == "a" or coefficient in functions):
            reason = f"is an integral of type {kind}, but only dx and ds belong to a single cell"
        elif any(
            each.dtype != np.float64 for each in (*functions, *ufl.Form([integral]).constants())
        ):
            reason = "holds complex or single precision data, but only real float64 is supported"
        elif ufl.algorithms.analysis.has_type(integrand, ufl.classes.ComplexValue):
            reason = "is complex, but only real forms are supported"
        else:
            continue
        raise UnsupportedFormError(f"the term {quote(integrand)} of {name} {reason}")


def ranks_of(mesh: dolfinx.mesh.Mesh) -> Ranks:
    """Return the processes that share a mesh."""
    names = mesh.comm.allgather(MPI.Get_processor_name())
    return Ranks(mesh.comm, names.count(names[mesh.comm.rank]))


def unrolled_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return each cell's indices into ``Function.x.array``, ghost cells included."""
    blocks, size = space.dofmap.list, space.dofmap.bs
    dofs = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return np.asarray(dofs.reshape(len(blocks), blocks.shape[1] * size))


def global_blocks(space: fem.FunctionSpace) -> np.ndarray:
    """Return the global index of each of this rank's blocks of dofs, ghosts included."""
    index_map = space.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def lengths(space: fem.FunctionSpace) -> tuple[int, int]:
    """Return the length of ``Function.x.array`` without and with its ghosts."""
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    return index_map.size_local * size, (index_map.size_local + index_map.num_ghosts) * size


@dataclass(frozen=True)
class Cells:
    """This rank's owned cells, in the order of the coefficient's values.

    Attributes:
        index: DOLFINx's index of each.
        components: The number of the coefficient's values in each.
        midpoints: Shape ``(cells, gdim)``.
        volumes: The size of each.
    """

    index: np.ndarray
    components: int
    midpoints: np.ndarray
    volumes: np.ndarray


def cells_of(coefficient: fem.Function, ranks: Ranks) -> Cells:
    """Describe the owned cells."""
    mesh = coefficient.function_space.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    dofs = unrolled_dofs(coefficient.function_space)[:count]
    index = np.argsort(dofs[:, 0], kind="stable")
    if ranks.any((dofs[index].ravel() != np.arange(dofs.size)).any()):
        raise UnsupportedFormError("the coefficient's space must keep each cell's values together")
    nodes = geometry_of(mesh)[0][index]
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    midpoints = sum(points.take(column, axis=0) for column in nodes.T) / nodes.shape[1]
    own = coefficient.function_space
    sizes = fem.assemble_vector(
        fem.form(ufl.TestFunction(own)[(0,) * len(own.value_shape)] * ufl.dx)
    )
    return Cells(index, dofs.shape[1], midpoints, sizes.array[: dofs.size : dofs.shape[1]].copy())


def unit_mass(space: fem.FunctionSpace) -> np.ndarray:
    """Return the mass matrix of an undistorted cell of size 1, over its unrolled dofs."""
    element = space.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    return np.kron(values.T @ (values * weights[:, None]) / weights.sum(), np.eye(space.dofmap.bs))
