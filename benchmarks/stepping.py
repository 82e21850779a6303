"""Transients and nonlinear problems on the unit square. Their fields are Gaussian."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner

from benchmarks.workloads.square import boundary_dofs, side_dofs, side_measure, unit_square


@dataclass(frozen=True)
class Stepped:
    """A problem that is solved in steps, from zero.

    Attributes:
        F: The residual of one step.
        u: The Function that stands for the solution in it.
        coefficient: The Function that takes each field.
        bcs: The Dirichlet conditions.
        steps: The number of steps.
        last: The Function that takes each step's solution, if any does.
        schedule: A row for each step, for any Constants that change.
    """

    F: ufl.Form
    u: fem.Function
    coefficient: fem.Function
    bcs: list[fem.DirichletBC]
    steps: int = 1
    last: fem.Function | None = None
    schedule: dict[fem.Constant, np.ndarray] = field(default_factory=dict)

    def sides(self) -> tuple[ufl.Form, ufl.Form]:
        """Return a and L, if the residual is linear."""
        return ufl.system(ufl.replace(self.F, {self.u: ufl.TrialFunction(self.u.function_space)}))


def heat(n: int) -> Stepped:
    """Return 60 implicit Euler steps of a plate that is heated from below."""
    V, u, v, m = _functions(n, ("P", 1))
    last, below = fem.Function(V), side_measure(V.mesh, 1, 0.0)
    F = ((u - last) * v + 0.05 * ufl.exp(m) * inner(grad(u), grad(v))) * dx - 0.05 * v * below
    return Stepped(F, u, m, [fem.dirichletbc(0.0, side_dofs(V, 1, 1.0), V)], 60, last)


def tracer(n: int) -> Stepped:
    """Return 60 steps of convection from an inflow, with weights that depend on the field."""
    V, u, v, m = _functions(n, ("P", 1))
    last, inflow, x = fem.Function(V), fem.Function(V), ufl.SpatialCoordinate(V.mesh)
    inflow.interpolate(lambda x: np.exp(-50 * (x[1] - 0.5) ** 2))
    wind, spread = ufl.as_vector([ufl.cos(x[0] - 0.5), ufl.sin(x[0] - 0.5)]), 0.005 * ufl.exp(m)
    peclet = 1 / (2 * n * spread)
    test = v + (1 / ufl.tanh(peclet) - 1 / peclet) / (2 * n) * dot(wind, grad(v))
    F = (60 * (u - last) + dot(wind, grad(u))) * test + spread * inner(grad(u), grad(v))
    return Stepped(F * dx(degree=2), u, m, [fem.dirichletbc(inflow, side_dofs(V, 0, 0))], 60, last)


def nonlinear_diffusion(n: int) -> Stepped:
    """Return steady diffusion with the conductivity ``exp(m) (1 + u^2)``."""
    V, u, v, m = _functions(n, ("P", 1))
    F = (ufl.exp(m) * (1 + u**2) * inner(grad(u), grad(v)) - 20 * v) * dx
    return Stepped(F, u, m, [fem.dirichletbc(0.0, boundary_dofs(V), V)])


def rubber(n: int) -> Stepped:
    """Return a neo-Hookean square that is stretched by half in 8 steps."""
    V, u, v, m = _functions(n, ("P", 2, (2,)))
    gradient, grip = ufl.Identity(2) + grad(u), fem.Constant(V.mesh, np.zeros(2))
    swelling = ufl.ln(ufl.det(gradient))
    energy = ufl.exp(m / 2) * (inner(gradient, gradient) / 2 - swelling + 0.75 * swelling**2)
    bcs = [fem.dirichletbc(g, side_dofs(V, 1, y), V) for y, g in enumerate([np.zeros(2), grip])]
    schedule = {grip: np.outer(np.arange(1, 9) / 8, [0.0, 0.5])}
    return Stepped(ufl.derivative(energy * dx(degree=4), u, v), u, m, bcs, 8, None, schedule)


def _functions(n: int, element: Any) -> tuple[Any, ...]:
    domain = unit_square(n)
    V, Q = fem.functionspace(domain, element), fem.functionspace(domain, ("DG", 0))
    return V, fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
