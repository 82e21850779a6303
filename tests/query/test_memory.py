"""Memory follows the size of the answer, and what is past a stated limit is refused at once."""

import gc
import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from cases import COMM, Case, on_last_rank

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


@contextmanager
def traced():
    """Note the MB of arrays that a block keeps, and its peak."""
    seen = SimpleNamespace()
    gc.collect()
    tracemalloc.start()
    try:
        yield seen
        gc.collect()
        seen.kept, seen.peak = np.array(tracemalloc.get_traced_memory()) / 2**20
    finally:
        tracemalloc.stop()


def points(count):
    return np.random.default_rng(0).uniform(0.05, 0.95, (count, 2))


@pytest.mark.parametrize("options", [{"max_error": None}, {"route": "direct"}], ids=str)
def test_flux_outputs_keep_nothing_of_a_batch(options):
    case = Case(n=40)
    outputs = [case.constant(k) * case.p * case.v.dx(0) * case.dx(1) for k in range(1, 9)]
    problem, fields = case.sketched(outputs=outputs, **options), case.fields(32).repeat(8, axis=0)
    problem.output(fields[::8])
    with traced() as seen:
        problem.output(fields)
    assert seen.kept < fields.nbytes / 2**20 / 4


def test_many_loads_are_solved_a_few_fields_at_a_time():
    case = Case(n=60)
    problem = case.sketched(loads=[rfem.PointSources(points(1000))], outputs=[case.L])
    one = 1000 * 61**2 * 8 / 2**20
    with traced() as seen:
        values = problem.output(case.fields(16))
    assert seen.peak < 12 * one
    case.L += case.v * case.dx  # By reciprocity, each source adds that solution's value there.
    at_points = case.sketched(outputs=[rfem.PointValues(points(1000))]).output(case.fields(16))
    assert np.ptp(values[:, :, 0] - at_points / 2, axis=1).max() < 1e-10


@pytest.mark.parametrize("in_xi", [False, True])
def test_a_jacobian_of_many_outputs_takes_little_more_than_itself(in_xi):
    case = Case(n=16)
    prior = rfem.RandomField(case.Q, length=0.4, modes=20, log=True)
    problem = case.sketched(outputs=[rfem.PointValues(points(6000))], prior=prior)
    query = {"xi": np.ones(20)} if in_xi else {"p": case.fields(1)[0]}
    weights = np.random.default_rng(1).normal(size=6000)
    gradient = problem.gradient(**query, weights=weights)
    with traced() as seen:
        jacobian = problem.jacobian(**query)
    assert seen.peak < jacobian.nbytes / 2**20 + 10
    assert weights @ jacobian == pytest.approx(gradient, abs=1e-10)


def test_a_flux_beside_many_points_does_not_copy_their_table_for_each_field():
    case = Case(n=12)
    outputs = [rfem.PointValues(points(5000)), case.p * case.v.dx(0) * case.dx(1)]
    problem, fields = case.sketched(outputs=outputs, max_error=None), case.fields(256)
    with traced() as seen:
        problem.output(fields)
    assert seen.peak < 250  # A table for each field would take 1000.


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("loads", "outputs", "words"),
    [
        (0, 1_000_001, "limit is 1000000"),
        (2_000_000, 1, "81 dofs each"),
        (20_000, 20_000, "outputs each"),
    ],
)
def test_too_many_loads_or_outputs_are_refused_before_they_are_read(loads, outputs, words):
    case = Case()
    options = {"outputs": [rfem.PointValues(np.full((outputs, 2), 0.5))]}
    options["loads"] = [rfem.PointSources(np.full((loads, 2), 0.5))] if loads else None
    with traced() as seen, pytest.raises(ValueError, match=words):
        case.sketched(**options)
    assert seen.peak < 5


@pytest.mark.ranks
def test_over_a_thousand_loads_do_not_exhaust_mpis_communicators():
    case = Case(n=4)
    problem = case.sketched(loads=[rfem.PointSources(points(1100))])
    field = case.fields(1)[0]
    for ours, petscs in list(zip(problem.solve(field), problem.solve_exact(field)))[::200]:
        assert case.error(ours, petscs.x.array) < 1e-9


@pytest.mark.ranks
def test_a_bad_operand_of_the_jacobian_on_one_rank_raises_on_all():
    case = Case()
    operator = case.sketched(outputs=[case.L, case.v * case.dx(1)]).linearise(case.fields(1)[0])
    good, weights = np.ones(operator.shape[1]), np.ones(2)
    products = [
        lambda bad: operator @ on_last_rank(bad, good),
        lambda bad: operator.matvec(on_last_rank(bad, good)),
        lambda bad: operator.rmatvec(on_last_rank(bad, weights)),
        lambda bad: operator.T @ on_last_rank(bad, weights),
        lambda bad: on_last_rank(bad, weights) @ operator,
        lambda bad: operator.matmat(on_last_rank(bad, good[:, None])),
    ]
    for product in products:
        for bad in (np.ones(7), np.ones((2, 2, 2)), np.array(["a", "b"])):
            with pytest.raises(ValueError, match=r"shape|real"):
                product(bad)
    with pytest.raises(ValueError, match="finite"):
        operator @ on_last_rank(good * np.nan, good)
    own = slice(case.owned)
    assert weights @ (operator @ good) == pytest.approx(
        COMM.allreduce((weights @ operator)[own].sum())
    )
