"""Convection beside a random diffusivity, as users write it."""

import numpy as np
import ufl
from any_forms import Posed
from dolfinx import fem
from ufl import dot, dx, grad, inner


def flow(speed, cell="tetrahedron", n=7, degree=1, wall=0.0, outlet=False, field=("DG", 0)):
    """Return a swirling stream along x. The walls are held, but for an ``outlet`` at x = 1."""
    case = Posed(cell, n, field)
    u, v = case.u, case.v = case.space(case.element("Lagrange", degree))
    x = case.x
    case.speed = fem.Constant(case.mesh, float(speed))
    case.b = case.speed * ufl.as_vector([1.0, x[0] - 0.5, 0.5 - x[1]][: len(x)])
    case.a = case.p * inner(grad(u), grad(v)) * dx + dot(case.b, grad(u)) * v * dx
    case.L = 30 * ufl.exp(-10 * sum((each - 0.3) ** 2 for each in x)) * v * dx
    case.hold(
        case.V, lambda x: (x[0] < 0.999) | (not outlet) | (x[1] < 0.001), lambda x: wall * x[1]
    )
    case.p.x.array[:] = 1.0
    return case


def gaps(case, rows, exact):
    """Return the relative error of each row, in the norm of the lumped mass."""
    mass = fem.assemble_vector(fem.form(1.0 * case.v * dx)).array
    errors, sizes = (case.mesh.comm.allreduce(x**2 @ np.abs(mass)) for x in (rows - exact, exact))
    return np.sqrt(errors / sizes)
