"""A batch of nonlinear problems gives what DOLFINx's NonlinearProblem gives, or fails by name."""

from itertools import count

import numpy as np
import pytest
import ufl
from any_forms import MUMPS, Posed, assert_derivatives, differences, everywhere, gap, left, row_of
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner

import rfem_dolfinx as rfem

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
SNES = {"snes_rtol": 1e-13, "snes_stol": 1e-12, "snes_error_if_not_converged": True, **MUMPS}
_prefixes = count()


class Nonlinear(Posed):
    def unknown(self, *elements):
        self.space(*elements)
        self.u, self.v = fem.Function(self.V, name="u"), ufl.TestFunction(self.V)
        return self.u, self.v

    def problem(self, **options):
        return rfem.NonlinearProblem(self.F, self.u, coefficient=self.p, bcs=self.bcs, **options)

    def by_dolfinx(self, fields, steps=1, begin=lambda step: None):
        """Return each step of each field, and leave u and p as they were."""
        prefix, blocks = (
            f"newton{next(_prefixes)}_",
            self.u if isinstance(self.u, list) else [self.u],
        )
        stock = NonlinearProblem(
            self.F, self.u, bcs=self.bcs, petsc_options=SNES, petsc_options_prefix=prefix
        )
        before, rows = [each.x.array.copy() for each in (self.p, *blocks)], []
        for field in fields:
            self.p.x.array[:] = field
            for step in range(steps):
                begin(step)
                stock.solve()
                rows.append(row_of(self.u))
            for each, values in zip((self.p, *blocks), before):
                each.x.array[:] = values
        return np.reshape(rows, (len(fields), steps, -1))


def diffusion():
    c = Nonlinear(field=("P", 1))
    u, v = c.unknown(c.element("P", 1))
    c.F = c.p * (1 + u**2) * inner(grad(u), grad(v)) * dx - 5 * v * dx
    c.wall = c.hold(c.V, left, lambda x: x[1])
    return c


def radiation():
    """A wall at 1000 K, where a step from 300 K overshoots by far."""
    c = Nonlinear()
    u, v = c.unknown(c.element("P", 1))
    c.F = c.p * inner(grad(u), grad(v)) * dx + 5.67e-8 * (u**4 - 1000.0**4 * c.x[0]) * v * ufl.ds
    u.x.array[:] = 300.0
    return c


def stretched(c, u, v):
    F = ufl.Identity(2) + grad(u)
    energy = c.p * (inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2)
    return ufl.derivative(energy * dx(degree=2), u, v)


def rubber():
    c = Nonlinear(n=4)
    c.F = stretched(c, *c.unknown(c.element("P", 2, (2,))))
    c.grip = c.hold(c.V, lambda x: np.isclose(x[1] % 1, 0), lambda x: 0.3 * x[[2, 1]])
    return c


def flow(c, u, pressure, v, q):
    momentum = 0.05 * c.p * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - pressure * div(v)
    return [momentum * dx, div(u) * q * dx]


def navier_stokes():
    c = Nonlinear(n=3)
    w, z = c.unknown(c.element("P", 2, (2,)), c.element("P", 1))
    c.F = sum(flow(c, *ufl.split(w), *ufl.split(z)))
    c.hold(c.V.sub(0), lambda x: x[0] < 1 - 1e-9, lambda x: np.array([x[1] - x[1] ** 2, 0 * x[1]]))
    return c


def navier_stokes_in_blocks():
    c = Nonlinear(n=3)
    spaces = [fem.functionspace(c.mesh, each) for each in (("P", 2, (2,)), ("P", 1))]
    c.u = [fem.Function(each) for each in spaces]
    c.F = flow(c, *c.u, *map(ufl.TestFunction, spaces))
    c.hold(spaces[0], lambda x: x[0] < 1 - 1e-9, lambda x: np.array([x[1] - x[1] ** 2, 0 * x[1]]))
    return c


def bratu(n=8, degree=2):
    c = Nonlinear(n=n)
    u, v = c.unknown(c.element("P", degree))
    c.F = inner(grad(u), grad(v)) * dx - c.p * ufl.exp(u) * v * dx
    c.hold(c.V, everywhere, lambda x: 0 * x[0])
    return c


@pytest.mark.ranks
@pytest.mark.parametrize(
    "pose", [diffusion, radiation, rubber, navier_stokes, navier_stokes_in_blocks]
)
def test_a_batch_and_a_single_solve_are_dolfinx_s(pose):
    c = pose()
    problem, fields, first = c.problem(), c.fields(19), row_of(c.u)
    expected = c.by_dolfinx(fields[[0, 18]])[:, 0]
    assert gap(problem.solve_many(fields)[[0, 18]], expected) < 1e-8
    assert np.array_equal(row_of(c.u), first) and problem.counts["direct"] == 19
    for _ in range(4):  # The later ones start from the solution, and see only rounding.
        problem.solve(fields[0])
        assert gap(row_of(c.u), expected[0]) < 1e-8


@pytest.fixture(scope="module")
def diffusing(quick_compiles):
    c = diffusion()
    c.solver, c.rows = c.problem(), c.fields(20, deviation=1.0)
    c.expected = c.by_dolfinx(c.rows)[:, 0]
    return c


@pytest.mark.ranks
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(order=st.lists(st.integers(0, 19), min_size=1, max_size=30), digits=st.floats(1, 11))
def test_any_tolerance_is_met_whatever_shares_the_lanes(diffusing, order, digits):
    found = diffusing.solver.solve_many(diffusing.rows[order], rtol=10**-digits)
    assert max(map(gap, found, diffusing.expected[order])) < 10**-digits


@pytest.mark.ranks
def test_bratu_s_problem_is_solved_below_its_fold_and_fails_above_it():
    c = bratu()
    strengths = np.r_[6.8, 6.82, 1.0, 50.0, np.linspace(2, 6.5, 260)]
    problem, fields = c.problem(), strengths[:, None] + 0 * c.p.x.array
    out = np.zeros((len(fields), len(c.u.x.array)))
    with pytest.raises(
        rfem.ConvergenceError, match=r"field 1 did not.* last residual has the norm"
    ):
        problem.solve_many(fields, out=out)
    assert np.isnan(out[[1, 3]]).all()
    assert gap(out[[0, 2, -1]], c.by_dolfinx(fields[[0, 2, -1]])[:, 0]) < 1e-8
    with pytest.raises(rfem.ConvergenceError):
        problem.solve(fields[1])
    assert not c.u.x.array.any()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("formula", "first", "root"),
    [
        pytest.param(lambda u, p: ufl.atan(u - p), 30.0, 1.0, id="undamped steps diverge"),
        pytest.param(lambda u, p: ufl.ln(u / p), 1e3, 1.0, id="a full step is NaN"),
        pytest.param(lambda u, p: ufl.exp(u) - ufl.exp(p), -12.0, 1.0, id="a full step overflows"),
        pytest.param(lambda u, p: (u - p) ** 2, 3.0, 1.0, id="a double root"),
        pytest.param(lambda u, p: u + p * u**3, 3.0, 0.0, id="the root is zero"),
    ],
)
def test_hard_roots_are_found_to_the_tolerance(formula, first, root):
    c = Nonlinear(n=2)
    u, v = c.unknown(c.element("DG", 0))
    c.F, fields, u.x.array[:] = formula(u, c.p) * v * dx, c.fields(3, deviation=0.05), first
    found = c.problem(rtol=1e-6).solve_many(fields)
    assert np.abs(found - root * fields).max(initial=0) < (1e-6 if root else 1e-12)


@pytest.mark.ranks
def test_a_stiff_first_jacobian_does_not_pass_for_convergence():
    c = Nonlinear(n=2)
    u, v = c.unknown(c.element("DG", 0))
    c.F = (ufl.conditional(u < 1, 1e12 * (u - 1), u - 1) - c.p) * v * dx
    fields = c.fields(2)
    assert gap(c.problem().solve_many(fields), 1 + fields) < 1e-8


@pytest.mark.ranks
def test_the_user_s_own_jacobian_changes_neither_solutions_nor_derivatives():
    c = diffusion()
    picard = c.p * (1 + c.u**2) * inner(grad(ufl.TrialFunction(c.V)), grad(c.v)) * dx
    problem, fields = c.problem(J=picard, outputs=[c.v * dx], rtol=1e-12), c.fields(3)
    assert gap(problem.solve_many(fields), c.by_dolfinx(fields)[:, 0]) < 1e-11
    assert_derivatives(c, problem)
    c.u.x.array[:] = c.wall.x.array
    with pytest.raises(rfem.ConvergenceError, match="Newton's method"):
        c.problem(J=1e11 * picard, petsc_options={"snes_max_it": 5}).solve(fields[0])


@pytest.mark.ranks
def test_derivatives_are_those_of_the_solution():
    c = diffusion()
    outputs = [c.v * dx, c.p * c.u**3 * dx, rfem.PointValues([[0.4, 0.7]])]
    problem, (field, direction) = c.problem(outputs=outputs, parameters=[c.wall]), c.fields(2)
    assert_derivatives(c, problem)
    curvature = differences(problem.gradient, field, direction)
    assert gap(problem.hessian(field) @ direction, curvature) < 1e-6
    c.p.x.array[:], wall = field, c.wall.x.array.copy()
    slope = differences(lambda x: problem.output(parameters={c.wall: x[None]}).sum(), wall, wall)
    by_field, by_wall = problem.gradient(np.array([direction, field]), wrt=[c.p, c.wall])
    owned = c.V.dofmap.index_map.size_local
    assert c.mesh.comm.allreduce(by_wall[1, :owned] @ wall[:owned]) == pytest.approx(slope, 1e-6)
    assert gap(by_field[1], problem.gradient(field)) < 1e-8
    with pytest.raises(ValueError, match="first guess"):
        problem.gradient(field, wrt=[c.u])
    problem.solve(field)
    assert problem.output(field)[1] == pytest.approx(c.integral(outputs[1]), rel=1e-8)


@pytest.mark.ranks
def test_rubber_is_stretched_in_steps_and_let_go():
    c = rubber()
    stretches, fields = np.outer([0, 1, 2, 3, 1.5, 0], c.grip.x.array), c.fields(9)
    problem = c.problem(parameters=[c.grip])
    found = problem.evolve(fields, steps=6, schedule={c.grip: stretches}, every=1)
    expected = c.by_dolfinx(fields[-1:], 4, lambda i: np.copyto(c.grip.x.array, stretches[i + 1]))
    assert gap(found[-1, 1:5], expected[0]) < 1e-8
    assert np.abs(found[:, [0, 5]]).max(initial=0) < 1e-13


@pytest.mark.ranks
def test_a_body_whose_stress_at_rest_is_only_rounding_stays_at_rest():
    c = Nonlinear()
    u, v = c.unknown(c.element("P", 1, (2,)))
    F, weight = ufl.Identity(2) + grad(u), fem.Constant(c.mesh, 0.0)
    energy = 0.37 * ufl.det(F) ** (-2 / 3) * (inner(F, F) + 1) + 4.1 * (ufl.det(F) - 1) ** 2
    c.F = ufl.derivative(c.p * energy * dx(degree=1), u, v) - weight * v[1] * dx
    c.hold(c.V, left, lambda x: 0 * x[:2])
    schedule = {weight: [0, 0, 0.1, 0, 0]}
    found = c.problem(parameters=[weight]).evolve(c.fields(9), steps=5, schedule=schedule, every=1)
    sags = np.max(c.mesh.comm.allgather(np.abs(found).max(axis=2, initial=0)), axis=0)
    assert sags[:, 2].min() > 0.01 and sags[:, [0, 1, 3, 4]].max() < 1e-13


@pytest.mark.ranks
def test_a_jump_without_a_root_is_not_taken_for_rounding():
    c = Nonlinear(n=2)
    u, v = c.unknown(c.element("DG", 0))
    c.F = (u + c.p * ufl.conditional(u < 0.1, -1, 1)) * v * dx
    with pytest.raises(rfem.ConvergenceError, match="Newton's method"):
        c.problem().solve_many(c.fields(2, deviation=0.05))


@pytest.mark.ranks
def test_a_nonlinear_transient_is_dolfinx_s():
    c = diffusion()
    last, fields = fem.Function(c.V), c.fields(10)
    c.F += 10 * (c.u - last) * c.v * dx
    problem = c.problem(parameters=[last], outputs=[c.u**2 * dx])
    found = problem.evolve(fields, steps=4, previous=last, every=2)
    squares = problem.evolve(fields, steps=4, previous=last, outputs=True)
    with pytest.raises(ValueError, match="u itself"):
        problem.evolve(fields, steps=4, previous=c.u)
    expected = c.by_dolfinx(fields[-2:], 4, lambda _: np.copyto(last.x.array, c.u.x.array))
    assert gap(found[-2:], expected[:, 1::2]) < 1e-8
    c.u.x.array[:] = expected[-1, -1]
    assert squares[-1, 0] == pytest.approx(c.integral(c.u**2 * dx), rel=1e-8)


def test_jax_differentiates_through_the_steps_of_a_scan():
    jax, c = pytest.importorskip("jax"), diffusion()
    last, (field, direction) = fem.Function(c.V), c.fields(2)
    c.F += 10 * (c.u - last) * c.v * dx
    problem = c.problem(parameters=[last], rtol=1e-12)

    def total(field):
        first = np.zeros_like(last.x.array)
        return jax.lax.scan(lambda u, _: (advance(field, u), None), first, length=3)[0].sum()

    with jax.enable_x64():
        advance = rfem.interop.jax_function(problem, [c.p, last])
        found = np.asarray(jax.grad(total)(field)) @ direction
    expected = differences(lambda p: problem.evolve([p], steps=3, previous=last), field, direction)
    assert found == pytest.approx(expected.sum(), rel=1e-6)


@pytest.mark.ranks
def test_a_periodic_laminate_carries_one_flux_through_both_layers():
    c = Nonlinear(n=4)
    u, v = c.unknown(c.element("P", 1))
    slope = ufl.as_vector([1.0, 0.0]) + grad(u)
    flux = c.p * inner(slope, slope) * slope
    c.F, layers = inner(flux, grad(v)) * dx, c.p.function_space.tabulate_dof_coordinates()[:, 0]
    ties = [
        rfem.Periodic(c.V, lambda x, i=i: np.isclose(x[i], 1), lambda x, i=i: x - np.eye(3)[:, [i]])
        for i in (0, 1)
    ]
    problem, field = (
        c.problem(constraints=ties, outputs=[flux[0] * dx]),
        np.where(layers < 0.25, 8, 1),
    )
    u.interpolate(lambda x: 0.1 * x[0])  # This first guess is not periodic.
    for _ in range(2):
        assert problem.output(field) == pytest.approx((0.25 / 2 + 0.75) ** -3, rel=1e-8)
        problem.solve(field)


@pytest.mark.ranks
def test_a_prior_and_monte_carlo_give_the_mean_of_a_closed_form():
    c = Nonlinear(n=2)
    u, v = c.unknown(c.element("DG", 0))
    c.F = (ufl.exp(u) - c.p) * v * dx
    prior = rfem.RandomField(c.p.function_space, length=0.5, mean=0.7, modes=3, log=True)
    problem, xi = c.problem(prior=prior, outputs=[v * dx]), np.eye(3)
    assert gap(problem.solve_many(xi=xi), np.log(prior.expand(xi))) < 1e-8
    low, high = rfem.monte_carlo(problem, prior, 400, seed=0).outputs.mean_interval
    assert low[0] < 0.7 < high[0] < low[0] + 0.5


@pytest.mark.ranks
def test_bad_input_is_named_and_leaves_u_as_it_was():
    c = Nonlinear(n=2)
    u, v = c.unknown(c.element("DG", 0))
    c.F, fields, other = ufl.ln(u / c.p) * v * dx, c.fields(3), fem.Function(c.V)
    for F, unknown, options, message in [
        (c.F, ufl.TrialFunction(c.V), {}, "u must be a whole, real Function"),
        (c.F, other, {}, "does not depend on u"),
        (u**2 * dx, u, {}, "F = .* is not linear in one TestFunction"),
        (c.F, u, {"J": c.F}, "J must be a bilinear"),
        (c.F, u, {"rtol": 2}, "rtol must be"),
        (c.F, u, {"petsc_options": {"snes_max_it": 0}}, "snes_max_it must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            rfem.NonlinearProblem(F, unknown, coefficient=c.p, **options)
    problem, u.x.array[:] = c.problem(), -1.0
    with pytest.raises(ValueError, match="NaN or infinite at the first guess, for field 0"):
        problem.solve(fields[0])
    assert (u.x.array == -1).all()
    assert gap(problem.solve_many(fields, parameters={u: 2 * fields}), fields) < 1e-8
