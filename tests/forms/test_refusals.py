"""Mistakes are refused at construction, and so is a sketch that cannot be, with the reason."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import Case, mesh_file
from catalogue import FORMS, elastic
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import rfem_dolfinx as rfem
from rfem_dolfinx.forms.validate import require_real_build

pytestmark = pytest.mark.usefixtures("quick_compiles")


def wind(c):
    return c.function(lambda x: 1 + x[0])


# The fixed Function is named "given" and the coefficient "k": a message must quote the right term.
WITHOUT_A_SKETCH = {
    "convection": (
        lambda c: c.a + c.p * wind(c) * c.u.dx(0) * c.v * dx,
        r"the term (?!.*inner).*given.* is not symmetric, as with convection",
    ),
    "weighted convection": (
        lambda c: (c.p * c.stiffness + c.p * wind(c) * c.u.dx(0) * c.v) * dx,
        "given.* is not symmetric",
    ),
    "convection on the other side": (
        lambda c: c.a - 1e-6 * c.p * wind(c) * c.u * c.v.dx(0) * dx,
        "given.* is not symmetric",
    ),
    "helmholtz": (
        lambda c: (c.p * c.stiffness - 100 * wind(c) * c.u * c.v) * dx,
        r"the term (?!.*grad).*given.* not positive definite",
    ),
    "weighted helmholtz": (
        lambda c: c.p * (c.stiffness - 100 * wind(c) * c.u * c.v) * dx,
        "given.* not positive definite",
    ),
    "wave number as coefficient": (
        lambda c: (c.stiffness - c.p**2 * c.u * c.v) * dx,
        "not positive definite: a term is negative",
    ),
    "hyperbolic": (
        lambda c: c.p * (c.u.dx(0) * c.v.dx(0) - c.u.dx(1) * c.v.dx(1)) * dx,
        "not positive definite",
    ),
    "interior facets": (
        lambda c: c.a + ufl.jump(c.u) * ufl.jump(c.v) * ufl.dS,
        "the term .* interior_facet",
    ),
}
BAD_OPERATORS = {
    "no coefficient": (lambda c: c.stiffness * dx, "'k' does not appear in any term of a = .*grad"),
    "empty subdomain": (
        lambda c: c.stiffness * c.dx + c.p * c.stiffness * c.dx(7),
        "'k' has no effect",
    ),
    "unknown function": (
        lambda c: ufl.bessel_I(0, c.p) * c.stiffness * dx,
        r"FFCx cannot compile the term .*bessel.*\bk\b",
    ),
    "not bilinear": (lambda c: c.p * c.u**2 * c.v * dx, "not bilinear"),
    "residual": (lambda c: c.a - c.L, "ufl.lhs"),
    "linear": (lambda c: c.p * c.v * dx, "bilinear"),
    "compiled": (lambda c: fem.form(c.a), "not yet compiled"),
    "complex": (lambda c: 1j * c.a, "complex"),
    "not finite": (lambda c: c.constant(np.nan) * c.p * c.stiffness * dx, "not finite"),
    "uncovered cells": (lambda c: c.p * c.stiffness * c.dx(1), "singular"),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.ranks] * (name == "uncovered cells"))
        for name in BAD_OPERATORS
    ],
)
def test_operator_is_refused(name):
    case, (form, reason) = Case(n=4), BAD_OPERATORS[name]
    case.a = form(case)
    with pytest.raises(rfem.UnsupportedFormError, match=reason):
        case.sketched()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.ranks] * (name == "convection"))
        for name in WITHOUT_A_SKETCH
    ],
)
def test_operator_is_solved_in_full_and_its_sketch_is_refused(name):
    case, (form, reason) = Case(n=4), WITHOUT_A_SKETCH[name]
    case.a, fields = form(case), case.fields(2)
    problem = case.sketched()
    assert case.error(problem.solve_many(fields), case.exact(fields)) < 1e-9
    with pytest.raises(rfem.UnsupportedFormError, match=f"full solves only.*({reason})"):
        problem.estimate_error()


@pytest.mark.parametrize("given", ["reference", "training"])
def test_an_indefinite_operator_is_not_blamed_on_the_fields(given):
    case = Case(n=4)
    case.a, fields = WITHOUT_A_SKETCH["wave number as coefficient"][0](case), 5 * case.fields(2)
    options = {given: fields if given == "training" else fields[0]}
    assert case.error(case.sketched(**options).solve_many(fields), case.exact(fields)) < 1e-9
    with pytest.raises(rfem.UnsupportedFormError, match=r"route='sketch'.*not positive definite"):
        case.sketched(route="sketch", **options)


@pytest.mark.parametrize(
    ("form", "reason"),
    [
        (lambda c: c.a, "L = .* not linear"),
        (lambda c: c.v**2 * dx, "L = .* not linear"),
        (lambda c: c.f * dx(domain=c.mesh), "L = .* not linear"),
        (lambda c: Case(n=4).L, "L = .* of the solution's space"),
        (lambda c: fem.form(c.L), "L must be a linear UFL form"),
        (lambda c: None, "L must be a linear UFL form"),
    ],
)
def test_load_is_refused(form, reason):
    case = Case(n=4)
    case.L = form(case)
    with pytest.raises(rfem.UnsupportedFormError, match=reason):
        case.sketched()


P1 = basix.ufl.element("Lagrange", "triangle", 1)


@pytest.mark.parametrize(
    ("element", "reason"),
    [
        (basix.ufl.mixed_element([P1, P1]), "is mixed"),
        (("DG", 1), "has the element DG1"),
        (("N1curl", 1), "has the element"),
        (("CR", 1), "has the element"),
        (basix.ufl.enriched_element([P1, basix.ufl.element("Bubble", "triangle", 3)]), "element"),
    ],
)
def test_space_has_no_sketch(element, reason):
    case = Case(n=2)
    space = fem.functionspace(case.mesh, element)
    a = case.p * inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx
    with pytest.raises(rfem.UnsupportedFormError, match=f"route='sketch'.*{reason}"):
        rfem.SketchedProblem(a, ufl.rhs(a), coefficient=case.p, route="sketch")


def test_different_test_and_trial_spaces_are_refused():
    case = Case(n=2)
    other = ufl.TrialFunction(fem.functionspace(case.mesh, ("Lagrange", 2)))
    case.a = case.p * dot(grad(other), grad(case.v)) * dx
    with pytest.raises(rfem.UnsupportedFormError, match="test and trial spaces differ"):
        case.sketched()


def test_a_coefficient_that_is_no_function_is_refused():
    case = Case(n=2)
    for wrong in ([case.p], ufl.exp(case.p), case.p.x.array):
        case.p = wrong
        with pytest.raises(rfem.UnsupportedFormError, match=r"must be a .*Function, a Constant"):
            case.sketched()


def test_a_complex_build_is_refused():
    with pytest.raises(rfem.UnsupportedFormError, match="PETSc was built with complex128"):
        require_real_build(np.complex128)


@pytest.mark.parametrize(
    ("conditions", "free"),
    [
        (lambda c: [], "3 rigid motions"),
        pytest.param(lambda c: [c.held(0, 0.0, 0.0, 0)], "1 rigid motion", marks=pytest.mark.ranks),
        # The square can still turn about its corner.
        (lambda c: [c.held(0, 0.0, 0.0, 1), c.held(1, 0.0, 0.0, 0)], "1 rigid motion"),
    ],
)
@pytest.mark.parametrize("length", [1e-3, 1e3])
def test_elasticity_with_a_free_rigid_motion_is_refused(conditions, free, length):
    case = Case(n=4, vector=True, field=(2,), length=length)
    case.a, case.bcs = elastic(case, case.p[0], case.p[1]), conditions(case)
    with pytest.raises(rfem.UnsupportedFormError, match=f"leave {free} free"):
        case.sketched()


@pytest.mark.parametrize("held", [pytest.param(1, marks=pytest.mark.ranks), 0])
@pytest.mark.parametrize("vector", [False, True])
def test_a_floating_piece_of_mesh_is_refused(held, vector):
    nodes, cells = mesh_file("triangle", 4)
    pieces = np.vstack([nodes, nodes + 2]), np.vstack([cells, cells + len(nodes)])
    case = Case(file=pieces, vector=vector, field=(2,) * vector)
    case.a, case.bcs = elastic(case, *case.p) if vector else case.a, case.bcs[:held]
    with pytest.raises(rfem.UnsupportedFormError, match="solution is not unique"):
        case.sketched()


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("quadrilaterals", "quadrilaterals"),
        ("degree_2", "higher degrees"),
        ("tensor_stored_whole", "tensor coefficients"),
        ("weighted_reaction_and_load", "reaction"),
    ],
)
def test_row_sampling_refuses_by_name_what_the_paper_does_not_define(name, what):
    with pytest.raises(rfem.UnsupportedFormError, match=f"RowSampling .* not for .*{what}"):
        FORMS[name]()[0].sketched(sketch=rfem.RowSampling())


def test_facet_integrals_on_prisms_are_refused_as_dolfinx_cannot_assemble_them():
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.prism)
    V, p = fem.functionspace(domain, ("P", 1)), fem.Constant(domain, 1.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = p * u * v * ufl.dx, v * ufl.dx
    with pytest.raises(RuntimeError, match="Multiple entity types"):
        fem.form(v * ufl.ds)
    for forms, options in [
        ((a + u * v * ufl.ds, L), {}),
        ((a, v("+") * ufl.dS), {}),
        ((a, L), {"outputs": [v * ufl.ds]}),
    ]:
        with pytest.raises(rfem.UnsupportedFormError, match="cannot assemble on a prism"):
            rfem.SketchedProblem(*forms, coefficient=p, **options)
