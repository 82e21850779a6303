"""Forms beyond plain diffusion. Each entry gives a case, and a field for each seed and deviation.

A deviation of 0 gives the reference field. Otherwise it is that of the logarithm of the weights.
"""

import basix.ufl
import numpy as np
import ufl
from cases import Case
from dolfinx import fem
from ufl import dot, grad, inner

FORMS = {}


def entry(function):
    FORMS[function.__name__] = function
    return function


def positive(case, *levels):
    """Give each component a lognormal field of its own."""

    def field(seed, deviation):
        parts = [level * np.exp(case.noise([seed, k], deviation)) for k, level in enumerate(levels)]
        return np.column_stack(parts).ravel()

    return case, field


def tensors(case, pick):
    """Give rotated anisotropic tensors, stored as the entries that ``pick`` lists."""

    def field(seed, deviation):
        angle = 0.4 + case.noise([seed, 9], deviation) / 2
        axes = np.tile(np.eye(case.dim), (len(angle), 1, 1))
        axes[:, 0, 0] = axes[:, -1, -1] = np.cos(angle)
        axes[:, 0, -1], axes[:, -1, 0] = -np.sin(angle), np.sin(angle)
        values = np.exp([case.noise([seed, k], deviation) + 0.5 * k for k in range(case.dim)]).T
        matrices = axes * values[:, None] @ axes.transpose(0, 2, 1)
        return np.column_stack([matrices[:, i, j] for i, j in pick]).ravel()

    return case, field


def elastic(case, lame, shear):
    def strain(w):
        return ufl.sym(grad(w))

    stress = lame * ufl.tr(strain(case.u)) * ufl.Identity(case.dim) + 2 * shear * strain(case.u)
    return inner(stress, strain(case.v)) * case.dx


def from_young(case, young, poisson):
    lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return elastic(case, lame, young / (2 * (1 + poisson)))


@entry
def degree_2():
    return positive(Case(n=12, degree=2), 1.0)


@entry
def degree_3():
    return positive(Case(n=10, degree=3), 1.0)


@entry
def degree_2_tetrahedra():
    return positive(Case("tetrahedron", 4, 2), 1.0)


@entry
def quadrilaterals():
    return positive(Case("quadrilateral", 16), 1.0)


@entry
def hexahedra():
    return positive(Case("hexahedron", 6), 1.0)


@entry
def fixed_reaction_and_robin():
    c = Case(n=16)
    c.a += c.constant(2.0) * c.u * c.v * c.dx + c.constant(3.0) * c.u * c.v * c.ds(2)
    c.L += c.constant(1.5) * c.v * c.ds(2)
    c.bcs = [c.held(0, 0.0, 0.2)]
    return positive(c, 1.0)


@entry
def fixed_material():
    c = Case(n=16)
    c.a = c.p * c.stiffness * c.dx(1) + 5.0 * c.stiffness * c.dx(2)
    return positive(c, 1.0)


@entry
def weighted_reaction_and_load():
    c = Case(n=16)
    c.a = (c.stiffness + 8 * c.p * c.u * c.v) * c.dx
    c.L += c.p * c.x[1] * c.v * c.dx
    return positive(c, 1.0)


@entry
def weighted_robin_and_flux():
    c = Case(n=16)
    c.a += c.p * c.u * c.v * c.ds(2)
    c.L += c.p * c.v * c.ds(1)
    c.bcs = []
    return positive(c, 1.0)


@entry
def radius_tensor_and_function():
    c = Case(n=16)
    other, tensor = c.function(lambda x: 1 + x[1] ** 2), ufl.as_matrix([[2.0, 0.5], [0.5, 1.0]])
    c.a = 2 * np.pi * c.x[0] * other * dot(c.p * tensor * grad(c.u), grad(c.v)) * c.dx
    c.bcs = [c.held(0, 1.0, 0.1)]
    return positive(c, 1.0)


def pointwise(weight, inverse):
    c = Case(n=16)
    c.a = weight(c.p) * c.stiffness * c.dx
    return c, lambda seed, deviation: inverse(c.noise(seed, deviation) - 2)


@entry
def exponential():
    return pointwise(ufl.exp, lambda log: log)


@entry
def reciprocal():
    return pointwise(lambda m: 1 / m, lambda log: np.exp(-log))


@entry
def power_of_ten():
    return pointwise(lambda m: 10**m, lambda log: log / np.log(10))


@entry
def simp():
    return pointwise(lambda m: 1e-3 + m**3, lambda log: np.cbrt(np.exp(log) - 1e-3))


@entry
def diagonal_tensor():
    c = Case("tetrahedron", 5, field=(3,))
    c.a = inner(ufl.diag(c.p) * grad(c.u), grad(c.v)) * c.dx
    return positive(c, 1.0, 2.0, 0.5)


@entry
def tensor_stored_whole():
    c = Case(n=16, field=(2, 2))
    c.a = inner(c.p * grad(c.u), grad(c.v)) * c.dx
    return tensors(c, [(0, 0), (0, 1), (1, 0), (1, 1)])


@entry
def tensor_stored_symmetric():
    c = Case(n=16, field=(2, 2), symmetric=True)
    c.a = inner(c.p * grad(c.u), grad(c.v)) * c.dx
    return tensors(c, [(0, 0), (0, 1), (1, 1)])


@entry
def tensor_stored_as_vector():
    c = Case("tetrahedron", 4, field=(6,))
    k = c.p
    tensor = ufl.as_matrix([[k[0], k[3], k[4]], [k[3], k[1], k[5]], [k[4], k[5], k[2]]])
    c.a = inner(tensor * grad(c.u), grad(c.v)) * c.dx
    return tensors(c, [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])


@entry
def blend_of_two_tensors():
    c = Case(n=16)
    tensor = c.p * ufl.as_matrix([[2.0, 0.5], [0.5, 1.0]]) + (1 - c.p) * ufl.Identity(2)
    c.a = inner(tensor * grad(c.u), grad(c.v)) * c.dx
    return c, lambda seed, deviation: np.clip(0.5 + 2 * c.noise(seed, deviation), 0, 1)


@entry
def tensor_with_a_fixed_off_diagonal():
    c = Case(n=16, field=(2,))
    c.a = inner(ufl.as_matrix([[c.p[0], 0.5], [0.5, c.p[1]]]) * grad(c.u), grad(c.v)) * c.dx
    return positive(c, 2.0, 3.0)


@entry
def diffusion_and_absorption():
    c = Case(n=16, field=(2,))
    c.a = (c.p[0] * c.stiffness + c.p[1] * c.u * c.v) * c.dx
    return positive(c, 1.0, 10.0)


@entry
def parameters_in_a_mixed_element():
    c = Case(n=16)
    scalar = basix.ufl.element("DG", "triangle", 0)
    c.p = fem.Function(fem.functionspace(c.mesh, basix.ufl.mixed_element([scalar, scalar])))
    diffusion, absorption = ufl.split(c.p)
    c.a = (diffusion * c.stiffness + absorption * c.u * c.v) * c.dx
    return positive(c, 1.0, 10.0)


@entry
def elasticity_3d():
    c = Case("tetrahedron", 4, vector=True)
    c.a, c.bcs = from_young(c, c.p, 0.3), c.bcs[:1]
    return positive(c, 2e11)


@entry
def lame_parameters_on_rollers():
    c = Case(n=12, vector=True, field=(2,))
    c.a = elastic(c, c.p[0], c.p[1])
    c.bcs = [c.held(0, 0.0, 0.0, 0), c.held(1, 0.0, 0.0, 1), c.held(0, 1.0, 0.2, 0)]
    return positive(c, 1.5, 1.0)


@entry
def young_and_poisson():
    c = Case(n=12, vector=True, field=(2,))
    c.a = from_young(c, c.p[0], c.p[1])

    def field(seed, deviation):
        poisson = 0.3 + 0.1 * np.tanh(c.noise([seed, 1], deviation))
        return np.column_stack([7e10 * np.exp(c.noise(seed, deviation)), poisson]).ravel()

    return c, field


def voigt(w):
    return ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)])


@entry
def voigt_notation_with_simp():
    c = Case("quadrilateral", 12, vector=True)
    moduli = c.constant([[1.0, 0.3, 0.0], [0.3, 1.0, 0.0], [0.0, 0.0, 0.35]])
    young = c.constant(1e-6) + c.p ** c.constant(3.0) * (1 - 1e-6)
    c.a = dot(young * moduli * voigt(c.u), voigt(c.v)) * c.dx
    return c, lambda seed, deviation: 0.5 * np.exp(c.noise(seed, deviation) / 3)


@entry
def voigt_matrix_as_coefficient():
    c = Case(n=12, vector=True, field=(3, 3), symmetric=True)
    c.a = dot(c.p * voigt(c.u), voigt(c.v)) * c.dx

    def field(seed, deviation):
        x, y, shear = np.exp([c.noise([seed, k], deviation) for k in range(3)])
        entries = {(0, 0): x, (1, 1): y, (0, 1): 0.3 * np.sqrt(x * y), (2, 2): 0.35 * shear}
        values = np.zeros((len(x), 6))
        for index, value in entries.items():
            values[:, c.Q.components[index]] = value
        return values.ravel()

    return c, field


@entry
def all_at_once():
    c = Case("quadrilateral", 10, 2, field=(3,), curved=True)
    tensor, weight = ufl.diag(ufl.as_vector([ufl.exp(c.p[0]), 1 / c.p[1]])), 0.1 + c.p[2] ** 3
    c.a = (1 + c.x[0]) * inner(tensor * grad(c.u), grad(c.v)) * c.dx(1) + 2 * c.stiffness * c.dx(2)
    c.a += weight * c.u * c.v * c.dx + c.u * c.v * c.ds(2)
    c.L += weight * c.v * c.dx + c.v * c.ds(2)
    c.bcs = [c.held(0, 0.0, c.function(lambda x: x[1]))]

    def field(seed, deviation):
        first, second, third = (c.noise([seed, k], deviation) for k in range(3))
        return np.column_stack([first - 1, np.exp(second), np.exp(third / 3)]).ravel()

    return c, field
