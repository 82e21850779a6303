from mpi4py import MPI

import numpy as np
import pytest
from cases import Case

import rfem_dolfinx as rfem

SKETCH = {"basis": rfem.EnrichedBasis(16), "sketch": rfem.RegionSketch(30)}


def coordinates(prior, seed, count):
    seeds = np.random.SeedSequence(seed).spawn(count)
    return np.array([np.random.default_rng(each).standard_normal(prior.size) for each in seeds])


@pytest.mark.ranks
@pytest.mark.parametrize("is_prior", [True, False])
@pytest.mark.parametrize("options", [{}, SKETCH], ids=["direct", "sketch"])
def test_a_random_field_gives_the_moments_of_dolfinxs_solutions(options, is_prior):
    case = Case()
    prior = rfem.RandomField(case.Q, length=0.4, std=0.5, log=True)
    problem = case.sketched(outputs=[case.L], prior=prior if is_prior else None, **options)
    rows = case.exact(prior.expand(coordinates(prior, 2, 12)))
    result = rfem.monte_carlo(problem, prior, 12, seed=2)
    np.testing.assert_allclose(result.solution.mean, rows.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(result.solution.variance, rows.var(axis=0, ddof=1), atol=1e-6)
    problem.u.x.array[:] = rows.mean(axis=0)
    assert result.outputs.mean == pytest.approx([case.integral(problem.u * case.dx)], rel=1e-4)

    alone, both = (rfem.monte_carlo(problem, prior, 60, seed=2, solutions=s) for s in (False, True))
    assert alone.solution is None
    assert alone.corrections == (32 if options else 60)
    np.testing.assert_allclose(alone.outputs.mean_interval, both.outputs.mean_interval, rtol=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [{}, SKETCH], ids=["direct", "sketch"])
def test_each_load_has_its_own_statistics(options):
    case = Case()
    prior = rfem.RandomField(case.Q, length=0.4, std=0.5, log=True)
    loads = [case.L, 2 * case.L]
    problem = case.sketched(outputs=[case.L] * 3, loads=loads, prior=prior, **options)
    result = rfem.monte_carlo(problem, prior, 8, seed=0)
    rows = case.exact(prior.expand(coordinates(prior, 0, 8)))
    np.testing.assert_allclose(result.solution.mean, np.outer([2, 3], rows.mean(axis=0)), atol=1e-4)
    assert result.outputs.variance_interval.shape == (2, 2, 3)
    np.testing.assert_allclose(result.outputs.variance[1] / result.outputs.variance[0], 2.25, 1e-3)


@pytest.mark.parametrize("options", [{}, SKETCH], ids=["direct", "sketch"])
def test_intervals_cover_on_lognormal_fields_of_deviation_one(options):
    case = Case(n=6, comm=MPI.COMM_SELF)
    x = case.Q.tabulate_dof_coordinates()[:, 0]
    prior = rfem.RandomField.from_modes(case.Q, [np.cos(2 * x), np.sin(2 * x)], log=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    weights = np.outer(weights, weights).ravel()
    rows = case.exact(prior.expand([(s, t) for s in nodes for t in nodes]))
    points = case.V.tabulate_dof_coordinates()
    inside = np.flatnonzero((np.abs(points[:, 0] - 0.5) < 0.4) & np.isclose(points[:, 1], 0.5))
    mean = np.average(rows[:, inside], axis=0, weights=weights)
    variance = np.average((rows[:, inside] - mean) ** 2, axis=0, weights=weights)

    problem = case.sketched(outputs=[rfem.PointValues(points[inside])], prior=prior, **options)
    covered = []
    for seed in range(250):
        found = rfem.monte_carlo(problem, prior, 200, seed=seed, solutions=False).outputs
        low, high = np.stack([found.mean_interval, found.variance_interval], axis=1)
        covered.append((low <= [mean, variance]) & ([mean, variance] <= high))
    for coverage in np.mean(covered, axis=(0, 2)):
        assert 0.92 <= coverage <= 0.98


def test_a_field_of_another_space_and_a_run_without_results_are_refused():
    case = Case(comm=MPI.COMM_SELF)
    problem = case.sketched()
    with pytest.raises(ValueError, match="outside the coefficient's function space"):
        rfem.monte_carlo(problem, rfem.RandomField(case.V, length=1, log=True), 10)
    gaussian = rfem.RandomField(case.Q, length=1)
    with pytest.raises(ValueError, match="nothing to estimate"):
        rfem.monte_carlo(problem, gaussian, 10, solutions=False)
    with pytest.raises(ValueError, match=r"positive.*sample \d"):
        rfem.monte_carlo(problem, gaussian, 10, seed=0)
