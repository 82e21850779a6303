"""`evolve`, and the user's own loop, give what DOLFINx's loop gives."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from any_forms import MUMPS, gap
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits
from ufl import dx, grad, inner

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")
COMM = MPI.COMM_WORLD


class Heat:
    """A plate, with everything that a scheme may want."""

    def __init__(self, n=5, degree=1):
        domain = mesh.create_unit_square(COMM, n, n)
        self.V = V = fem.functionspace(domain, ("Lagrange", degree))
        self.k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.k.x.array[:] = 1.0
        self.last, self.older, self.wall = (fem.Function(V) for _ in range(3))
        self.last.interpolate(lambda x: np.sin(3 * x[0]) + x[1])
        self.dt, self.t = fem.Constant(domain, 0.05), fem.Constant(domain, 0.5)
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.x = ufl.SpatialCoordinate(domain)
        self.left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs, self.previous, self.schedule = (
            [fem.dirichletbc(0.0, self.left, V)],
            [self.last],
            {},
        )
        self.a = self.u * self.v * dx + self.flow(self.u)
        self.L = (self.last + self.dt) * self.v * dx

    def flow(self, w):
        return self.dt * self.k * inner(grad(w), grad(self.v)) * dx

    def rows(self, function, count, low=0.5):
        """Return smooth random values, with their ghosts."""
        x = function.function_space.tabulate_dof_coordinates()
        waves = np.random.default_rng(count).normal(size=(count, 3))
        return low + np.sin(waves @ (3 * x.T) + waves[:, :1]) ** 2

    def problem(self, *others, **options):
        parameters = [*self.previous, *self.schedule, *others]
        return rfem.SketchedProblem(
            self.a, self.L, coefficient=self.k, bcs=self.bcs, parameters=parameters, **options
        )

    def loop(self, solve, fields, steps, rows=None):
        """Return every step of each field, and leave the Functions as they were."""
        rows, found = {self.k: fields, **(rows or {})}, []
        things = [*rows, *self.previous, *self.schedule]
        before = [values(each).copy() for each in things]
        for field in range(len(fields)):
            for each, table in rows.items():
                values(each)[...] = table[field]
            for step in range(steps):
                for each, table in self.schedule.items():
                    values(each)[...] = table[step]
                found.append(solve().x.array.copy())
                newer = [found[-1], *(each.x.array.copy() for each in self.previous)]
                for each, state in zip(self.previous, newer):
                    each.x.array[:] = state
            for each, state in zip(things, before):
                values(each)[...] = state
        return np.reshape(found, (len(fields), steps, -1))

    def by_dolfinx(self, fields, steps, rows=None):
        stock = LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="steps_", petsc_options=MUMPS
        )
        return self.loop(stock.solve, fields, steps, rows)


def values(thing):
    return thing.value if isinstance(thing, fem.Constant) else thing.x.array


def implicit_euler(c):
    pass


def crank_nicolson(c):
    c.L -= c.flow(c.last)


def two_steps_of_changing_size(c):
    c.a += 0.5 * c.u * c.v * dx
    c.L += (c.last - 0.5 * c.older) * c.v * dx
    c.previous, c.schedule = [c.last, c.older], {c.dt: [0.1, 0.1, 0.03, 0.03, 0.2]}


def changing_source_and_wall(c):
    c.L += ufl.sin(c.t * c.x[0]) * c.v * dx
    c.bcs = [fem.dirichletbc(c.wall, c.left)]
    c.schedule = {c.t: np.arange(5.0), c.wall: c.rows(c.wall, 5)}


def load_that_is_a_product(c):
    c.L += c.t * c.last * c.v * dx
    c.bcs, c.schedule = [fem.dirichletbc(c.t, c.left, c.V)], {c.t: np.linspace(-0.3, 0.2, 5)}


def explicit_reaction(c):
    c.L -= c.dt * c.last**3 * c.v * dx


def thermostat(c):
    c.L += ufl.conditional(c.last < 0.777, 0.1, 0.0) * c.v * dx


def lagged_conductivity(c):
    c.a += c.dt * c.last**2 * inner(grad(c.u), grad(c.v)) * dx


def wall_that_lags(c):
    c.bcs, c.previous = [fem.dirichletbc(c.older, c.left)], [c.last, c.older]


def insulated(c):
    c.bcs = []


def streamline_weights(c):
    wind = c.k * ufl.as_vector([1.0, 0.5])
    test = c.v + 0.05 * inner(wind, grad(c.v))
    c.a = (c.u + c.dt * inner(wind, grad(c.u))) * test * dx + 0.01 * c.flow(c.u)
    c.L, c.bcs = c.last * test * dx, [fem.dirichletbc(1.0, c.left, c.V)]


SCHEMES = [
    *(implicit_euler, crank_nicolson, two_steps_of_changing_size, changing_source_and_wall),
    *(load_that_is_a_product, explicit_reaction, thermostat, lagged_conductivity, insulated),
    *(wall_that_lags, streamline_weights),
]


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_step_is_dolfinx_s_in_a_batch_and_in_a_loop_of_one_s_own(scheme):
    c = Heat()
    scheme(c)
    problem, fields, first = c.problem(), c.rows(c.k, 19), {c.last: c.rows(c.last, 19, 0.0)}
    before = [values(each).copy() for each in (c.k, c.last, c.older, c.dt, c.t, c.wall, problem.u)]
    given = {"steps": 5, "previous": c.previous, "schedule": c.schedule, "parameters": first}
    found, ends = problem.evolve(fields, every=1, **given), problem.evolve(fields, **given)
    for each, state in zip((c.k, c.last, c.older, c.dt, c.t, c.wall, problem.u), before):
        assert np.array_equal(values(each), state)
    some = [0, 9, 18]
    few = fields[some], 5, {c.last: first[c.last][some]}
    expected = c.by_dolfinx(*few)
    assert gap(found[some], expected) < 1e-11 and gap(ends[some], expected[:, -1]) < 1e-11
    assert gap(c.loop(problem.solve, *few), expected) < 1e-11


@pytest.mark.ranks
@pytest.mark.parametrize(("theta", "order"), [(1.0, 1), (0.5, 2)])
def test_heat_converges_at_its_scheme_s_order(theta, order):
    c = Heat(6, degree=4)
    c.a = c.u * c.v * dx + theta * c.flow(c.u)
    c.L = c.last * c.v * dx - (1 - theta) * c.flow(c.last)
    c.last.interpolate(lambda x: np.sin(np.pi * x[0] / 2))
    problem, conductivities = c.problem(c.dt), np.array([[0.5], [1.0]])
    exact = np.exp(-conductivities * np.pi**2 / 4) * c.last.x.array
    errors = []
    for steps in (20, 40):
        c.dt.value = 1 / steps
        found = problem.evolve(conductivities * c.k.x.array, steps=steps, previous=c.last)
        errors.append(gap(found, exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.ranks
def test_a_long_wave_follows_a_wall_that_moves_now_and_then():
    c = Heat()
    c.a, c.L = c.u * c.v * dx + 0.01 * c.flow(c.u), (2 * c.last - c.older) * c.v * dx
    c.previous, c.bcs = [c.last, c.older], [fem.dirichletbc(c.t, c.left, c.V)]
    c.schedule, fields = {c.t: np.repeat([0.0, 1.0, -2.0], [3, 70, 77])}, c.rows(c.k, 9)
    problem = c.problem()
    found = problem.evolve(fields, steps=150, previous=c.previous, schedule=c.schedule, every=75)
    assert gap(found[8:], c.by_dolfinx(fields[8:], 150)[:, 74::75]) < 1e-10
    assert problem.counts["direct"] == 9 * 150


@pytest.mark.ranks
def test_steps_whose_pivots_are_too_small_still_meet_the_tolerance():
    c = Heat(2)
    V = fem.functionspace(c.V.mesh, ("DG", 0, (2,)))
    u, v, last = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    last.x.array[:], c.k.x.array[:], corners = 0.7, 9.0, [9.0, 3e-13, 1.0]
    a = inner(ufl.as_matrix([[c.k, 1], [-1, c.k]]) * u, v) * dx
    problem = rfem.SketchedProblem(a, inner(last, v) * dx, coefficient=c.k, parameters=[last])
    found = problem.evolve(np.outer(corners, c.k.x.array / 9), steps=5, previous=last)
    for row, k in zip(found, corners):
        exact = np.linalg.matrix_power([[k, 1], [-1, k]], -5) @ [0.7, 0.7]
        assert gap(row, np.resize(exact, len(row))) < 5e-8


@pytest.mark.ranks
def test_a_loop_of_one_s_own_forgets_nothing_and_remembers_nothing():
    c = Heat()
    problem, fields = c.problem(), c.rows(c.k, 2)
    first = c.loop(problem.solve, fields[:1], 3)
    problem.solve_many(fields), problem.solve(fields[1], rtol=1e-3)
    for _ in range(2):
        assert np.array_equal(c.loop(problem.solve, fields[:1], 3), first)
    problem.solve(), c.last.x.array[:1].fill(np.nan)
    with pytest.raises(ValueError, match="must be finite"):
        problem.solve()
    c.last.x.array[:], c.dt.value = 0.0, 0.1
    with pytest.raises(rfem.StaleProblemError):
        problem.solve()


@pytest.fixture(scope="module")
def heat(quick_compiles):
    c = Heat()
    c.outputs = [c.v * dx, c.k * (1 + c.last) * c.v * dx]
    c.solver, c.fields = c.problem(c.dt, outputs=c.outputs), c.rows(c.k, 20)
    c.expected = c.by_dolfinx(c.fields, 6)
    return c


@pytest.mark.ranks
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(count=st.integers(1, 20), steps=st.integers(1, 6), every=st.integers(1, 6))
def test_any_number_of_fields_keeps_the_steps_that_are_asked_for(heat, count, steps, every):
    given = {"steps": steps, "previous": heat.last}
    expected, every = heat.expected[:count, :steps], min(every, steps)
    assert gap(heat.solver.evolve(heat.fields[:count], **given), expected[:, -1]) < 1e-11
    kept = heat.solver.evolve(iter(heat.fields[:count]), every=every, **given)
    assert kept.shape[1] == steps // every and gap(kept, expected[:, every - 1 :: every]) < 1e-11


@pytest.mark.ranks
def test_outputs_see_each_step_s_own_data(heat):
    c, found = (
        heat,
        heat.solver.evolve(heat.fields, steps=6, previous=heat.last, every=3, outputs=True),
    )
    k, last, solution = c.k.copy(), c.last.copy(), fem.Function(c.V)
    k.x.array[:], (last.x.array[:], solution.x.array[:]) = c.fields[7], c.expected[7, 4:]
    forms = [ufl.replace(each, {c.v: solution, c.k: k, c.last: last}) for each in c.outputs]
    expected = [COMM.allreduce(fem.assemble_scalar(fem.form(each))) for each in forms]
    assert found.shape == (20, 2, 2) and found[7, 1] == pytest.approx(expected, rel=1e-10)


@pytest.mark.ranks
def test_many_first_states_share_the_present_field(heat):
    first = heat.rows(heat.last, 300)
    found = heat.solver.evolve(steps=3, previous=heat.last, parameters={heat.last: first})
    expected = heat.by_dolfinx([heat.k.x.array.copy()] * 3, 3, {heat.last: first[[0, 200, 299]]})
    assert gap(found[[0, 200, 299]], expected[:, -1]) < 1e-11
    alone = heat.solver.evolve(steps=3, previous=heat.last)
    assert gap(alone, heat.by_dolfinx([heat.k.x.array.copy()], 3)[:, -1]) < 1e-11


@pytest.mark.ranks
def test_each_load_has_a_history_of_its_own():
    c = Heat()
    loads, fields = [c.v * ufl.ds, c.k * c.x[0] * c.v * dx], c.rows(c.k, 3)
    problem, common = c.problem(loads=loads), c.L
    found = problem.evolve(fields, steps=4, previous=c.last, every=2)
    c.k.x.array[:] = fields[2]
    first = [each.x.array.copy() for each in problem.solve()]
    for index, load in enumerate(loads):
        c.L = common + load
        expected = c.by_dolfinx(fields, 4)
        assert gap(found[:, index], expected[:, 1::2]) < 1e-11
        assert gap(first[index], expected[2, 0]) < 1e-11


@pytest.mark.ranks
def test_conjugate_gradients_hold_each_step_to_the_tolerance():
    c = Heat(12)
    problem, fields = c.problem(route="iterative"), c.rows(c.k, 3)
    found = problem.evolve(fields, steps=4, previous=c.last, rtol=1e-9)
    assert gap(found, c.by_dolfinx(fields, 4)[:, -1]) < 4e-9 and problem.counts["iterative"] == 12


@pytest.mark.ranks
def test_a_small_variation_on_a_large_offset_keeps_its_digits():
    c = Heat(12)
    c.L, fields = c.last * c.v * dx, c.rows(c.k, 3)
    plain = c.by_dolfinx(fields, 3)[:, -1]
    c.bcs = [fem.dirichletbc(1e6, c.left, c.V)]
    c.last.x.array[:] += 1e6
    assert gap(c.problem().evolve(fields, steps=3, previous=c.last) - 1e6, plain) < 1e-8


@pytest.mark.ranks
def test_periodic_heat_decays_as_its_wave_does():
    c = Heat(8, degree=3)
    c.L, c.bcs = c.last * c.v * dx, []
    c.last.interpolate(lambda x: np.sin(2 * np.pi * x[0] + 1))
    ties = rfem.Periodic(c.V, lambda x: np.isclose(x[0], 1), lambda x: x - np.eye(3)[:, :1])
    found = c.problem(constraints=[ties]).evolve(steps=3, previous=c.last)
    assert gap(found[0], c.last.x.array / (1 + 0.05 * 4 * np.pi**2) ** 3) < 1e-3


@pytest.mark.ranks
def test_each_block_of_a_wave_passes_to_its_own_function():
    c = Heat()
    W = ufl.MixedFunctionSpace(c.V, c.V.clone())
    (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    speed = fem.Function(W.ufl_sub_space(1))
    a = ((u - c.dt * w) * v + w * z + c.dt * c.k * inner(grad(u), grad(z))) * dx
    waves = rfem.SketchedProblem(
        a, (c.last * v + speed * z) * dx, coefficient=c.k, parameters=[c.last, speed]
    )
    fields, owned = c.rows(c.k, 2), c.V.dofmap.index_map.size_local
    found = waves.evolve(fields, steps=4, previous=[speed, c.last])
    c.older.x.array[:] = c.last.x.array
    c.a, c.L = (
        c.u * c.v * dx + c.dt * c.dt * c.k * inner(grad(c.u), grad(c.v)) * dx,
        (2 * c.last - c.older) * c.v * dx,
    )
    c.bcs, c.previous = [], [c.last, c.older]
    assert gap(found[:, :owned], c.by_dolfinx(fields, 4)[:, -1, :owned]) < 1e-11


@pytest.mark.ranks
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_field_that_blows_up_is_nan_in_a_memory_map_and_the_rest_are_finished(tmp_path, dtype):
    c = Heat()
    c.L = c.t * c.last * c.v * dx
    growth, size = np.ones(300), len(c.last.x.array)
    growth[[3, 5, 290]] = 1e200
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", dtype, (300, 2, size))
    with pytest.raises(rfem.ConvergenceError, match="at step 2, field 3 did not"):
        c.problem(c.t).evolve(steps=4, previous=c.last, parameters={c.t: growth}, every=2, out=out)
    expected = c.by_dolfinx([c.k.x.array.copy()], 4, {c.t: [1.0]})[:, 1::2]
    assert np.isnan(out[growth > 1]).all() and gap(out[growth == 1], expected.repeat(297, 0)) < 1e-6


def test_threads_take_their_own_fields_through_the_steps(heat):
    with threadpool_limits(2):
        found = heat.solver.evolve(heat.fields, steps=6, previous=heat.last)
    assert gap(found, heat.expected[:, -1]) < 1e-11


def test_memory_does_not_grow_with_the_steps(heat):
    peaks = []
    for steps in (2, 20, 200):
        tracemalloc.start()
        heat.solver.evolve(heat.fields[:8], steps=steps, previous=heat.last)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping the further steps would take ten times this.
    assert peaks[2] - peaks[1] < 18 * 8 * heat.last.x.array.nbytes


@pytest.mark.ranks
def test_bad_arguments_are_named_and_leave_the_problem_usable(heat):
    c, before = heat, heat.last.x.array.copy()
    for arguments, message in [
        ({"steps": 0}, "steps must be a positive int"),
        ({"steps": 2.0}, "steps must be a positive int"),
        ({"every": 4}, "would keep none"),
        ({"previous": c.older}, "previous is not among the problem's parameters"),
        ({"previous": [c.last, c.last]}, r"previous\[1\] is listed twice"),
        ({"previous": c.dt}, "must be a Function on the solution's space"),
        ({"schedule": {c.dt: [0.1, 0.1]}}, "has 2 rows, but needs one for each of the 3 steps"),
        ({"schedule": {c.dt: [0.1, np.nan, 0.1]}}, "must be finite, but row 1"),
        ({"schedule": {c.dt: [0.1, -9.0, 0.1]}}, "at step 2, "),
        ({"schedule": {c.t: np.ones(3)}}, "not among the problem's 2 parameters"),
        ({"schedule": [0.1] * 3}, "schedule must be a dict"),
        ({"schedule": {c.last: c.rows(c.last, 3)}}, "takes its values from previous"),
        ({"schedule": {c.dt: [1] * 3}, "parameters": {c.dt: [1] * 2}}, "from parameters="),
        ({"out": np.empty((2, 3, len(before)))}, "out has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            c.solver.evolve(c.fields[:2], **{"steps": 3, "previous": c.last, **arguments})
    assert np.array_equal(c.last.x.array, before)
    assert gap(c.solver.evolve(c.fields, steps=3, previous=c.last), c.expected[:, 2]) < 1e-11
