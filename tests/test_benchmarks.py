"""The benchmark's peers are right, and are held to the error that they are said to match."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

pytest.importorskip("gmsh")

from benchmarks import cache, fields
from benchmarks.ball import ball_problem
from benchmarks.matching import fastest, loosest_tolerance, matched
from benchmarks.peers.limit import read_and_write
from benchmarks.peers.stock import DIRECT, Stock
from benchmarks.peers.tuned import Tuned
from benchmarks.points import point_evaluation
from benchmarks.report import Report
from benchmarks.sample import solved_sample
from benchmarks.spe10 import spe10_problem
from benchmarks.timing import Run

ITERATIVE = [(peer, name) for peer in (Stock, Tuned) for name in peer.preconditioners]


@pytest.fixture(scope="module", autouse=True)
def empty_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "FOLDER", tmp_path_factory.mktemp("cache"))
        yield


@pytest.fixture(scope="module")
def case(empty_cache):
    return ball_problem(0.2, MPI.COMM_SELF)


@pytest.fixture(scope="module")
def sample(case):
    return solved_sample(case, fields.smooth(case.midpoints, 6, 0))


def errors(peer, sample, tolerance):
    return sample.errors(peer.solve(field, tolerance) for field in sample.fields)


def test_the_reference_is_a_direct_dolfinx_solve(sample):
    own = ball_problem(0.2, MPI.COMM_SELF)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    direct = LinearProblem(
        own.a, own.L, bcs=own.bcs, petsc_options_prefix="direct_", petsc_options=options
    )
    for field, exact in zip(sample.fields, sample.exact):
        own.coefficient.x.array[:] = field
        np.testing.assert_allclose(exact, direct.solve().x.array, atol=1e-10 * exact.max())


def test_errors_are_in_the_l2_norm(case, sample):
    u = fem.Function(case.space)
    u.x.array[:] = sample.exact[0]
    square = fem.assemble_scalar(fem.form(u**2 * ufl.dx))
    assert sample.norm(u.x.array) == pytest.approx(np.sqrt(square))
    np.testing.assert_allclose(sample.errors(1.25 * sample.exact), 0.25)


def test_errors_of_point_values_are_those_of_dolfinx(case, sample):
    u = fem.Function(case.space)
    u.x.array[:] = sample.exact[0]
    points, cells = case.midpoints[::50], np.arange(len(case.midpoints), dtype=np.int32)[::50]
    observed = sample.observed(point_evaluation(case, points))
    assert observed.norm(u.x.array) == pytest.approx(np.linalg.norm(u.eval(points, cells)))


@pytest.mark.parametrize(("kind", "name"), ITERATIVE)
def test_iterative_peers_reach_the_reference(case, sample, kind, name):
    peer = kind(case)
    peer.use(peer.preconditioners[name])
    assert errors(peer, sample, 1e-11).max() < 1e-9
    assert (case.coefficient.x.array == 1).all()


@pytest.mark.parametrize("kind", [Stock, Tuned])
@pytest.mark.parametrize("name", DIRECT)
def test_direct_peers_reach_the_reference(case, sample, kind, name):
    peer = kind(case)
    peer.use(DIRECT[name])
    assert errors(peer, sample, 0.5).max() < 1e-9


@pytest.mark.parametrize(("kind", "name"), ITERATIVE)
@pytest.mark.parametrize("goal", [3e-2, 2e-5])
def test_the_matched_tolerance_is_the_loosest_that_is_accurate(case, sample, kind, name, goal):
    peer = kind(case)
    options = peer.preconditioners[name]
    tolerance, promised = loosest_tolerance(peer, options, sample, goal)
    peer.use(options)
    assert promised <= goal
    assert errors(peer, sample, tolerance).mean() == pytest.approx(promised, rel=1e-6)
    for looser in tolerance * np.array([1.02, 1.1, 1.5, 3]):
        error = errors(peer, sample, looser).mean()
        assert error > goal or error == pytest.approx(promised, rel=1e-6)


def test_a_matched_run_names_a_setting_that_gives_its_error(case, sample):
    peer = Tuned(case)
    run = matched(peer, sample, 1e-2, budget=0.01)
    assert set(run.details["tried"]) == set(peer.preconditioners)
    peer.use(peer.preconditioners[run.setting])
    assert errors(peer, sample, run.details["tolerance"]).mean() == pytest.approx(run.error)
    assert run.error <= 1e-2


def test_the_tuned_peer_starts_from_the_scaled_reference_solution(case):
    sample = solved_sample(case, np.full((1, len(case.midpoints)), 7.0))
    peer = Tuned(case)
    peer.use(peer.preconditioners["jacobi"])
    assert errors(peer, sample, 0.9).max() < 1e-7


@pytest.mark.parametrize("kind", [Stock, Tuned])
def test_the_fastest_solver_is_accurate_with_boundary_values(kind):
    layers = np.exp(np.random.default_rng(0).normal(size=(5, 12, 8)))
    case, rows = spe10_problem(layers, hard=False)
    run = fastest(kind(case), solved_sample(case, rows), 1e-6, budget=0.01)
    assert run.error <= 1e-6
    assert set(run.details["tried"]) <= {*DIRECT, *kind.preconditioners}


def test_an_error_out_of_reach_is_refused(case, sample):
    with pytest.raises(ValueError, match="reaches"):
        matched(Tuned(case), sample, 1e-18)


@pytest.mark.parametrize("centred", [True, False])
def test_pymor_reproduces_the_fields_that_it_was_trained_on(case, sample, centred):
    pytest.importorskip("pymor")
    from benchmarks.peers.pod_deim import PodDeim

    peer = PodDeim(case, sample.fields, centred)
    rows = peer.solver(*peer.sizes)(sample.fields, np.empty_like(sample.exact))
    assert sample.errors(rows).max() < 1e-7


def test_the_limit_reads_every_value_and_writes_every_value():
    values, out = np.random.default_rng(0).uniform(size=(7, 101)), np.empty((7, 13))
    read_and_write(values, out)
    np.testing.assert_allclose(out, np.outer(values.sum(axis=1), np.ones(13)))


@pytest.mark.parametrize("family", [fields.smooth, fields.inclusions])
def test_fields_do_not_depend_on_the_partition(case, family):
    whole = family(case.midpoints, 3, 7)
    np.testing.assert_allclose(family(case.midpoints[5::3], 2, 7), whole[:2, 5::3], rtol=1e-5)


def test_smooth_fields_have_the_stated_covariance():
    distances = np.array([0.0, 0.25, 0.5, 1.0])
    g = np.log(fields.smooth(np.outer(distances, [0.6, 0.0, 0.8]), 10_000, 0))
    np.testing.assert_allclose(g[:, 0] @ g / len(g), np.exp(-2 * distances**2), atol=0.05)


def test_a_missed_target_is_reported(tmp_path):
    report = Report("example")
    fast, slow = Run("rfem", "default", [1.0, 2.0, 9.0]), Run("stock", "icc", [12.0])
    report.speedup("batch", fast, slow, at_least=11)
    report.figure("error", 0.02, "%", at_most=0.025)
    report.payoff("batch", 95.0, fast, slow)
    report.payoff("never", 95.0, slow, fast)
    report.write(tmp_path)
    figures = json.loads((tmp_path / "example.json").read_text())["figures"]
    expected = [(6, False), (0.02, True), (10, None), (None, None)]
    assert [(figure["value"], figure["met"]) for figure in figures] == expected
    assert str(report).count("MISSED") == 1
