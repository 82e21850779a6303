"""SketchedProblem answers as LinearProblem does, for forms that have no sketch."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from any_forms import (
    PROBLEMS,
    Posed,
    assert_derivatives,
    darcy,
    differences,
    everywhere,
    gap,
    interior_penalty,
    left,
    maxwell,
    nitsche,
    real_helmholtz,
    row_of,
    stokes,
    stokes_in_blocks,
    tracer,
    upwind_projection,
)
from cases import COMM, on_last_rank
from dolfinx import fem, geometry, mesh
from scipy.linalg import eigh
from threadpoolctl import threadpool_limits
from ufl import avg, dot, dS, ds, dx, grad, inner

import rfem_dolfinx as rfem
from rfem_dolfinx.forms import point_terms

pytestmark = pytest.mark.usefixtures("quick_compiles")

ON_RANKS = "tracer helmholtz darcy interior_penalty stokes fixed_mean".split()


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.ranks] * (name in ON_RANKS)) for name in PROBLEMS],
)
def test_solutions_are_those_of_linear_problem(name):
    c = PROBLEMS[name]()
    problem, fields = c.sketched(), c.fields(9)
    expected = c.exact(fields)
    assert gap(problem.solve_many(fields), expected) < 1e-9
    assert gap(row_of(problem.solve(fields[1])), expected[1]) < 1e-9
    assert problem.counts["direct"] == 10
    assert gap(row_of(problem.solve_exact(fields[2])), expected[2]) < 1e-9


@pytest.mark.ranks
def test_loads_outputs_and_their_derivatives_on_a_mixed_space():
    c = darcy()
    w, q = ufl.TestFunctions(c.V)
    loads = [c.x[0] * q * dx, c.p**2 * q * dx + avg(c.p) * avg(q) * dS]
    c.L += ufl.sin(c.p) * w[1] * dx(degree=1)
    forms = [w[0] / c.p * dx, c.x[1] * dot(w, c.n) * ds]
    points = np.array([[0.31, 0.43, 0], [0.72, 0.15, 0]])
    problem, fields = (
        c.sketched(loads=loads, outputs=[*forms, rfem.PointValues(points)]),
        c.fields(2),
    )
    expected = np.stack([c.exact(fields, load) for load in loads], axis=1)
    assert gap(problem.solve_many(fields), expected) < 1e-9

    c.p.x.array[:], solution = fields[1], problem.solve(fields[1])[1]
    values = [c.integral(ufl.action(each, solution)) for each in forms]
    at_points = [values_at(solution.sub(part).collapse(), points) for part in (0, 1)]
    assert gap(problem.output(fields)[1, 1], np.r_[values, np.hstack(at_points).ravel()]) < 1e-9
    assert_derivatives(c, problem)


def values_at(function, points):
    domain = function.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), points)
    cells = geometry.compute_colliding_cells(domain, near, points)
    found = {
        i: function.eval(x, cells.links(i)[:1]) for i, x in enumerate(points) if len(cells.links(i))
    }
    found = {i: value for each in COMM.allgather(found) for i, value in each.items()}
    return np.array([np.ravel(found[i]) for i in range(len(points))])


def test_a_point_source_is_the_transpose_of_a_point_value():
    c, points = maxwell(), np.array([[0.3, 0.42, 0.61], [0.8, 0.15, 0.27]])
    c.L, c.bcs = None, []
    problem = c.sketched(
        loads=[rfem.PointSources(points, [0, 1, 0])], outputs=rfem.PointValues(points)
    )
    values = problem.output(c.fields(1)[0])
    assert gap(values[0], values_at(problem.solve(c.fields(1)[0])[0], points).ravel()) < 1e-10
    assert values[0, 4] == pytest.approx(values[1, 1], rel=1e-9)


@pytest.mark.parametrize("pose", [tracer, upwind_projection])
def test_derivatives_without_symmetry(pose):
    c = pose()
    v = ufl.TestFunction(c.V)
    assert_derivatives(c, c.sketched(outputs=[c.p * v.dx(0) * ds, rfem.PointValues([0.52, 0.31])]))


@pytest.mark.ranks
def test_outputs_and_derivatives_in_blocks():
    c = stokes_in_blocks()
    (v, q), fields = c.tests, c.fields(2)
    u = [fem.Function(each.ufl_function_space()) for each in c.tests]
    problem = c.sketched(
        u=u, outputs=[c.p * q * dx, v[0] * ds + q * dx, rfem.PointValues([0.4, 0.3])]
    )
    c.p.x.array[:] = fields[0]
    assert problem.solve() == u
    integrals = [c.integral(c.p * u[1] * dx), c.integral(u[0][0] * ds + u[1] * dx)]
    at_point = [values_at(each, np.array([[0.4, 0.3, 0]]))[0] for each in u]
    assert gap(problem.output(), np.concatenate([integrals, *at_point])) < 1e-9
    assert_derivatives(c, problem)


@pytest.mark.ranks
def test_constants_as_the_coefficient_and_boundary_values_as_parameters():
    c = tracer()
    u, v = ufl.TrialFunction(c.V), ufl.TestFunction(c.V)
    wind, decay = fem.Constant(c.mesh, [0.0, 0.0]), fem.Constant(c.mesh, 0.0)
    c.a = (c.p * inner(grad(u), grad(v)) + dot(wind, grad(u)) * v) * dx + decay**2 * avg(u) * avg(
        v
    ) * dS
    c.L = decay * v * dx
    problem = rfem.SketchedProblem(
        c.a, c.L, coefficient=wind, bcs=c.bcs, parameters=[c.p, decay, c.inflow], outputs=[v * ds]
    )
    winds, fields, decays = np.array([[3.0, 1.0], [-2.0, 5.0]]), c.fields(2), np.array([0.5, 2.0])
    inflows = np.outer([1.0, -3.0], 300 + c.inflow.x.array)
    found = problem.solve_many(winds, parameters={c.p: fields, decay: decays, c.inflow: inflows})
    for row, wind.value, field, decay.value, c.inflow.x.array[:] in zip(
        found, winds, fields, decays, inflows
    ):
        assert gap(row, c.exact([field])[0]) < 1e-11
    c.p.x.array[:] = fields[0]
    slopes = [differences(problem.output, winds[0], step)[0] for step in np.eye(2)]
    assert gap(problem.gradient(winds[0]), np.array(slopes)) < 1e-6


@pytest.mark.ranks
def test_a_prior_and_monte_carlo_read_the_cells_beyond_a_facet():
    c = interior_penalty()
    prior = rfem.RandomField(c.p.function_space, length=0.4, std=0.3, modes=5, log=True)
    problem = c.sketched(prior=prior, outputs=[ufl.TestFunction(c.V) * ds])
    xi = np.random.default_rng(0).normal(size=(3, 5))
    assert gap(problem.solve_many(xi=xi), c.exact(prior.expand(xi))) < 1e-9
    slope = differences(lambda at: problem.output(xi=at), xi[0], xi[1])[0]
    assert problem.gradient(xi=xi[0]) @ xi[1] == pytest.approx(slope, rel=1e-5)
    fields = iter(c.fields(4))
    result = rfem.monte_carlo(problem, lambda _: next(fields), 4, seed=0)
    assert gap(result.solution.mean, c.exact(c.fields(4)).mean(axis=0)) < 1e-9


@pytest.mark.parametrize(
    "switch", [lambda p: ufl.conditional(p > 1.2, 9.0, 0.0), lambda p: abs(p - 1.2) + (p - 1.2)]
)
def test_a_form_that_is_symmetric_only_near_its_reference_is_not_taken_for_symmetric(switch):
    c = Posed()
    u, v = c.space(c.element("CR", 1))
    c.a, c.L = (inner(grad(u), grad(v)) + (u + switch(c.p) * u.dx(0)) * v) * dx, c.x[0] * v * dx
    assert gap(c.sketched().solve_many(c.fields(2)), c.exact(c.fields(2))) < 1e-9


def test_terms_too_large_to_store_are_assembled_for_each_field_and_iterated_on(monkeypatch):
    monkeypatch.setattr(point_terms, "MOST_BYTES", 10**5)
    c = Posed("hexahedron", 6, ("P", 1))
    u, v = c.space(c.element("P", 1))
    c.a, c.L = c.p * inner(grad(u), grad(v)) * dx, v * dx
    c.hold(c.V, left, lambda x: 1 + x[1])
    problem, fields = c.sketched(route="iterative", norm="energy", rtol=1e-4), c.fields(3)
    found, error = problem.solve_many(fields), fem.Function(c.V)
    for row, exact, field in zip(found, c.exact(fields), fields):
        c.p.x.array[:] = field
        energies = [c.integral(c.a(error, error)) for error.x.array[:] in (row - exact, exact)]
        assert 1e-26 < energies[0] / energies[1] < 1e-8
    assert problem.counts["iterative"] == 3
    with pytest.raises(rfem.UnsupportedFormError, match="need more than the limit"):
        problem.estimate_error()


def test_a_tensor_that_is_skew_at_the_reference_is_solved_as_it_is():
    c = Posed(field=("DG", 0, (2, 2)))
    u, v = c.space(c.element("P", 1))
    c.a, c.L = inner(c.p * grad(u), grad(v)) * dx, v * dx
    c.hold(c.V, left, lambda x: x[1])
    fields = np.kron(c.fields(2), [1.0, 0.7, -0.7, 1.0])
    assert gap(c.sketched(reference=fields[0]).solve_many(fields), c.exact(fields)) < 1e-9


def test_a_high_wall_hides_no_error_beside_a_reaction():
    c = tracer()
    u, v = ufl.TrialFunction(c.V), ufl.TestFunction(c.V)
    c.a, c.L = c.a + c.p * u * v * dx, c.L + 1e4 * c.p * v * dx
    c.inflow.x.array[:] += 1e4
    fields = c.fields(2)
    assert gap(c.sketched().solve_many(fields) - 1e4, c.exact(fields) - 1e4) < 1e-9


def test_threads_and_float32_rows_give_the_same_answers():
    c = darcy()
    problem, fields = c.sketched(), c.fields(70).astype(np.float32)
    expected = problem.solve_many(fields.astype(np.float64))
    with threadpool_limits(2):
        assert gap(problem.solve_many(fields), expected) < 1e-13


@pytest.mark.ranks
def test_an_enclosed_flow_has_the_pressure_of_mean_zero():
    c, fields = stokes(everywhere), stokes().fields(2)
    pressure = ufl.TestFunctions(c.V)[1]
    problem = c.sketched(outputs=[c.x[0] * pressure * dx])
    assert_derivatives(c, problem)
    expected, found = fem.Function(c.V), problem.solve(fields[0])
    c.hold(c.V.sub(1), lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 0), lambda x: 0 * x[0], 0)
    expected.x.array[:] = c.exact(fields)[0]
    (u, p), (w, q) = ufl.split(found), ufl.split(expected)
    assert c.integral(inner(u - w, u - w) * dx + (p - q + c.integral(q * dx)) ** 2 * dx) < 1e-20


def test_a_flow_with_no_outlet_is_refused():
    c = stokes(everywhere)
    c.bcs[0].g.x.array[::2] *= c.V.sub(0).collapse()[0].tabulate_dof_coordinates()[:, 0]
    with pytest.raises(rfem.UnsupportedFormError, match=r"leave 1 constant free.*outlet"):
        c.sketched()


def test_a_free_bar_under_tension_stretches_about_its_centre():
    c = Posed("tetrahedron", 2, ("DG", 0))
    u, v = c.space(c.element("P", 1, (3,)))
    c.a, c.L = c.p * inner(ufl.sym(grad(u)), grad(v)) * dx, c.n[0] * v[0] * ds
    found = c.sketched().solve(np.full(len(c.p.x.array), 4.0))
    expected = (c.V.tabulate_dof_coordinates() - 0.5) * [0.25, 0, 0]
    assert gap(found.x.array, expected.ravel()) < 1e-11


def test_a_term_that_vanishes_at_the_reference_leaves_no_null_space():
    c = Posed()
    u, v = c.space(c.element("CR", 1))
    c.a, c.L = (inner(grad(u), grad(v)) + (c.p - 1) * u * v) * dx, v * dx
    fields = 1 + c.fields(2)
    assert gap(c.sketched(reference=1.0).solve_many(fields), c.exact(fields)) < 1e-9
    c.a = (inner(grad(u), grad(v)) + ufl.max_value(c.p - 1.2, 0) * u * v) * dx
    with pytest.raises(rfem.UnsupportedFormError, match="singular at the reference"):
        c.sketched(reference=1.0)


@pytest.mark.ranks
def test_a_singular_field_gets_nan_and_the_others_are_finished():
    c = Posed()
    u, v = c.space(c.element("P", 1))
    c.a, c.L = c.p * (inner(grad(u), grad(v)) + u.dx(0) * v) * dx, v * dx
    c.hold(c.V, left, lambda x: x[1])
    problem, fields = c.sketched(), c.fields(300)
    # Field 2 cuts the square in two, and the right half floats.
    fields[2, abs(c.p.function_space.tabulate_dof_coordinates()[:, 0] - 0.5) < 0.1] = 0.0
    fields[9], out = 0.0, np.zeros((300, len(problem.u.x.array)))
    with pytest.raises(rfem.ConvergenceError, match="field 2"):
        problem.solve_many(fields, out=out)
    good = [0, 1, 3, 8, 10, 299]
    assert np.isnan(out[[2, 9]]).all()
    assert gap(out[good], c.exact(fields[good])) < 1e-9


@pytest.mark.ranks
def test_fields_ever_nearer_a_resonance():
    whole, c = (
        real_helmholtz(domain=mesh.create_unit_square(comm, 5, 5)) for comm in (MPI.COMM_SELF, COMM)
    )
    u, v = ufl.TrialFunction(whole.V), ufl.TestFunction(whole.V)
    whole.p.x.array[:], free = whole.fields(1)[0], np.ones(36, dtype=bool)
    free[whole.bcs[0].dof_indices()[0]] = False
    pencil = [
        fem.assemble_matrix(fem.form(each * dx)).to_dense()[free][:, free]
        for each in (inner(grad(u), grad(v)), 30 * whole.p * u * v)
    ]
    resonant, problem = eigh(*pencil, eigvals_only=True)[3] * c.fields(1)[0], c.sketched()
    for distance in 10.0 ** -np.arange(1, 11, 3):
        near = (1 + distance) * resonant
        assert gap(problem.solve(near, rtol=1e-3).x.array, c.exact([near])[0]) < 1e-13 / distance
    with pytest.raises(rfem.ConvergenceError):
        problem.solve(resonant, rtol=1e-3)


@pytest.mark.ranks
def test_mixed_darcy_on_layers_of_spe10(data):
    domain = mesh.create_rectangle(
        COMM, [[0, 0], [1200, 2200]], [60, 220], mesh.CellType.quadrilateral
    )
    c = darcy(cell="quadrilateral", domain=domain)
    i, j = (c.p.function_space.tabulate_dof_coordinates()[:, :2] / [20, 10]).astype(int).T
    fields = np.load(data / "spe10_layers.npz")["kx"][[0, -1]][:, j, i].astype(float)
    found, expected = c.sketched().solve_many(fields), c.exact(fields)
    for part in (0, 1):  # The flux and the head, each against its own size.
        dofs = np.ravel(c.V.sub(part).collapse()[1])
        assert gap(found[:, dofs], expected[:, dofs]) < 1e-8


@pytest.mark.ranks
@pytest.mark.parametrize("pose", [interior_penalty, nitsche])
def test_a_negative_conductivity_is_refused_where_the_form_is_an_energy(pose):
    c = pose()
    problem, fields = c.sketched(), c.fields(3)
    fields[1, on_last_rank(slice(None), slice(0))] *= -1
    with pytest.raises(ValueError, match=r"must be positive.* field 1 .* in cell \d+.* near"):
        problem.solve_many(fields)
    fields[1] = np.nan
    with pytest.raises(ValueError, match="must be finite: field 1 has nan"):
        problem.solve_many(fields)


def test_what_needs_a_sketch_or_an_energy_is_refused_by_name(tmp_path):
    c = darcy()
    problem = c.sketched()
    for call in (
        lambda: problem.save(tmp_path / "file"),
        lambda: problem.model,
        problem.error_report,
    ):
        with pytest.raises(rfem.UnsupportedFormError, match=r"no sketch to .*save.* is mixed"):
            call()
    assert not list(tmp_path.iterdir())
    assert "route=direct (this problem has no sketch)" in repr(problem)
    for name, value in {"route": "sketch", "norm": "energy"}.items():
        with pytest.raises(rfem.UnsupportedFormError, match=f"{name}='{value}' cannot serve"):
            c.sketched(**{name: value})


def test_a_form_on_two_meshes_is_refused():
    c = tracer()
    part = mesh.create_submesh(c.mesh, 2, np.arange(4, dtype=np.int32))[0]
    other = fem.Function(fem.functionspace(part, ("DG", 0)))
    c.a += other * ufl.TrialFunction(c.V) * ufl.TestFunction(c.V) * dx(domain=c.mesh)
    with pytest.raises(rfem.UnsupportedFormError, match="spans more than one mesh"):
        c.sketched()


def test_changed_data_is_noticed_and_read_again():
    c = stokes_in_blocks()
    problem, fields = c.sketched(), c.fields(1)
    c.bcs[0].g.x.array[:] *= 2
    with pytest.raises(rfem.StaleProblemError, match=r"bcs\[0\]"):
        problem.solve_many(fields)
    problem.rebuild()
    assert gap(problem.solve_many(fields), c.exact(fields)) < 1e-9
