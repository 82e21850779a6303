"""Checks on the user's forms and spaces, before anything is compiled."""

from typing import Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.affine_decomposition import quote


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
