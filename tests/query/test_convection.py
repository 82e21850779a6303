"""The sketch of a form that is not symmetric."""

import numpy as np
import pytest
from any_forms import differences, gap, owned_dot
from dolfinx import fem
from flows import flow, gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dot, ds, dx, grad, inner

import rfem_dolfinx as rfem

pytestmark = pytest.mark.filterwarnings("ignore:.*repaired by full solves")


@pytest.mark.ranks
@pytest.mark.parametrize("walls", ["held", "robin"])
def test_a_basis_that_spans_everything_gives_the_full_solution(walls):
    case = flow(3.0, "triangle", 5, outlet=True)
    u, v, wall = case.u, case.v, fem.Constant(case.mesh, 300.0)
    case.a = case.p * inner(grad(u), grad(v)) * dx - u * dot(case.b, grad(v)) * dx + 9 * u * v * ds
    case.bcs = [fem.dirichletbc(wall, case.bcs[0].dof_indices()[0], case.V)]
    if walls == "robin":
        case.bcs, case.L = [], case.L + wall * v * ds
    options = {"sketch": rfem.ExactProjection(), "parameters": [case.speed, wall]}
    problem, fields = case.sketched(max_error=None, **options), case.fields(20)
    case.speed.value, wall.value = -2.0, 280.0
    assert gap(problem.solve_many(fields), case.exact(fields)) < 1e-9
    assert problem.counts["sketched"] == 20


@pytest.mark.ranks
def test_the_sketch_follows_a_stream_between_warm_walls():
    case = flow(12.0, "triangle", 24, wall=2.0, outlet=True)
    problem, fields = case.sketched(route="sketch", max_error=0.05), case.fields(24)
    errors = gaps(case, problem.solve_many(fields), case.exact(fields))
    assert errors.max() < 0.02
    assert problem.counts["sketched"] == 24
    assert problem.estimate_error(fields[0]) == pytest.approx(errors[0], rel=1.0)


@pytest.fixture(scope="module")
def stream():
    case = flow(6.0, "triangle", 24)
    return case, case.sketched(route="sketch", max_error=0.05, parameters=[case.speed])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-150, 150), st.floats(0, 2), st.floats(-3, 3))
def test_max_error_holds_at_any_peclet_number(stream, speed, spread, level):
    case, problem = stream
    case.speed.value, fields = speed, np.exp(level) * case.fields(12, spread)
    assert gaps(case, problem.solve_many(fields), case.exact(fields)).max() < 0.05


def test_a_field_that_is_negative_somewhere_is_solved_in_full(stream):
    case, problem = stream
    case.speed.value, fields = 6.0, case.fields(2)
    fields[1, 40] = -0.1
    assert gaps(case, problem.solve_many(fields), case.exact(fields)).max() < 0.05


@pytest.mark.ranks
def test_a_plain_sketch_has_the_gradient_of_its_outputs_and_a_prior_has_unbiased_means():
    case = flow(12.0, "triangle", 16)
    outputs = [case.x[0] ** 4 * case.v * dx]
    prior = rfem.RandomField(case.p.function_space, length=0.3, std=0.5, log=True, modes=8)
    plain = case.sketched(
        max_error=None, outputs=outputs, prior=prior, basis=rfem.EnrichedBasis(30)
    )
    full, (field, direction) = case.sketched(outputs=outputs, prior=prior), case.fields(2)
    direction *= 300  # The tables are in float32.
    slope = owned_dot(case, plain.gradient(field), direction)
    assert slope == pytest.approx(differences(plain.output, field, direction)[0], rel=1e-3)
    assert slope == pytest.approx(owned_dot(case, full.gradient(field), direction), rel=0.1)
    means = [rfem.monte_carlo(each, prior, 64, seed=0).outputs.mean for each in (plain, full)]
    assert means[0] == pytest.approx(means[1], rel=2e-3)
    assert plain.counts["sketched"] > 64
    assert not full.counts["sketched"]


@pytest.mark.ranks
def test_what_takes_a_symmetric_form_refuses_by_name(shared_path):
    case = flow(2.0, "triangle", 5)
    problem, path = case.sketched(route="sketch"), shared_path / "sketch.npz"
    for call in (
        lambda: problem.save(path),
        lambda: problem.model,
        problem.error_report,
        lambda: case.sketched(basis=rfem.LaplacianBasis(4)),
    ):
        with pytest.raises(rfem.UnsupportedFormError, match="a is not symmetric, so its sketch"):
            call()
    whole, case.a = case.a, case.p * inner(grad(case.u), grad(case.v)) * dx
    case.sketched().save(path)
    with pytest.raises(rfem.UnsupportedFormError, match="symmetric"):
        rfem.SketchedProblem.load(path, whole, case.L, coefficient=case.p, bcs=case.bcs)


def test_a_form_that_is_not_coercive_or_whose_flow_holds_the_field_has_no_sketch():
    case = flow(2.0, "triangle", 5)
    whole, fields = case.a, case.fields(2)
    for term, reason in (
        (100 * case.x[0] * case.u.dx(0) * case.v, "not positive definite"),
        (case.p * case.u.dx(0) * case.v, "not symmetric"),
    ):
        case.a = whole + term * dx
        with pytest.raises(rfem.UnsupportedFormError, match=f"no sketch.*{reason}"):
            case.sketched(route="sketch")
        assert gap(case.sketched(max_error=None).solve_many(fields), case.exact(fields)) < 1e-7
