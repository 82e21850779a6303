"""Problems that are no sums of weighted terms, as users write them, beside LinearProblem."""

from itertools import count

import basix.ufl
import numpy as np
import ufl
from cases import COMM, PARTITION, make_mesh, mesh_file
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import rfem_dolfinx as rfem

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "ksp_error_if_not_converged": True,
}
_prefixes = count()


class Posed:
    """A mesh of the unit square or cube, and a coefficient p. A function below adds the forms."""

    def __init__(self, cell="triangle", n=5, field=("DG", 0), domain=None):
        kind = mesh.CellType[cell]
        if domain is None and "ghosts" in PARTITION:
            domain = make_mesh(cell, *mesh_file(cell, n))
        elif domain is None and cell in ("triangle", "quadrilateral"):
            domain = mesh.create_unit_square(COMM, n, n, kind)
        self.mesh, self.cell = domain or mesh.create_unit_cube(COMM, n, n, n, kind), cell
        self.p = fem.Function(fem.functionspace(self.mesh, field), name="k")
        self.x, self.n = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.h, self.bcs = ufl.CellDiameter(self.mesh), []
        self.mesh.topology.create_connectivity(self.mesh.topology.dim - 1, self.mesh.topology.dim)

    def element(self, family, degree, shape=None, **options):
        return basix.ufl.element(family, self.cell, degree, shape=shape, **options)

    def space(self, *elements):
        """Make the solution's space, and return its trial and test functions."""
        mixed = len(elements) > 1
        self.V = fem.functionspace(
            self.mesh, basix.ufl.mixed_element(list(elements)) if mixed else elements[0]
        )
        if mixed:
            return ufl.TrialFunctions(self.V), ufl.TestFunctions(self.V)
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def hold(self, space, where, formula, dimension=None):
        """Add a Dirichlet condition on a space or a subspace, and return its Function."""
        dimension = self.mesh.topology.dim - 1 if dimension is None else dimension
        self.mesh.topology.create_connectivity(dimension, self.mesh.topology.dim)
        facets = mesh.locate_entities_boundary(self.mesh, dimension, where)
        value = fem.Function(space.collapse()[0] if space.component() else space)
        value.interpolate(formula)
        if space.component():
            dofs = fem.locate_dofs_topological((space, value.function_space), dimension, facets)
            self.bcs.append(fem.dirichletbc(value, dofs, space))
        else:
            dofs = fem.locate_dofs_topological(space, dimension, facets)
            self.bcs.append(fem.dirichletbc(value, dofs))
        return value

    def fields(self, number, deviation=0.4):
        """Return positive fields, which are the same functions on any number of ranks."""
        points, generator = (
            self.p.function_space.tabulate_dof_coordinates(),
            np.random.default_rng(0),
        )
        waves, phases = (
            generator.normal(0, 5, (number, 3, 8)),
            generator.uniform(0, 7, (number, 1, 8)),
        )
        return np.exp(deviation / 2 * np.cos(points @ waves + phases).sum(axis=2))

    def sketched(self, **options):
        return rfem.SketchedProblem(self.a, self.L, coefficient=self.p, bcs=self.bcs, **options)

    def exact(self, fields, load=None):
        """Solve with LinearProblem and MUMPS, for each row."""
        a, L = self.a, self.L if load is None else self.L + load
        if isinstance(a, ufl.Form) and len(a.arguments()) > 2:
            a, L = ufl.extract_blocks(a), ufl.extract_blocks(L)
        prefix = f"posed{next(_prefixes)}_"
        problem = LinearProblem(
            a, L, bcs=self.bcs, petsc_options=MUMPS, petsc_options_prefix=prefix
        )
        before, rows = self.p.x.array.copy(), []
        for field in fields:
            self.p.x.array[:] = field
            rows.append(row_of(problem.solve()))
        self.p.x.array[:] = before
        return np.array(rows)

    def integral(self, form):
        return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def row_of(solution):
    """Return a Function's dofs, or those of a list of them as DOLFINx's block vectors have them."""
    parts = solution if isinstance(solution, list) else [solution]
    owned = [each.x.index_map.size_local * each.x.block_size for each in parts]
    split = [np.split(each.x.array, [size]) for each, size in zip(parts, owned)]
    return np.concatenate([each[side] for side in (0, 1) for each in split])


def gap(found, expected):
    """Return the largest difference over all ranks, as a share of the largest expected entry."""
    assert np.shape(found) == np.shape(expected)
    ends = [np.abs(each).max(initial=0) for each in (found - expected, expected)]
    difference, size = np.max(COMM.allgather(ends), axis=0)
    return difference / size


def differences(function, field, direction):
    step = 1e-5
    return (function(field + step * direction) - function(field - step * direction)) / (2 * step)


def owned_dot(c, rows, direction):
    owned = c.p.x.index_map.size_local * c.p.x.block_size
    return COMM.allreduce(rows[..., :owned] @ direction[:owned])


def assert_derivatives(c, problem):
    """Compare the gradient, the Jacobian and its products with differences of the outputs."""
    field, direction = c.fields(2)
    expected = differences(problem.output, field, direction)
    weights = np.random.default_rng(0).normal(size=expected.shape)
    gradient, operator = problem.gradient(field, weights=weights), problem.linearise(field)
    assert gap(owned_dot(c, problem.jacobian(field), direction), expected) < 1e-7
    assert gap(owned_dot(c, gradient, direction), np.sum(weights * expected)) < 1e-7
    assert gap(operator @ direction, expected.ravel()) < 1e-7
    assert gap(operator.T @ weights.ravel(), gradient) < 1e-9


def everywhere(x):
    return np.full(x.shape[1], True)


def left(x):
    return np.isclose(x[0], 0)


def tracer(**options):
    c = Posed(**options)
    u, v = c.space(c.element("P", 1))
    wind = ufl.as_vector([1 + c.x[1], c.x[0] - 0.5, 0.2][: len(c.x)])
    diffusivity, speed = 0.01 * c.p, ufl.sqrt(dot(wind, wind))
    peclet = speed * c.h / (2 * diffusivity)
    weighted = v + c.h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet) * dot(wind, grad(v))
    c.a = (diffusivity * inner(grad(u), grad(v)) + dot(wind, grad(u)) * weighted) * dx(degree=2)
    c.L = c.x[0] * weighted * dx(degree=2)
    c.inflow = c.hold(c.V, left, lambda x: 1 + x[1])
    return c


def helmholtz():
    """The real and the imaginary part, with an absorbing wall."""
    c = Posed(field=("P", 1))
    u, v = c.space(c.element("P", 2, (2,)))
    k = 8 / c.p
    c.a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx + k * (u[1] * v[0] - u[0] * v[1]) * ds
    c.L = ufl.exp(-30 * dot(c.x - ufl.as_vector([0.3, 0.4]), c.x)) * v[0] * dx(degree=4)
    return c


def real_helmholtz(**options):
    """The square of the wave number is the coefficient."""
    c = Posed(**options)
    u, v = c.space(c.element("P", 1))
    c.a, c.L = (inner(grad(u), grad(v)) - 30 * c.p * u * v) * dx, c.x[0] * v * dx
    c.hold(c.V, left, lambda x: x[1])
    return c


def darcy(**options):
    c = Posed(**options)
    (flux, head), (w, q) = c.space(c.element("RT", 1), c.element("DG", 0))
    c.a = (inner(flux, w) / c.p - head * div(w) - div(flux) * q) * dx
    c.L = (
        -(1 - c.x[0] / c.mesh.comm.allreduce(c.mesh.geometry.x[:, 0].max(), max)) * dot(w, c.n) * ds
    )
    top = c.mesh.comm.allreduce(c.mesh.geometry.x[:, 1].max(), max)
    c.hold(c.V.sub(0), lambda x: np.isclose(x[1], 0) | np.isclose(x[1], top), lambda x: 0 * x[:2])
    return c


def darcy_in_blocks():
    c = Posed("quadrilateral", 4)
    spaces = [fem.functionspace(c.mesh, each) for each in (("RT", 2), ("DG", 1))]
    both = ufl.MixedFunctionSpace(*spaces)
    (flux, head), (w, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    c.a = (inner(flux, w) / c.p + head * div(w) + div(flux) * q) * dx
    c.L = -c.p * c.x[0] * q * dx + dot(w, c.n) * ds
    c.hold(spaces[0], left, lambda x: np.array([np.sin(5 * x[1]), 0 * x[1]]))
    return c


def stokes(walls=lambda x: x[0] < 1 - 1e-9):
    c = Posed(n=4)
    (u, pressure), (v, q) = c.space(c.element("P", 2, (2,)), c.element("P", 1))
    c.a = (inner(grad(u), grad(v)) + 20 * c.p * inner(u, v) - pressure * div(v) - div(u) * q) * dx
    c.L = c.x[1] * v[0] * dx
    c.hold(c.V.sub(0), walls, lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]))
    return c


def stokes_in_blocks():
    c = Posed(n=4)
    bubbles = basix.ufl.enriched_element([c.element("P", 1), c.element("Bubble", 3)])
    V = fem.functionspace(c.mesh, basix.ufl.blocked_element(bubbles, shape=(2,)))
    Q = fem.functionspace(c.mesh, ("P", 1))
    u, v, pressure, q = (f(S) for S in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    c.a = [[c.p * inner(grad(u), grad(v)) * dx, -pressure * div(v) * dx], [div(u) * q * dx, None]]
    c.L, c.tests = [c.x[1] * v[0] * dx, ufl.ZeroBaseForm((q,))], (v, q)
    c.hold(V, left, lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]))
    return c


def _penalised(c, u, v, sides):
    """The interior penalty form of the Laplacian, given how to take a jump times the normal."""
    k, penalty = c.p, 30 * c.p / c.h
    a = k * inner(grad(u), grad(v)) * dx
    a += (avg(penalty) * inner(sides(u), sides(v)) - inner(avg(k * grad(u)), sides(v))) * dS
    return a - inner(sides(u), avg(k * grad(v))) * dS


def _nitsche(c, u, v, value):
    k, penalty = c.p, 30 * c.p / c.h
    a = (
        penalty * inner(u, v) - k * inner(dot(grad(u), c.n), v) - k * inner(u, dot(grad(v), c.n))
    ) * ds
    return a, inner(value, penalty * v - k * dot(grad(v), c.n)) * ds


def interior_penalty(**options):
    c = Posed(**options)
    u, v = c.space(c.element("DG", 1))
    walls, c.L = _nitsche(c, u, v, c.x[0] * c.x[1])
    c.a = _penalised(c, u, v, lambda w: jump(w, c.n)) + walls
    return c


def nitsche():
    c = Posed("quadrilateral", field=("P", 1))
    u, v = c.space(c.element("P", 2))
    walls, c.L = _nitsche(c, u, v, c.x[0] * c.x[1])
    c.a = c.p * inner(grad(u), grad(v)) * dx + walls
    return c


def solenoidal_stokes():
    """Raviart-Thomas velocities, whose tangential jumps are penalised."""
    c = Posed(n=3)
    (u, pressure), (v, q) = c.space(c.element("RT", 2), c.element("DG", 1))
    viscous = _penalised(c, u, v, lambda w: 2 * avg(ufl.outer(w, c.n)))
    c.a = viscous + (inner(u, v) - pressure * div(v) - div(u) * q) * dx
    c.L = c.x[1] * v[0] * dx
    return c


def biharmonic():
    c = Posed(n=4)
    u, v = c.space(c.element("P", 2))
    bend_u, bend_v, kink_u, kink_v = (
        div(grad(u)),
        div(grad(v)),
        jump(grad(u), c.n),
        jump(grad(v), c.n),
    )
    c.a = c.p * bend_u * bend_v * dx + 20 * avg(c.p / c.h) * kink_u * kink_v * dS
    c.a -= (avg(c.p * bend_u) * kink_v + kink_u * avg(c.p * bend_v)) * dS
    c.L = v * dx
    c.hold(c.V, everywhere, lambda x: 0 * x[0])
    return c


def stress_and_displacement():
    c = Posed(n=3)
    stresses = c.element("DG", 1, (2, 2), symmetry=True)
    (stress, u), (tau, v) = c.space(stresses, c.element("P", 2, (2,)))
    strain = ufl.sym(grad(u))
    hooke = c.p * (strain + ufl.tr(strain) * ufl.Identity(2))
    c.a, c.L = (inner(stress - hooke, tau) + inner(stress, grad(v))) * dx, c.x[0] * v[1] * ds
    c.hold(c.V.sub(1), left, lambda x: 0 * x[:2])
    return c


def maxwell():
    c = Posed("tetrahedron", 2)
    u, v = c.space(c.element("N1curl", 2))
    c.a = (inner(ufl.curl(u), ufl.curl(v)) - 12 * c.p * inner(u, v)) * dx
    c.L = c.x[0] * v[2] * dx
    c.hold(c.V, left, lambda x: x[::-1])
    return c


def upwind_projection():
    """Pure transport, in a variant of DG whose dofs are not values at points."""
    c = Posed(field=("P", 1))
    variant = {"lagrange_variant": basix.LagrangeVariant.legendre}
    u, v = c.space(c.element("DG", 1, **variant))
    wind = ufl.as_vector([c.p - 1, 1.0])
    out = ufl.max_value(dot(wind, c.n), 0)
    c.a = (u * v - u * dot(wind, grad(v))) * dx + jump(out * u) * jump(v) * dS + out * u * v * ds
    c.L = c.x[0] * v * dx + avg(c.p * v) * dS
    return c


def newton_step():
    c = Posed()
    v, state = c.space(c.element("P", 1))[1], fem.Function(c.V)
    state.interpolate(lambda x: x[0])
    residual = c.p * (1 + state**2) * inner(grad(state), grad(v)) * dx - v * dx
    c.a, c.L = ufl.derivative(residual, state), -residual
    c.hold(c.V, left, lambda x: x[1])
    return c


def fixed_mean():
    """A pure Neumann problem, whose mean a Real multiplier sets."""
    c = Posed()
    real = basix.ufl.real_element(c.cell, ())
    both = ufl.MixedFunctionSpace(*(fem.functionspace(c.mesh, e) for e in (("P", 1), real)))
    (u, multiplier), (v, mu) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    c.a = (c.p * inner(grad(u), grad(v)) + multiplier * v + u * mu) * dx
    c.L = c.x[0] * v * ds + 3 * c.p * mu * dx
    return c


def custom_element():
    """Biquadratics without the highest term, whose dofs are corner values and means on edges."""
    c, cell = Posed("quadrilateral", 3), basix.CellType.quadrilateral
    corners, (along, weights) = (
        basix.geometry(cell),
        basix.make_quadrature(basix.CellType.interval, 2),
    )
    edges = [corners[i] + along * (corners[j] - corners[i]) for i, j in basix.topology(cell)[1]]
    points = [list(corners[:, None]), edges, [np.zeros((0, 2))], []]
    mean = weights.reshape(1, 1, -1, 1)
    dofs = [[np.ones((1, 1, 1, 1))] * 4, [mean] * 4, [np.zeros((0, 1, 0, 1))], []]
    kinds = basix.MapType.identity, basix.SobolevSpace.H1
    u, v = c.space(
        basix.ufl.custom_element(cell, [], np.eye(8, 9), points, dofs, 0, *kinds, False, 1, 2)
    )
    c.a, c.L = c.p * inner(grad(u), grad(v)) * dx, c.x[0] * v * dx
    c.hold(c.V, left, lambda x: x[1] ** 2)
    return c


PROBLEMS = {
    each.__name__: each
    for each in (
        *(tracer, helmholtz, real_helmholtz, darcy, darcy_in_blocks, stokes, stokes_in_blocks),
        *(interior_penalty, nitsche, solenoidal_stokes, biharmonic, stress_and_displacement),
        *(maxwell, upwind_projection, newton_step, fixed_mean, custom_element),
    )
}
