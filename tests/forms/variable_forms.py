"""Problems whose coefficient is not piecewise constant, or whose data change between queries.

Each entry gives a `Case`. Its ``p`` is the coefficient, and it may have ``parameters``,
``outputs`` and ``loads``. Values between 0.5 and 1.5 are admissible for all their variables.
"""

from functools import partial

import basix.ufl
import ufl
from cases import Case
from catalogue import elastic
from dolfinx import fem
from ufl import dot, exp, grad, inner

import rfem_dolfinx as rfem

VARIABLE_FORMS = {}


def entry(function):
    VARIABLE_FORMS[function.__name__] = function
    return function


def start(element=None, cell="triangle", n=5, degree=1, **options):
    c = Case(cell, n, degree, **options)
    c.parameters, c.outputs, c.loads = [], [], None
    c.normal = ufl.FacetNormal(c.mesh)
    if element is not None:
        c.p = function(c, element)
    return c


def function(c, element):
    return fem.Function(fem.functionspace(c.mesh, element))


def exponential(element, **options):
    c = start(element, **options)
    c.a = exp(c.p) * c.stiffness * c.dx
    return c


P1 = ("Lagrange", 1)
VARIABLE_FORMS |= {
    "nodal": partial(exponential, P1),
    "nodal_with_p2": partial(exponential, P1, degree=2),
    "nodal_on_tetrahedra": partial(exponential, P1, cell="tetrahedron", n=3),
    "cubic_on_curved_cells": partial(exponential, ("Lagrange", 3), curved=True),
    "dg1_on_quadrilaterals": partial(exponential, ("DG", 1), cell="quadrilateral"),
}


@entry
def quadrature():
    c = start(basix.ufl.quadrature_element("triangle", degree=3), degree=2)
    c.a = c.p * c.stiffness * c.dx
    c.L += c.p * c.v * c.dx
    return c


@entry
def photoacoustic():
    c = start(P1)
    c.a = (0.1 * c.stiffness + exp(c.p) * c.u * c.v) * c.dx + 0.5 * c.u * c.v * c.ds
    c.bcs, c.outputs = [], [exp(c.p) * c.v * c.dx(1), c.v * c.dx]
    return c


@entry
def robin_wall_and_flux():
    c = start(P1)
    c.a = c.p * c.stiffness * c.dx + 1 / (c.p + c.normal[0] ** 2) * c.u * c.v * c.ds
    c.L += ufl.sin(c.p * c.x[1]) * c.v * c.ds(2)
    c.bcs = c.bcs[:1]
    c.outputs = [c.p * dot(grad(c.v), c.normal) * c.ds(1), rfem.PointValues([0.31, 0.42])]
    return c


@entry
def ends_of_an_interval():
    c = start(P1, "interval", 12)
    c.a = c.p * c.stiffness * c.dx + c.p**2 * c.u * c.v * c.ds(2)
    c.bcs = c.bcs[:1]
    return c


@entry
def inseparable_weights():
    c = start()
    q = c.function(lambda x: 1 + x[0] * x[1])
    switch = ufl.conditional(c.p > q - 0.3, c.p, 2.0)
    c.a = (exp(q * c.p) + 1 / (c.p + q) + exp(-c.p / q) + switch) * c.stiffness * c.dx
    return c


@entry
def gradient_of_the_coefficient():
    c = start(P1)
    c.a = (1 + 0.01 * dot(grad(c.p), grad(c.p))) * c.stiffness * c.dx
    c.L += dot(grad(c.p), grad(c.v)) * c.dx
    return c


@entry
def mixed_coefficient_and_its_views():
    parts = [basix.ufl.element(family, "triangle", k) for family, k in (P1, ("DG", 0), ("RT", 1))]
    c = start(basix.ufl.mixed_element(parts))
    diffusion, absorption, _ = c.p.split()
    c.a = (diffusion * c.stiffness + absorption * c.u * c.v) * c.dx
    c.L += dot(ufl.split(c.p)[2], grad(c.v)) * c.dx
    return c


@entry
def views_of_a_piecewise_constant_vector():
    c = start(field=(2,))
    c.a = c.p.split()[0] * c.stiffness * c.dx
    c.L = c.p.sub(1) * c.v * c.dx
    return c


@entry
def nodal_tensor():
    c = start(("Lagrange", 1, (3,)), degree=2)
    tensor = ufl.as_matrix([[c.p[0], 0.2 * c.p[2]], [0.2 * c.p[2], c.p[1]]])
    c.a = inner(tensor * grad(c.u), grad(c.v)) * c.dx
    return c


@entry
def nodal_lame_parameter():
    c = start(P1, vector=True, degree=2, n=3)
    shear = c.constant(1.0)
    c.a, c.parameters = elastic(c, c.p, shear), [shear]
    c.outputs = [c.p * ufl.div(c.v) * c.dx]
    return c


@entry
def lumped_reaction():
    c = start(P1)
    lumped = c.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    c.a = c.stiffness * c.dx + c.p * c.u * c.v * lumped
    return c


@entry
def thermal_block():
    c = start()
    c.p, flux = [c.constant(1.0), c.constant(1.0)], c.constant(1.0)
    c.a = c.p[0] * c.stiffness * c.dx(1) + c.p[1] * c.stiffness * c.dx(2)
    c.L, c.parameters = flux * c.v * c.ds(2), [flux]
    c.bcs, c.outputs = c.bcs[:1], [c.v * c.ds(2), c.v * c.dx(1), c.v * c.dx(2)]
    return c


def cookie(c, centre):
    return ufl.conditional((c.x[0] - centre) ** 2 + (c.x[1] - 0.5) ** 2 < 0.04, 1.0, 0.0)


@entry
def cookies():
    c = start(n=8)
    c.p = c.constant([1.0, 1.0])
    c.a = (1 + c.p[0] * cookie(c, 0.25) + c.p[1] * cookie(c, 0.75)) * c.stiffness * c.dx
    return c


@entry
def cookies_term_by_term():
    c = start(n=8)
    c.p = [c.constant(1.0), c.constant(1.0)]
    c.a = c.stiffness * c.dx + c.p[0] * cookie(c, 0.25) * c.stiffness * c.dx
    c.a += 0.3 * c.p[1] * c.stiffness * c.dx(2)
    return c


@entry
def heat_step():
    c = start()
    last, step, wall = function(c, P1), c.constant(1.0), c.constant(1.0)
    c.a = (c.u * c.v + step * c.p * c.stiffness) * c.dx
    c.L = (last + step * ufl.sin(3 * c.x[0])) * c.v * c.dx
    c.bcs[1] = c.held(0, 1.0, wall)
    c.parameters = [last, step, wall]
    return c


@entry
def only_the_boundary_changes():
    c = start(vector=True)
    space, _ = c.V.sub(1).collapse()
    pull, slide = c.constant([1.0, 1.0]), fem.Function(space)
    dofs = fem.locate_dofs_topological((c.V.sub(1), space), 1, c.side(1, 0.0))
    c.bcs = [c.held(0, 1.0, pull), fem.dirichletbc(slide, dofs, c.V.sub(1)), c.bcs[0]]
    c.a, c.p, c.parameters = elastic(c, 1.0, 1.0), None, [pull, slide]
    return c


@entry
def source_as_coefficient():
    c = start(P1)
    c.a, c.L = c.stiffness * c.dx, c.p * c.v * c.dx
    return c


@entry
def several_loads():
    c = start()
    sources = rfem.PointSources([[0.3, 0.4], [0.7, 0.1]], [2.0, -1.0])
    c.L, c.loads = None, [c.v * c.dx(1), sources, c.p * c.x[0] * c.v * c.dx, c.v * c.dx(2)]
    return c
