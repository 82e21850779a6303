"""Many loads and Jacobians, on each route."""

import copy
import pickle

import numpy as np
import pytest
import ufl
from cases import Case, on_last_rank
from dolfinx import fem
from scipy.optimize import least_squares
from scipy.sparse.linalg import lsqr

import rfem_dolfinx as rfem
from rfem_dolfinx.full import linearisation

pytestmark = pytest.mark.usefixtures("quick_compiles")
ROUTES = {
    "direct": {"rtol": 1e-9, "route": "direct"},
    "iterative": {"rtol": 1e-9, "route": "iterative"},
    "sketched": {"basis": rfem.EnrichedBasis(40), "sketch": rfem.RegionSketch(60)},
}


@pytest.fixture(params=ROUTES)
def route(request):
    return request.param


def loaded_case():
    case = Case(n=10)
    case.bcs[1] = case.held(0, 1.0, 0.05)
    case.loads = [case.v * case.dx(1), case.p * case.x[1] * case.v * case.dx, case.v * case.ds]
    case.outputs = [case.v * case.dx(2), case.p * case.v * case.dx]
    return case


def twins(case, fields):
    """Return DOLFINx's solutions and outputs, a load at a time."""
    rows, u = [], fem.Function(case.V)
    for load in case.loads:
        twin = copy.copy(case)
        twin.L = case.L + load
        rows.append(twin.exact(fields))
    rows, values = np.stack(rows, axis=1), []
    for case.p.x.array[:], solutions in zip(fields, rows):
        for u.x.array[:] in solutions:
            values.append([case.integral(ufl.action(form, u)) for form in case.outputs])
    case.p.x.array[:] = 1.0
    return rows, np.reshape(values, (len(fields), len(case.loads), -1))


@pytest.mark.ranks
def test_each_load_gets_dolfinxs_solution_and_outputs(route):
    case = loaded_case()
    fields, limit = case.fields(4), 0.02 if route == "sketched" else 1e-9
    exact, values = twins(case, fields)
    problem = case.sketched(loads=case.loads, outputs=case.outputs, **ROUTES[route])

    rows = problem.solve_many(fields)
    assert rows.shape == exact.shape
    assert case.error(np.vstack(rows), np.vstack(exact)) < limit
    assert problem.output(fields) == pytest.approx(values, rel=limit)
    assert problem.output(fields[2]) == pytest.approx(values[2], rel=limit)
    for functions in (problem.solve(fields[1]), problem.solve_exact(fields[1])):
        assert case.error([u.x.array for u in functions], exact[1]) < limit
    assert problem.counts[route] == 10


@pytest.mark.ranks
def test_derivatives_agree_with_differences_of_dolfinx(route):
    case = loaded_case()
    field, step = case.fields(1)[0], 1e-4 * case.noise(7, 1.0)
    ahead, behind = twins(case, [field + step, field - step])[1]
    change, own = (ahead - behind) / 2, slice(case.owned)
    problem = case.sketched(loads=case.loads, outputs=case.outputs, **ROUTES[route])

    jacobian = problem.jacobian(field)
    assert jacobian.shape == (3, 2, len(field))
    assert case.comm.allreduce(jacobian[..., own] @ step[own]) == pytest.approx(change, rel=1e-4)
    operator, weights = problem.linearise(field), np.arange(6.0).reshape(3, 2) - 2
    problem.solve(2 * field)
    assert operator @ step == pytest.approx(change.ravel(), rel=1e-4)
    expected = np.tensordot(weights, jacobian, 2)
    for found in (operator.T @ weights.ravel(), problem.gradient(field, weights=weights)):
        assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max(initial=0))


@pytest.mark.ranks
def test_point_sources_give_the_inverse_of_the_matrix_and_reciprocity(route):
    case = Case(n=10)
    inner = np.flatnonzero((np.abs(case.nodes - 0.5) < 0.35).all(axis=1))[:4]
    points, field, unit = case.nodes[inner], case.fields(1)[0], case.L
    mean = rfem.to_input_order(case.V, case.exact(field))[inner]
    case.L, sources = None, rfem.PointSources(points, 2.0)
    problem = case.sketched(
        loads=[sources], outputs=[rfem.PointValues(points), unit], **ROUTES[route]
    )
    values, limit = problem.output(field), 0.05 if route == "sketched" else 1e-8
    assert values[:, :4] == pytest.approx(values[:, :4].T, rel=limit)
    assert values[:, 4] == pytest.approx(2 * mean, rel=limit)


def test_reciprocity_gives_the_jacobian_of_the_adjoint_method():
    case = Case(n=8)
    case.L, forms = None, [case.v * case.dx(1), case.v * case.ds, case.x[1] * case.v * case.dx]
    field = case.fields(1)[0]
    same = case.sketched(loads=forms, outputs=forms).jacobian(field)
    other = case.sketched(loads=forms, outputs=[2 * form for form in forms[::-1]]).jacobian(field)
    assert same == pytest.approx(other[:, ::-1] / 2, abs=1e-8 * np.abs(same).max())


def test_scipy_takes_the_jacobian_and_the_operator_as_they_are():
    case = Case(n=3)
    points = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
    case.a = ufl.exp(case.p) * case.stiffness * case.dx
    problem = case.sketched(loads=[rfem.PointSources(points)], outputs=[rfem.PointValues(points)])
    measured, start = problem.output(case.noise(0)), np.zeros(case.owned)

    def misfit(field):
        return (problem.output(field) - measured).ravel()

    for jac in (lambda field: problem.jacobian(field).reshape(144, -1), problem.linearise):
        assert least_squares(misfit, start, jac, gtol=1e-12).cost < 1e-8 * np.sum(
            misfit(start) ** 2
        )
    step = lsqr(problem.linearise(start), -misfit(start), damp=1e-3)[0]
    assert np.linalg.norm(misfit(step)) < 0.3 * np.linalg.norm(misfit(start))


@pytest.mark.ranks
def test_loads_are_saved_and_pickled(shared_path):
    case = loaded_case()
    options, fields = {"loads": case.loads, "outputs": case.outputs}, case.fields(3)
    problem = case.sketched(**options, max_error=None)
    problem.save(shared_path / "loads.rfem")
    loaded = case.loaded(shared_path / "loads.rfem", **options, max_error=None)
    model, whole = pickle.loads(pickle.dumps(problem.model)), rfem.to_input_order(case.Q, fields)
    for values in (loaded.output(fields), model.output(whole)):
        assert values == pytest.approx(problem.output(fields), rel=1e-5)
    assert model.solve_many(whole).shape == (3, 3, 121)
    with pytest.raises(ValueError, match="saved for another list of loads"):
        case.loaded(shared_path / "loads.rfem", loads=case.loads[::-1])


@pytest.mark.ranks
def test_bad_loads_and_weights_are_named(monkeypatch):
    case = loaded_case()
    with pytest.raises(ValueError, match=r"point 1 of loads\[1\], at \(1.5, 0.5\), is outside"):
        case.sketched(loads=[case.L, rfem.PointSources([[0.5, 0.5], [1.5, 0.5]])])
    problem, field = case.sketched(loads=case.loads, outputs=case.outputs), case.fields(1)[0]
    with pytest.raises(ValueError, match="weights must be"):
        problem.gradient(field, weights=on_last_rank(np.ones((2, 3)), np.ones((3, 2))))
    monkeypatch.setattr(linearisation, "JACOBIAN_LIMIT", 100)
    with pytest.raises(ValueError, match="linearise"):
        problem.jacobian(field)
    assert problem.linearise(field).shape == (6, len(field))
