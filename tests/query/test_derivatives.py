"""Derivatives of batches, in every variable and to second order, against DOLFINx's own solves."""

import numpy as np
import pytest
import ufl
from any_forms import Posed, differences, gap, left, owned_dot, stokes, stokes_in_blocks
from cases import COMM, Case, on_last_rank
from differentiated import Rich, orders, product
from dolfinx import fem, la
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx, grad, inner

import rfem_dolfinx as rfem
from rfem_dolfinx.full.factors import Inverse
from rfem_dolfinx.linalg import workers

pytestmark = pytest.mark.usefixtures("quick_compiles")

STEPS = 0.02 * 0.5 ** np.arange(3)
KINDS = {
    "weights": ({}, {}),
    "iterated loads": ({"loads": True}, {"route": "iterative", "rtol": 1e-9}),
    "iterated functionals": ({"functionals": True}, {"route": "iterative", "rtol": 1e-9}),
    "wind": ({"wind": True, "loads": True, "functionals": True}, {}),
}


@pytest.fixture(scope="module", params=KINDS)
def rich(request):
    pose, options = KINDS[request.param]
    c = Rich(**pose)
    return c, c.problem(**options)


@pytest.mark.ranks
def test_a_batch_has_each_querys_gradient_in_every_variable(rich):
    c, problem = rich
    queries, changes = c.queries(9), c.queries(1, seed=1)
    weights = np.random.default_rng(0).normal(size=(9, *c.shape))
    found = problem.gradient(**c.given(queries), weights=weights, wrt=c.variables)
    assert [x.shape for x in found] == [queries[x].shape for x in c.variables]
    c.assign(queries, 8)
    assert gap(problem.output(**c.given(queries))[8], c.stock()) < 1e-8
    alone = problem.gradient(weights=weights[8], wrt=c.variables)
    for source, rows, own in zip(c.variables, found, alone):
        expected = np.sum(weights[8] * c.slope(source, changes[source][0]))
        assert product(source, rows[8], changes[source][0]) == pytest.approx(expected, rel=1e-6)
        assert gap(own, rows[8]) < 1e-8


@pytest.mark.ranks
def test_whole_solutions_are_pulled_back(rich):
    c, problem = rich
    queries, changes = c.queries(5), c.queries(1, seed=1)
    solutions, pull_back = problem.vjp(**c.given(queries), wrt=c.variables)
    weights = np.cos(3 * solutions)
    solutions, given_ones = solutions.copy(), solutions
    given_ones[:] = queries[c.p][:4] = np.nan  # They are the user's to overwrite.
    problem.solve(queries[c.p][4] / 2)
    c.assign(queries, 4)
    assert gap(solutions[4], c.stock(outputs=False)) < 1e-8
    for source, rows in zip(c.variables, pull_back(weights)):
        slopes = c.slope(source, changes[source][0], outputs=False)
        expected = np.sum(product(c.u, weights[4], slopes))
        assert product(source, rows[4], changes[source][0]) == pytest.approx(expected, 1e-6, 1e-9)


@pytest.mark.ranks
def test_jacobians_in_every_variable_and_their_products(rich):
    c, problem = rich
    c.assign(c.queries(1), 0)
    changes, found = c.queries(7, seed=1), problem.jacobian(wrt=c.variables)
    for source, rows in zip(c.variables, found):
        expected = c.slope(source, changes[source][0])
        assert gap(product(source, rows, changes[source][0]), expected) < 1e-6
    operator, matrix = problem.linearise(), found[0].reshape(np.prod(c.shape), -1)
    assert gap(operator @ changes[c.p].T, owned_dot(c, matrix, changes[c.p].T)) < 1e-7
    weights = np.random.default_rng(0).normal(size=(len(matrix), 5))
    assert gap(operator.T @ weights, matrix.T @ weights) < 1e-7
    assert gap(operator.T @ weights[:, :2], matrix.T @ weights[:, :2]) < 1e-7


@pytest.mark.ranks
def test_the_hessian_leaves_a_remainder_of_third_order_and_is_symmetric(rich):
    c, problem = rich
    c.assign(c.queries(1), 0)
    changes, weights = c.draw(c.p, 7, 1), np.random.default_rng(0).normal(size=c.shape)
    hessian = problem.hessian(weights=weights)
    curvatures = owned_dot(c, (hessian @ changes.T).T, changes.T)
    assert gap(curvatures, curvatures.T) < 1e-8
    assert gap(hessian.T @ changes[1], (hessian @ changes.T)[:, 1]) < 1e-8
    slope = owned_dot(c, problem.gradient(weights=weights), changes[0])
    rises = np.array([np.sum(weights * (c.moved(c.p, changes[0], h) - c.stock())) for h in STEPS])
    assert orders(rises - STEPS * slope) == pytest.approx(2, abs=0.1)
    remainders = rises - STEPS * slope - STEPS**2 / 2 * curvatures[0, 0]
    assert orders(remainders) == pytest.approx(3, abs=0.1)


@pytest.mark.ranks
def test_the_inverse_solves_for_the_users_loads_and_the_adjoints(rich):
    c, problem = rich
    c.assign(c.queries(1), 0)
    v, held = ufl.TestFunction(c.V), np.concatenate([bc.dof_indices()[0] for bc in c.bcs])
    loads = [fem.assemble_vector(fem.form(w * v * dx)) for w in (c.x[0], c.x[1])]
    for load in loads:
        load.scatter_reverse(la.InsertMode.add)
    inverse, owned = problem.inverse(), c.V.dofmap.index_map.size_local
    for operator, form in (inverse, c.a), (inverse.T, ufl.adjoint(c.a)):
        found = operator @ np.column_stack([each.array for each in loads])
        assert not found[held].any()
        c.u.x.array[:] = found[:, 1]
        residual = fem.assemble_vector(fem.form(ufl.action(form, c.u)))
        residual.scatter_reverse(la.InsertMode.add)
        residual.array[held] = loads[1].array[held]
        assert gap(residual.array[:owned], loads[1].array[:owned]) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("log", [False, True])
def test_derivatives_in_xi(log):
    c = Rich(loads=True)
    prior = c.prior(log)
    problem, weights = c.problem(prior=prior), np.array([[1.0, -2.0], [0.5, 3.0]])
    xi, change = np.split(np.random.default_rng(0).normal(size=(6, 6)), [5])

    def value(point):
        c.p.x.array[:] = prior.expand(point)
        return np.sum(weights * c.stock())

    slopes, by_decay = problem.gradient(xi=xi, weights=weights, wrt=[c.p, c.decay])
    assert (slopes.shape, by_decay.shape) == ((5, 6), (5,))
    assert gap(problem.vjp(xi=xi, outputs=True)[1](np.array([weights] * 5)), slopes) < 1e-10
    curvature = change[0] @ (problem.hessian(xi=xi[4], weights=weights) @ change[0])
    rises = np.array([value(xi[4] + h * change[0]) - value(xi[4]) for h in STEPS])
    remainders = rises - STEPS * (slopes[4] @ change[0]) - STEPS**2 / 2 * curvature
    assert orders(remainders) == pytest.approx(3, abs=0.1)


@pytest.mark.ranks
def test_constants_as_the_coefficient():
    c = Rich()
    parts = [c.decay, fem.Constant(c.mesh, 2.0)]
    c.a += parts[1] ** 3 * inner(grad(ufl.TrialFunction(c.V)), grad(ufl.TestFunction(c.V))) * dx
    problem = rfem.SketchedProblem(c.a, c.L, coefficient=parts, bcs=c.bcs, outputs=c.outputs)
    expected = [c.slope(each, 1.0).sum() for each in parts]
    whole, second = problem.gradient([[0.7, 2.0]] * 5, wrt=[parts, parts[1]])
    assert (whole[4], second[4]) == (pytest.approx(expected), pytest.approx(expected[1]))
    columns = [differences(problem.gradient, np.array([0.7, 2.0]), each) for each in np.eye(2)]
    assert gap(problem.hessian() @ np.eye(2), np.array(columns)) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("pose", [stokes, stokes_in_blocks])
def test_functionals_of_the_parts_of_a_mixed_solution(pose):
    c = pose()
    if pose is stokes:
        u = fem.Function(c.V)
        velocity, pressure = ufl.split(u)[0], u.sub(1)
    else:
        u = velocity, pressure = [fem.Function(each.ufl_function_space()) for each in c.tests]
    outputs = [c.p * inner(velocity, velocity) * dx, pressure**2 * velocity[0] * ds]
    problem, (field, change) = c.sketched(u=u, outputs=outputs), c.fields(2)
    c.p.x.array[:] = field
    problem.solve()
    assert problem.output() == pytest.approx([c.integral(each) for each in outputs], rel=1e-9)
    expected = differences(problem.output, field, change).sum()
    assert owned_dot(c, problem.gradient(), change) == pytest.approx(expected, rel=1e-7)
    assert gap(problem.hessian() @ change, differences(problem.gradient, field, change)) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("held", [False, True])
def test_periodic_problems_with_a_null_space_or_a_boundary_value(held):
    c = Posed(n=4)
    trial, v = c.space(c.element("P", 1))
    c.a, c.L, u = c.p * inner(grad(trial), grad(v)) * dx, c.p * v.dx(1) * dx, fem.Function(c.V)
    walls = [c.hold(c.V, left, lambda x: np.cos(2 * np.pi * x[1]))] if held else []
    tied = rfem.Periodic(c.V, lambda x: np.isclose(x[1], 1), lambda x: x * [[1], [0], [1]])
    problem = c.sketched(u=u, constraints=[tied], parameters=walls, outputs=[c.x[1] * u**2 * dx])
    field, change = c.fields(2)
    solution, pull_back = problem.vjp(field)
    expected = product(u, 1 + solution, differences(lambda x: problem.vjp(x)[0], field, change))
    assert owned_dot(c, pull_back(1 + solution), change) == pytest.approx(expected, rel=1e-7)
    assert gap(problem.hessian(field) @ change, differences(problem.gradient, field, change)) < 1e-7
    for wall in walls:
        (slope,), values = problem.gradient(field, wrt=walls), wall.x.array.copy()
        both = problem.output([field] * 2, parameters={wall: [values + 1, values - 1]})
        assert product(wall, slope, 0 * values + 1) == pytest.approx((both[0] - both[1])[0] / 2)


@pytest.fixture(scope="module")
def plain():
    case = Case(n=6)
    return case, case.sketched(outputs=[case.L, rfem.PointValues([0.3, 0.6])])


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(count=st.integers(0, 70), shared=st.booleans(), lazy=st.booleans(), single=st.booleans())
def test_a_batch_gives_the_gradients_of_its_fields_alone(plain, count, shared, lazy, single):
    case, problem = plain
    fields = case.fields(70)[:count].astype(np.float32 if single else np.float64)
    weights = np.random.default_rng(count).normal(size=(2,) if shared else (count, 2))
    found = problem.gradient(iter(fields) if lazy else fields, weights=weights)
    rows = np.broadcast_to(weights, (count, 2))
    expected = [problem.gradient(field, weights=own) for field, own in zip(fields, rows)]
    assert found == pytest.approx(np.reshape(expected, fields.shape), rel=1e-8, abs=1e-13)
    assert problem.vjp(fields, outputs=True)[1](rows) == pytest.approx(found, rel=1e-8, abs=1e-13)


def test_factors_are_reused_and_made_again_past_the_memory_limit(monkeypatch):
    from rfem_dolfinx.linalg.block import Block

    case, made, factorise = Case(n=12), [], Block.factorise
    fields = case.fields(200)
    monkeypatch.setattr(Block, "factorise", lambda *args: made.append(factorise(*args)))
    found = []
    for limit in (workers.MEMORY_LIMIT, 2**20):
        monkeypatch.setattr(workers, "MEMORY_LIMIT", limit)
        solutions, pull_back = case.sketched().vjp(fields)
        made.clear()
        found.append(pull_back(solutions))
        assert bool(made) == (limit == 2**20)
    assert gap(*found) < 1e-12


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_each_iterated_gradient_of_a_batch_meets_the_tolerance(rtol):
    case = Case("tetrahedron", 5)
    fields, outputs = case.fields(9, 1.0), [rfem.PointValues([0.9, 0.2, 0.7])]
    exact = case.sketched(outputs=outputs, route="direct").gradient(fields)
    found = case.sketched(outputs=outputs, route="iterative").gradient(fields, rtol=rtol)
    assert (np.linalg.norm(found - exact, axis=1) < rtol * np.linalg.norm(exact, axis=1)).all()


@pytest.mark.ranks
def test_one_fields_gradient_on_a_mesh_of_many_cells_is_dolfinxs():
    c = Rich(n=24)
    c.assign(c.queries(1), 0)
    change = c.draw(c.p, 1, 1)[0]
    found = product(c.p, c.problem().gradient(weights=[2.0, -1.0]), change)
    assert found == pytest.approx(c.slope(c.p, change) @ [2.0, -1.0], rel=1e-6)


@pytest.mark.ranks
def test_a_newton_product_takes_three_solves_and_no_product_recalls_another(rich, monkeypatch):
    c, problem = rich
    c.assign(c.queries(1), 0)
    change, other = c.draw(c.p, 2, 1)
    alone = problem.hessian() @ change
    problem.output(other)
    jacobian, hessian = problem.linearise(), problem.hessian()
    (jacobian @ other)[:] = (jacobian @ change)[:] = (hessian @ change)[:] = np.nan
    assert np.array_equal(hessian @ change, alone)
    if problem.counts["direct"]:
        solves, respond = [], Inverse.respond
        monkeypatch.setattr(Inverse, "respond", lambda *args: solves.append(1) or respond(*args))
        jacobian.T @ (jacobian @ other) + hessian @ other
        assert len(solves) <= 3


@pytest.mark.ranks
def test_the_plain_sketch_differentiates_its_own_outputs_in_a_batch():
    case = Case()
    problem = case.sketched(outputs=[case.L], basis=rfem.EnrichedBasis(6), max_error=None)
    fields, change = case.fields(3), case.fields(4)[3]
    values, pull_back = problem.vjp(fields, outputs=True)
    assert gap(values, problem.output(fields)) < 1e-12
    step = 1e-2  # The sketch rounds as float32 does.
    rises = problem.output(fields * (1 + step * change)) - problem.output(
        fields * (1 - step * change)
    )
    terms = pull_back(1 + 0 * values) * fields * change
    slopes = COMM.allreduce(terms[:, : case.owned].sum(axis=1))
    assert slopes == pytest.approx(rises[:, 0] / (2 * step), rel=2e-3)
    assert gap(problem.gradient(fields), pull_back(1 + 0 * values)) < 1e-12
    assert problem.counts["direct"] == 0


def test_monte_carlo_takes_functionals_and_the_sketch_refuses_them(tmp_path):
    c = Posed()
    trial, v = c.space(c.element("P", 1))
    u, load = fem.Function(c.V), fem.Constant(c.mesh, 1.0)
    c.a, c.L = inner(grad(trial), grad(v)) * dx, load * v * dx
    c.hold(c.V, left, lambda x: 0 * x[0])
    given = {"coefficient": load, "bcs": c.bcs, "u": u, "outputs": [u**2 * dx]}
    problem = rfem.SketchedProblem(c.a, c.L, **given, max_error=0.05)
    problem.solve()
    found = rfem.monte_carlo(problem, lambda rng: rng.normal(size=1), 2000, seed=0).outputs
    # The mean of a standard normal's square is 1, and its variance 2.
    assert found.mean[0] / c.integral(u**2 * dx) == pytest.approx(1, abs=4 * np.sqrt(2 / 2000))
    for refused in (
        lambda: problem.model,
        lambda: problem.save(tmp_path / "functional.rfem"),
        lambda: rfem.SketchedProblem(c.a, c.L, **given, route="sketch"),
    ):
        with pytest.raises(rfem.UnsupportedFormError, match=r"outputs\[0\] is a functional"):
            refused()
    with pytest.raises(rfem.UnsupportedFormError, match="as u="):
        rfem.SketchedProblem(c.a, c.L, **given | {"u": None, "outputs": [load * u**2 * dx]})


@pytest.mark.ranks
def test_values_and_slopes_that_are_not_finite_are_errors():
    c = Rich()
    outputs = [*c.outputs, ufl.sqrt(c.p * c.u**2) * dx]
    problem, fields = c.problem(outputs=outputs), c.draw(c.p, 3, 0)
    with pytest.raises(ValueError, match=r"outputs\[2\] is NaN or infinite for field 1"):
        problem.output(fields * [[1], [-1], [1]])
    with pytest.raises((ValueError, rfem.ConvergenceError), match="field 2"):
        problem.gradient(fields * [[1], [1], [0]])
    assert np.isfinite(problem.gradient(fields)).all()


@pytest.mark.ranks
def test_bad_arguments_are_named_and_leave_the_problem_usable():
    c = Rich()
    problem, fields = c.problem(), c.draw(c.p, 3, 0)
    for weights in (np.ones((2, 2)), np.ones((3, 3)), np.ones((4, 2))):
        for batch in (fields, iter(fields)):
            with pytest.raises(ValueError, match="weights must be"):
                problem.gradient(batch, weights=weights)
    for stranger in (c.target, "decay", fem.Constant(c.mesh, 0.7)):
        with pytest.raises(ValueError, match=r"wrt\[1\].* is neither the coefficient nor a param"):
            problem.gradient(wrt=[c.p, on_last_rank(stranger, c.decay)])
    with pytest.raises(TypeError, match=r"wrt=\[\.\.\.\]"):
        problem.jacobian(wrt=c.decay)
    values, pull_back = problem.vjp(fields, outputs=True)
    for w, message in (values[0], r"w has shape \(2,\)"), (np.nan * values, "w must be finite"):
        with pytest.raises(ValueError, match=message):
            pull_back(on_last_rank(w, values))
    assert gap(pull_back(0 * values + 1), problem.gradient(fields)) < 1e-12
    hessian = problem.hessian()
    problem.rebuild()
    for stale in (lambda: pull_back(values), lambda: hessian @ fields[0]):
        with pytest.raises(rfem.StaleProblemError, match="was rebuilt"):
            stale()
