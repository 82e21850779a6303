"""Checks on the user's forms and spaces, before anything is compiled."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.blocks import blocks_of, spaces_of
from rfem_dolfinx.forms.compiling import tags_of
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.naming import (
    describe,
    element_name,
    has_name,
    measure_name,
    quote,
    terminals,
)
from rfem_dolfinx.forms.variables import Sources, parts_of


def require_real_build(scalar_type: Any = dolfinx.default_scalar_type) -> None:
    """Refuse a build of PETSc whose scalars are not float64."""
    if np.dtype(scalar_type) != np.float64:
        raise UnsupportedFormError(
            f"PETSc was built with {np.dtype(scalar_type)} scalars, but rfem_dolfinx needs a real "
            "build in double precision, not a complex or single one"
        )


def solution_space(
    a: Any, L: Any, coefficient: Any, parameters: Sequence[Any] = (), loads: Any = None
) -> fem.FunctionSpace:
    """Return the space of the solution, or say why the forms are not supported."""
    require_real_build()
    space, *others = spaces = spaces_of(a)
    if any(each.mesh is not space.mesh for each in others):
        raise UnsupportedFormError("a spans more than one mesh: its blocks' meshes differ")
    if any(each.component() for each in spaces):
        raise UnsupportedFormError("the solution's space is a component of another; collapse it")
    if space.mesh.geometry.x.dtype != np.float64:
        raise UnsupportedFormError("the mesh is of single precision, but only float64 is supported")
    sources = _check_variables(coefficient, parameters, space)
    _check_integrals("a", a, sources)
    if loads is not None and not len(loads):
        raise ValueError("loads is empty: give at least one load, or leave it out")
    if not is_zero(L) and (L is not None or loads is None):
        check_linear_form(L, "L", spaces, sources)
    return space


def require_weighted(forms: Forms, sources: Sources) -> None:
    """Refuse what is plainly no weighted sum of the cell matrices of a Lagrange space."""
    element = forms.space.ufl_element()
    if forms.constraints:
        raise UnsupportedFormError("the problem has constraints")
    if element.is_mixed or any(each.part() is not None for each in forms.a.arguments()):
        raise UnsupportedFormError("the solution's space is mixed")
    lagrange = element.element_family == basix.ElementFamily.P and not element.discontinuous
    if not lagrange or len(element.reference_value_shape) > 1:
        raise UnsupportedFormError(
            f"the solution's space has the element {element_name(element)}, not a continuous "
            "Lagrange one, scalar or vector"
        )
    for name, form in forms.named().items():
        for each in form.integrals():
            kind = each.integral_type()
            if kind not in ("cell", "exterior_facet") and (name == "a" or sources.held_by(each)):
                raise UnsupportedFormError(
                    f"the term {quote(each, sources)} of {name} is an integral of type {kind}, "
                    "but only dx and ds belong to a single cell"
                )


def require_used(forms: Forms, sources: Sources) -> None:
    """Refuse a coefficient or a parameter that no form and no condition holds."""
    used = {sources.find(bc.g) for bc in forms.bcs}
    used = used.union(*map(sources.held_by, forms.named().values()))
    for index, each in enumerate(sources.objects):
        if index in used:
            continue
        if index >= sources.coefficients:
            raise ValueError(
                f"{sources.names[index]}, {describe(each)}, does not appear in a, L, loads, bcs "
                "or outputs. Pass the very object that the forms hold"
            )
        name = coefficient_name(each)
        if sources.coefficients > 1:
            name = f"Constant {index} of the coefficient"
        raise UnsupportedFormError(
            f"{name} does not appear in any term of a = {quote(forms.a, sources)}, nor in a load "
            "or output. Pass the very object that the forms hold"
        )


def coefficient_name(coefficient: Any) -> str:
    """Return what a message calls the coefficient."""
    if has_name(coefficient):
        return f"the coefficient '{coefficient.name}'"
    several = isinstance(coefficient, list | tuple)
    return "the coefficient" if several else f"the coefficient, {describe(coefficient)},"


def is_zero(form: Any) -> bool:
    """Tell whether a form is one of the ways of writing no load."""
    if isinstance(form, ufl.Form):
        return bool(form.empty())
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)


def is_functional(form: Any) -> bool:
    """Tell whether something is a form without arguments."""
    is_form = isinstance(form, ufl.Form) and not form.empty()
    return is_form and not ufl.algorithms.extract_type(form, ufl.Argument)


def check_functional(form: ufl.Form, name: str, sources: Sources) -> None:
    """Refuse a form without arguments that DOLFINx would not assemble."""
    _check_integrals(name, form, sources)
    require_linear(form, name, sources)


def has_functional_in_coefficient(forms: Forms, sources: Sources) -> bool:
    """Tell whether the coefficient is in an output that is a functional."""
    held = set().union(*map(sources.held_by, filter(is_functional, forms.outputs)))
    return any(index < sources.coefficients for index in held)


def check_linear_form(
    form: Any, name: str, spaces: Sequence[fem.FunctionSpace], sources: Sources
) -> None:
    """Refuse anything but a linear form on the solution's space, or on those of its blocks."""
    if not isinstance(form, ufl.Form):
        raise UnsupportedFormError(f"{name} must be a linear UFL form, not a {type(form).__name__}")
    found = ufl.algorithms.extract_type(form, ufl.Argument)
    given = [(each.number(), each.part() or 0, each.ufl_function_space()) for each in found]
    unplaced = len(spaces) > 1 and any(each.part() is None for each in found)
    if unplaced or not given or not all(x in [(0, *y) for y in enumerate(spaces)] for x in given):
        raise UnsupportedFormError(
            f"{name} = {quote(form, sources)} is not linear in one TestFunction of the solution's "
            "space"
        )
    _check_integrals(name, form, sources)
    require_linear(form, name, sources)


def require_linear(form: ufl.Form, name: str, sources: Sources) -> None:
    """Refuse a form that is not linear in each of its arguments, or that UFL cannot process."""
    try:
        for block in blocks_of(form):
            ufl.algorithms.compute_form_data(block)
    except ufl.algorithms.check_arities.ArityMismatch:
        reason = "is not linear: each term must hold the TestFunction once, as a factor"
        if name == "a":
            reason = (
                "is not bilinear: each term must hold the TrialFunction and the TestFunction once, "
                "as factors. Split a residual with ufl.lhs and ufl.rhs"
            )
    except ValueError as error:
        reason = f"is refused by UFL: {error}"
    else:
        return
    raise UnsupportedFormError(f"{name} = {quote(form, sources)} {reason}")


def _check_variables(coefficient: Any, parameters: Any, space: fem.FunctionSpace) -> Sources:
    parts = parts_of(coefficient)
    if not parts and not len(parameters):
        raise UnsupportedFormError(
            "nothing changes between queries: pass coefficient=, or parameters=, or both"
        )
    several = isinstance(coefficient, list | tuple)
    for each in parts:
        if not isinstance(each, fem.Constant if several else fem.Function | fem.Constant):
            raise UnsupportedFormError(
                "the coefficient must be a dolfinx.fem.Function, a Constant or a list of "
                f"Constants, not {'a list with ' * several}a {type(each).__name__}"
            )
    for index, each in enumerate(parameters):
        if not isinstance(each, fem.Function | fem.Constant):
            raise ValueError(
                f"parameters[{index}] must be a dolfinx.fem.Function or a Constant, "
                f"not a {type(each).__name__}"
            )
    sources = Sources(coefficient, parameters)
    names = [f"coefficient[{i}]" if several else "the coefficient" for i in range(len(parts))]
    names += sources.names[len(parts) :]
    for index, (name, each) in enumerate(zip(names, sources.objects)):
        if (first := sources.find(each)) not in (index, None):
            raise ValueError(f"{name} holds the same values as {names[first or 0]}: list it once")
        if each.dtype != np.float64:
            raise UnsupportedFormError(
                f"{name} holds complex or single precision data, but only real float64 is supported"
            )
        own = getattr(each, "function_space", space)
        if own.mesh.ufl_domain() != space.mesh.ufl_domain() or own.component():
            raise UnsupportedFormError(f"{name} must be a whole Function on the solution's mesh")
    return sources


def _check_integrals(name: str, form: ufl.Form, sources: Sources) -> None:
    for integral in form.integrals():
        integrand, cell = integral.integrand(), integral.ufl_domain().ufl_cell()
        if len({*form.ufl_domains(), *ufl.domain.extract_domains(integrand)}) > 1:
            reason = "spans more than one mesh"
        elif any(each.dtype != np.float64 for each in terminals(integrand)):
            reason = "holds complex or single precision data, but only real float64 is supported"
        elif ufl.algorithms.analysis.has_type(integrand, ufl.classes.ComplexValue):
            reason = "is complex, but only real forms are supported"
        elif "facet" in integral.integral_type() and len(cell.facet_types) > 1:
            reason = (
                f"is an integral over facets, which DOLFINx cannot assemble on a {cell.cellname}, "
                "since it has both triangles and quadrilaterals for facets. Use tetrahedra or "
                "hexahedra"
            )
        else:
            continue
        raise UnsupportedFormError(f"the term {quote(integral, sources)} of {name} {reason}")
    _check_tags(name, form)


def _check_tags(name: str, form: ufl.Form) -> None:
    """Refuse what DOLFINx does, which reads only the first tags of each type of integral."""
    tdim = form.ufl_domain().topological_dimension
    dimensions = {"cell": tdim, "exterior_facet": tdim - 1, "interior_facet": tdim - 1}
    first = tags_of(form)
    for integral in form.integrals():
        kind, own = integral.integral_type(), integral.subdomain_data()
        measure, tags = measure_name(kind), first[kind]
        if own is not None and own is not tags:
            raise UnsupportedFormError(
                f"the {measure} integrals of {name} do not all have the same subdomain_data, and "
                f"DOLFINx takes one MeshTags for each kind of measure. Make one {measure} with all "
                "the tags, and use it in every term"
            )
        if tags is None or isinstance(tags, list) or integral.subdomain_id() == "everywhere":
            continue
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            reason = f"is a {type(tags).__name__}, not MeshTags or a list of integration entities"
        elif tags.dim != dimensions.get(kind, tags.dim):
            reason = f"marks entities of dimension {tags.dim}, not {dimensions[kind]}"
        else:
            continue
        raise UnsupportedFormError(f"the subdomain_data of {measure} in {name} {reason}")
