"""Problems in the plane that are not symmetric or not definite. Their fields are Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from benchmarks.case import Case, cell_midpoints
from benchmarks.workloads.square import unit_square


@dataclass(frozen=True)
class Term:
    """A part of a bilinear form that is linear in one weight for each cell.

    Attributes:
        weight: Takes the field, and `ufl` or `numpy` for its functions.
        form: Takes the weight.
    """

    weight: Callable[[Any, Any], Any]
    form: Callable[[Any], ufl.Form]


@dataclass(frozen=True)
class SplitCase(Case):
    """A case whose `a` is also given as the sum that the tuned peer stores."""

    fixed: ufl.Form | None
    terms: list[Term]


def tracer_problem(n: int) -> SplitCase:
    """Return steady convection with streamline weights, from an inflow on the left."""
    space = _space(n, ("P", 1))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    wind = ufl.as_vector([ufl.cos(x[0] - 0.5), ufl.sin(x[0] - 0.5)])
    along_u, along_v, volume = dot(wind, grad(u)), dot(wind, grad(v)), dx(degree=2)

    def delay(m: Any, maths: Any) -> Any:
        peclet = 1 / (2 * n * 0.005 * maths.exp(m))
        return (1 / maths.tanh(peclet) - 1 / peclet) / (2 * n)

    terms = [
        Term(lambda m, maths: 0.005 * maths.exp(m), lambda w: w * inner(grad(u), grad(v)) * volume),
        Term(delay, lambda w: w * along_u * along_v * volume),
    ]
    inflow = _held(space, lambda x: np.isclose(x[0], 0), lambda x: np.exp(-50 * (x[1] - 0.5) ** 2))
    return _case(space, along_u * v * volume, terms, 0.1 * v * dx, [inflow])


def helmholtz_problem(n: int) -> SplitCase:
    """Return the real and the imaginary part of a wave in P2, inside an absorbing wall."""
    space = _space(n, ("P", 2, (2,)))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)

    def number(m: Any, maths: Any) -> Any:
        return 20 * maths.exp(-0.2 * m)

    terms = [
        Term(lambda m, maths: number(m, maths) ** 2, lambda w: -w * inner(u, v) * dx),
        Term(number, lambda w: w * (u[1] * v[0] - u[0] * v[1]) * ds),
    ]
    source = ufl.exp(-200 * ((x[0] - 0.5) ** 2 + (x[1] - 0.8) ** 2))
    return _case(space, inner(grad(u), grad(v)) * dx, terms, source * v[0] * dx(degree=4), [])


def mixed_darcy_problem(n: int) -> SplitCase:
    """Return flow from left to right, in RT1 and DG0."""
    space = _space(n, ("RT", 1), ("DG", 0))
    (flux, head), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x, normal = ufl.SpatialCoordinate(space.mesh), ufl.FacetNormal(space.mesh)
    terms = [Term(lambda m, maths: maths.exp(-m), lambda w: w * inner(flux, v) * dx)]
    walls = _held(space.sub(0), lambda x: np.isclose(abs(x[1] - 0.5), 0.5), lambda x: 0 * x[:2])
    fixed = -(head * div(v) + div(flux) * q) * dx
    return _case(space, fixed, terms, (x[0] - 1) * dot(v, normal) * ds, [walls])


def interior_penalty_problem(n: int) -> SplitCase:
    """Return diffusion in DG1, held at zero by Nitsche's terms."""
    space = _space(n, ("DG", 1))
    u, v, normal = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.mesh)
    penalty = 20 / ufl.CellDiameter(space.mesh)

    def form(w: Any) -> ufl.Form:
        gap_u, gap_v = jump(u, normal), jump(v, normal)
        inside = avg(w * penalty) * inner(gap_u, gap_v)
        inside -= inner(avg(w * grad(u)), gap_v) + inner(gap_u, avg(w * grad(v)))
        wall = penalty * u * v - dot(grad(u), normal) * v - u * dot(grad(v), normal)
        return w * inner(grad(u), grad(v)) * dx + inside * dS + w * wall * ds

    return _case(space, None, [Term(lambda m, maths: maths.exp(m), form)], v * dx, [])


def stokes_problem(n: int) -> SplitCase:
    """Return a channel in Taylor-Hood elements, with a Brinkman term and a free outlet."""
    space = _space(n, ("P", 2, (2,)), ("P", 1))
    (u, pressure), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    terms = [Term(lambda m, maths: 100 * maths.exp(m), lambda w: w * inner(u, v) * dx)]
    fixed = (inner(grad(u), grad(v)) - pressure * div(v) - div(u) * q) * dx
    walls = _held(
        space.sub(0),
        lambda x: np.isclose(x[0], 0) | np.isclose(abs(x[1] - 0.5), 0.5),
        lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]]),
    )
    return _case(space, fixed, terms, -v[1] * dx, [walls])


def _space(n: int, *kinds: tuple[Any, ...]) -> fem.FunctionSpace:
    parts = [
        basix.ufl.element(family, "triangle", degree, shape=shape[0] if shape else None)
        for family, degree, *shape in kinds
    ]
    element = basix.ufl.mixed_element(parts) if len(parts) > 1 else parts[0]
    return fem.functionspace(unit_square(n), element)


def _held(space: fem.FunctionSpace, where: Any, formula: Any) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(space.mesh, 1, where)
    value = fem.Function(space.collapse()[0] if space.component() else space)
    value.interpolate(formula)
    if not space.component():
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets))
    dofs = fem.locate_dofs_topological((space, value.function_space), 1, facets)
    return fem.dirichletbc(value, dofs, space)


def _case(
    space: fem.FunctionSpace, fixed: ufl.Form | None, terms: list[Term], L: Any, bcs: list[Any]
) -> SplitCase:
    m = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    a = sum((term.form(term.weight(m, ufl)) for term in terms), fixed or 0)
    return SplitCase(space.mesh, a, L, m, bcs, cell_midpoints(m.function_space), fixed, terms)
