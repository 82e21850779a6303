"""Outputs and their gradients. test_forms.py has the Taylor test for each form."""

import numpy as np
import pytest
import ufl
from cases import COMM, METHODS, Case, on_last_rank
from catalogue import from_young
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


def observed(case):
    nodes = rfem.PointValues(case.nodes[:3])
    return [case.L, nodes, case.v.dx(0) * case.ds(2), rfem.PointValues(case.nodes[9])]


def measure(case, solution):
    forms = [case.integral(ufl.action(form, solution)) for form in observed(case)[::2]]
    values = rfem.to_input_order(case.V, solution)
    return np.array([forms[0], *values[:3], forms[1], values[9]])


@pytest.mark.parametrize("method", [pytest.param(None, marks=pytest.mark.ranks), *METHODS])
def test_outputs_are_those_of_the_solution_in_the_order_given(method):
    case = Case()
    case.bcs, fields = [case.held(0, 0.0, 0.0), case.held(0, 1.0, 0.3)], case.fields(2)
    problem, twin = (
        case.sketched(**METHODS.get(method, {}), outputs=observed(case), seed=0) for _ in range(2)
    )
    expected = np.array([measure(case, twin.solve(field)) for field in fields])
    assert problem.output(fields) == pytest.approx(expected, abs=1e-6)
    assert problem.output(fields[0]).shape == (6,)
    assert not problem.u.x.array.any()
    twin.u.x.array[:] = case.exact(fields[1])
    assert problem.output(fields, rtol=1e-10)[1] == pytest.approx(measure(case, twin.u), abs=1e-9)


def test_outputs_are_more_accurate_than_fields():
    case = Case(n=24)
    outputs, fields = [rfem.PointValues([[0.3, 0.4], [0.8, 0.7]])], case.fields(8, 0.5)
    options = {"basis": rfem.EnrichedBasis(12), "sketch": rfem.ExactProjection()}
    problem = case.sketched(**options, outputs=outputs)
    errors = problem.output(fields) / problem.output(fields, rtol=1e-8) - 1
    rows = zip(problem.solve_many(fields), case.exact(fields))
    assert np.abs(errors).mean() < 0.5 * np.mean([case.error(*pair) for pair in rows])


@pytest.mark.parametrize("length", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize(
    ("cell", "degree", "curved"),
    [("interval", 1, False), ("quadrilateral", 2, True), ("tetrahedron", 2, False)],
)
def test_points_are_found_in_any_cell_and_on_the_boundary(cell, degree, curved, length):
    case = Case(cell, 3, degree, curved=curved, length=length)
    slope = np.arange(1.0, case.dim + 1) / length
    linear = case.function(lambda x: 1 + slope @ x[: case.dim])
    case.mesh.topology.create_connectivity(case.dim - 1, case.dim)
    boundary = mesh.exterior_facet_indices(case.mesh.topology)
    case.bcs = [
        fem.dirichletbc(linear, fem.locate_dofs_topological(case.V, case.dim - 1, boundary))
    ]
    case.f.value = 0.0
    points = np.vstack(
        [case.nodes, np.random.default_rng(0).uniform(0.2, 0.9, (9, case.dim)) * length]
    )
    values = case.sketched(outputs=[rfem.PointValues(points)]).output(np.ones(case.owned))
    assert values == pytest.approx(1 + points @ slope, rel=1e-6)


def test_a_vector_solution_gives_each_points_components():
    case = Case(n=4, vector=True)
    case.a = from_young(case, case.p, 0.3)
    problem, field = case.sketched(outputs=rfem.PointValues(case.nodes[:5])), case.fields(1)[0]
    expected = rfem.to_input_order(case.V, case.exact(field))[:10]
    assert problem.output(field, rtol=1e-10) == pytest.approx(expected, abs=1e-9)


@pytest.mark.ranks
def test_a_point_outside_the_mesh_is_named():
    case = Case(n=4)
    for point, name in [([1.1, 0.5], r"\(1.1, 0.5\)"), ([0.5, 0.5, 0.2], r"\(0.5, 0.5, 0.2\)")]:
        points = rfem.PointValues([[0.5, 0.5, 0.0][: len(point)], point])
        with pytest.raises(ValueError, match=rf"point 1 of outputs\[1\], at {name}, is outside"):
            case.sketched(outputs=[case.L, points])
    for points in ([[0.5]], [[0.5, np.nan]]):
        with pytest.raises(ValueError, match=r"outputs\[0\] needs finite points"):
            case.sketched(outputs=[rfem.PointValues(points)])
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same points on every rank"):
            case.sketched(outputs=[rfem.PointValues([0.5, 0.1 * COMM.rank])])


@pytest.mark.parametrize(
    "output",
    [
        lambda c: c.v**2 * ufl.dx,
        lambda c: abs(c.v) * ufl.dx,
        lambda c: (c.v + 1) * ufl.dx,
        lambda c: c.a,
        lambda c: fem.Function(c.V) * ufl.dx,
        lambda c: c.v,
        lambda c: np.max,
    ],
)
def test_an_output_that_is_not_linear_is_refused(output):
    case = Case(n=4)
    with pytest.raises(rfem.UnsupportedFormError, match=r"outputs\[1\] .*linear"):
        case.sketched(outputs=[case.L, output(case)])


def test_a_problem_without_outputs_says_so():
    problem = Case(n=4).sketched()
    for query in (problem.output, problem.gradient, problem.model.output, problem.model.gradient):
        with pytest.raises(ValueError, match="no outputs: pass outputs="):
            query(np.ones(32))


@pytest.mark.ranks
def test_bad_weights_are_refused():
    case = Case(n=4)
    problem, field = case.sketched(outputs=[case.L, case.L]), case.fields(1)[0]
    for weights in ([1.0], [1.0, np.nan], [1j, 1], np.ones((2, 2)), "ab"):
        with pytest.raises(ValueError, match="weights must be"):
            problem.gradient(field, weights=on_last_rank(weights, [1, 2]))
    assert problem.gradient(field, weights=[3, -1]) == pytest.approx(problem.gradient(field))
    assert not problem.gradient(field, weights=[0, 0], rtol=1e-8).any()


@pytest.mark.parametrize("rtol", [None, 1e-10])
@pytest.mark.parametrize("data", ["offset", "neumann"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
def test_gradient_is_exact_for_every_basis_and_sketch(method, data, rtol):
    case = Case()
    if data == "offset":
        case.bcs = [case.held(0, 0.0, 100.0), case.held(0, 1.0, 100.3)]
    else:
        case.L, case.bcs = case.L + case.constant(-1.0) * case.v * case.ds(2), []
    outputs = [rfem.PointValues([0.3, 0.6])]
    problem = case.sketched(**METHODS[method], outputs=outputs, seed=0, max_error=None)
    field = case.fields(1)[0]
    if isinstance(METHODS[method]["sketch"], rfem.RowSampling) and rtol is None:
        with pytest.raises(ValueError, match=r"RowSampling .* no derivative: pass rtol"):
            problem.gradient(field)
        return
    steps, direction = 0.1 * 0.5 ** np.arange(3), field * case.noise(5, 1.0)
    values = problem.output([field, *(field + h * direction for h in steps)], rtol=rtol)[:, 0]
    remainders = np.abs(
        values[1:] - values[0] - steps * (problem.gradient(field, rtol=rtol) @ direction)
    )
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.15)


def test_the_published_values_of_aristoff_and_bangerth_are_matched(data):
    published, case = np.load(data / "aristoff_bangerth.npz"), Case("quadrilateral", 32)
    case.f.value = 10.0
    case.bcs = [case.held(axis, at, 0.0) for axis in (0, 1) for at in (0.0, 1.0)]
    block = (8 * case.midpoints[:, :2]).astype(int) @ [1, 8]
    problem = case.sketched(outputs=[rfem.PointValues(published["points"])])
    fields = published["theta"][:, block]
    values = problem.output(fields, rtol=1e-10)
    assert np.abs(values - published["z"]).max() < 1e-8
    assert np.abs(problem.output(fields[3], rtol=1e-10) - published["z"][3]).max() < 1e-8
    likelihood = -((values - published["z_hat"]) ** 2).sum(axis=1) / (2 * 0.05**2)
    assert likelihood == pytest.approx(published["loglikelihood"], rel=1e-8)
