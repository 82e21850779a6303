"""Queries in the coordinates of a random field."""

import pickle

import numpy as np
import pytest
import ufl
from cases import Case, on_last_rank
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


def medium(nodal=False, std=0.6):
    case = Case(n=16)
    if nodal:
        case.p = fem.Function(case.V)
        case.a = ufl.exp(case.p) * case.stiffness * case.dx
    case.prior = rfem.RandomField(case.p.function_space, length=0.3, std=std, log=not nodal)
    case.options = {"prior": case.prior, "outputs": [case.L, rfem.PointValues([0.3, 0.6])]}
    case.xi = np.random.default_rng(0).standard_normal((20, case.prior.size))
    return case


@pytest.mark.ranks
@pytest.mark.parametrize("nodal", [False, True])
def test_xi_stands_for_its_field_on_every_route(nodal):
    case = medium(nodal)
    fields = case.prior.expand(case.xi)
    exact, full = case.exact(fields), case.sketched(**case.options)
    assert case.error(full.solve_many(xi=case.xi), exact) < 1e-8
    problem = case.sketched(**case.options, sketch=rfem.RegionSketch(100))
    assert case.error(problem.solve_many(xi=case.xi), exact) < 0.03
    assert case.error(problem.solve(xi=case.xi[3]), exact[3]) < 0.03
    assert problem.output(xi=case.xi) == pytest.approx(full.output(fields), rel=0.03)
    assert problem.counts["sketched"] == 41


@pytest.mark.ranks
@pytest.mark.parametrize("options", [{"rtol": 1e-10}, {"max_error": None}])
def test_derivatives_are_in_xi(options):
    case = medium()
    problem, xi, step = case.sketched(**case.options, **options), case.xi[0], 0.02 * case.xi[1]
    change = np.subtract(*problem.output(xi=[xi + step, xi - step])) / 2
    assert problem.gradient(xi=xi, weights=[1, 2]) @ step == pytest.approx(change @ [1, 2], 2e-3)
    change = np.subtract(*problem.output(xi=[xi + step, xi - step], rtol=1e-10)) / 2
    assert problem.jacobian(xi=xi) @ step == pytest.approx(change, rel=1e-3)
    assert problem.linearise(xi=xi) @ step == pytest.approx(change, rel=1e-3)


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
def test_max_error_holds_far_out_in_the_prior():
    case = medium()
    problem, xi = case.sketched(**case.options, basis=rfem.EnrichedBasis(10)), case.xi.copy()
    xi[[5, 11, 18]] *= 6
    exact = case.exact(case.prior.expand(xi))
    assert case.error(problem.model.solve_many(xi=xi), rfem.to_input_order(case.V, exact)) > 0.2
    assert case.error(problem.solve_many(xi=xi), exact) < 0.1


@pytest.mark.ranks
def test_the_prior_is_saved_and_pickled(shared_path):
    case = medium()
    problem = case.sketched(**case.options, max_error=None)
    problem.save(shared_path / "prior.rfem")
    loaded = case.loaded(
        shared_path / "prior.rfem", outputs=case.options["outputs"], max_error=None
    )
    for other in (loaded, pickle.loads(pickle.dumps(problem.model))):
        assert other.output(xi=case.xi) == pytest.approx(problem.output(xi=case.xi), rel=1e-5)
        expected = problem.gradient(xi=case.xi[0])
        assert other.gradient(xi=case.xi[0]) == pytest.approx(expected, abs=1e-5 * expected.max())


@pytest.mark.ranks
def test_a_bad_xi_is_refused():
    case = medium()
    problem, good = case.sketched(**case.options), case.xi[0]
    for bad in (good[1:], good * np.nan, np.full(len(good), np.inf)):
        with pytest.raises(ValueError, match="xi"):
            problem.solve(xi=on_last_rank(bad, good))
    with pytest.raises(ValueError, match="xi"):
        problem.solve(case.fields(1)[0], xi=good)
    with pytest.raises(ValueError, match="prior"):
        case.sketched().solve(xi=good)
