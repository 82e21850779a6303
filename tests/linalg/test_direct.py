"""The factorisations against LAPACK on random patterns, and the factors that are held."""

from functools import cache

from mpi4py import MPI  # noqa: F401  (PETSc needs it loaded first.)

import numpy as np
import pytest
from dense_systems import Columns, exact, layout_of, on_one_pattern
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rfem_dolfinx.linalg.analysis import Analysis
from rfem_dolfinx.linalg.direct import DirectSolver
from rfem_dolfinx.linalg.ordering import _least_fill


def dominant(generator, count, size, density, symmetric=True):
    below = np.tril(generator.random((size, size)) < density, -1)
    lower, upper = generator.normal(size=(2, count, size, size)) * below
    matrices = lower + (lower if symmetric else upper).swapaxes(1, 2)
    return matrices + np.eye(size) * (0.1 + np.abs(matrices).sum(axis=1, keepdims=True))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("register", [32, 64])
@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 150),
    density=st.sampled_from([0.0, 0.01, 0.03, 0.1, 1.0]),
    held=st.sampled_from([0.0, 0.2, 1.0]),
    count=st.sampled_from([1, 2, 9]),
    loads=st.sampled_from([1, 2, 4, 7, 40]),
    transpose=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_any_pattern_is_solved_as_lapack_solves_it(
    symmetric, register, size, density, held, count, loads, transpose, seed
):
    generator = np.random.default_rng(seed)
    matrices = dominant(generator, count, size, density, symmetric)
    pattern, columns = on_one_pattern(matrices, symmetric, symmetric)
    free = generator.random(size) >= held
    solver = DirectSolver(pattern, layout_of(free), register=register)
    forces = generator.normal(size=(count if seed % 2 else 1, loads, size))
    found = generator.normal(size=(count, loads, size))
    wanted = exact(matrices.swapaxes(1, 2) if transpose else matrices, free, forces, found)

    # What the work arrays held before must not matter.
    solver.factor(Columns(np.nan * columns.values)).solve(forces, found.copy(), 1e-12)
    outcome = solver.factor(columns).solve(forces, found, 1e-12, transpose=transpose)

    assert (outcome.errors <= 1e-12).all()
    np.testing.assert_allclose(found, wanted, atol=1e-11)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("definite", [True, False])
def test_a_null_space_of_several_vectors_is_taken_out_of_loads_and_solutions(count, definite):
    generator = np.random.default_rng(0)
    factors = generator.normal(size=(count, 30, 40))
    null = np.linalg.qr(generator.normal(size=(30, 3)))[0]
    factors -= null @ (null.T @ factors)
    matrices = factors @ factors.swapaxes(1, 2)
    pattern, columns = on_one_pattern(matrices, definite=definite)
    loads, found = generator.normal(size=(2, count, 2, 30))
    solver = DirectSolver(pattern, layout_of(np.ones(30, bool), null))

    assert (solver.factor(columns).solve(loads, found, 1e-9).errors <= 1e-9).all()
    np.testing.assert_allclose(found, loads @ np.linalg.pinv(matrices, 1e-10), atol=1e-9)


@cache
def small_batch(symmetric=True):
    generator = np.random.default_rng(0)
    pattern, columns = on_one_pattern(dominant(generator, 20, 60, 0.1, symmetric), symmetric)
    return pattern, layout_of(generator.random(60) > 0.1), columns.values


def answer(factor, count, loads=1, rtol=1e-10, transpose=False):
    forces, found = np.random.default_rng(loads).normal(size=(2, count, loads, 60))
    errors = factor.solve(forces, found, rtol, transpose=transpose).errors
    return found.tobytes(), errors.tobytes()


@pytest.mark.conda  # Its compiler is newer, and is freer with multiply-adds.
@pytest.mark.parametrize("count", [1, 20])
def test_a_held_factor_is_not_made_again_whatever_is_solved_meanwhile(count):
    pattern, layout, values = small_batch()
    solver, columns = DirectSolver(pattern, layout), Columns(values[:, :count])
    factor = solver.factor(columns, hold=True)
    first = answer(factor, count)
    fills = len(columns.filled)
    for hold in (False, True):
        answer(solver.factor(Columns(2 * columns.values), hold=hold), count)

    assert answer(factor, count) == first
    assert len(columns.filled) == fills
    solver.release()
    assert answer(factor, count) == first
    assert len(columns.filled) == 2 * fills


def test_a_factor_that_is_not_held_lasts_until_its_room_is_taken():
    pattern, layout, values = small_batch()
    solver, columns = DirectSolver(pattern, layout), Columns(values[:, :1])
    factor = solver.factor(columns)
    first = answer(factor, 1)
    assert (answer(factor, 1), len(columns.filled)) == (first, 1)
    answer(solver.factor(Columns(values[:, 1:2])), 1)
    assert (answer(factor, 1), len(columns.filled)) == (first, 2)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    symmetric=st.booleans(),
    calls=st.lists(
        st.tuples(
            st.integers(0, 3),
            st.sampled_from([1, 2, 5, 40]),
            st.sampled_from([1e-6, 1e-15]),
            st.booleans(),
        ),
        min_size=3,
        max_size=8,
    ),
)
def test_no_bit_depends_on_what_was_solved_before(symmetric, calls):
    pattern, layout, values = small_batch(symmetric)
    solver = DirectSolver(pattern, layout)
    batches = [(Columns(values[:, :count]), hold) for count in (1, 11) for hold in (False, True)]
    factors = [solver.factor(columns, hold=hold) for columns, hold in batches]
    for which, *call in calls:
        columns, hold = batches[which]
        fresh = DirectSolver(pattern, layout).factor(columns, hold=hold)
        assert answer(factors[which], len(columns), *call) == answer(fresh, len(columns), *call)


@pytest.mark.parametrize(
    "solutions", [np.zeros((2, 1, 59)), np.zeros((2, 1, 60), "f4"), np.zeros((2, 1, 120))[..., ::2]]
)
def test_arrays_that_the_kernels_would_overrun_are_refused(solutions):
    pattern, layout, values = small_batch()
    factor = DirectSolver(pattern, layout).factor(Columns(values[:, :2]))
    with pytest.raises(ValueError, match="solutions"):
        factor.solve(np.zeros((1, 1, 60)), solutions, 1e-8)


def ordering_of_grid(side, most=10**9):
    chain = sparse.eye_array(side) + sparse.eye_array(side, k=-1)
    pattern = on_one_pattern([sparse.kronsum(chain, chain)])[0]
    return Analysis(pattern, layout_of(np.ones(side**2, bool)), most).ordering


def test_fill_and_work_grow_as_nested_dissection_predicts():
    small, large = ordering_of_grid(75), ordering_of_grid(237)
    growth = (237 / 75) ** 2

    # The entries grow as n log n and the work as n^1.5, once the lower-order terms have faded.
    assert large.entries / small.entries < 1.7 * growth
    assert large.work / small.work < 1.4 * growth**1.5


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(size=st.integers(1, 140), density=st.sampled_from([0.0, 0.03, 0.2]), seed=st.integers(0, 99))
def test_each_pivot_of_the_greedy_order_fills_in_the_least(size, density, seed):
    graph = np.tril(np.random.default_rng(seed).random((size, size)) < density, -1)
    order = _least_fill(size, *np.array(np.nonzero(graph), np.int32, order="C"), size**2)
    graph, left = 1.0 * (graph | graph.T), np.ones(size, bool)
    for pivot in order:
        fills = ((graph @ (1 - graph - np.eye(size))) * graph).sum(axis=1)
        assert left[pivot] and fills[pivot] == fills[left].min()
        graph = np.maximum(graph, np.outer(graph[pivot], graph[pivot]) - np.eye(size))
        graph[pivot] = graph[:, pivot] = left[pivot] = 0


def test_the_analysis_gives_up_on_a_factor_with_too_many_entries():
    entries = ordering_of_grid(30).entries
    assert ordering_of_grid(30, entries) is not None
    assert ordering_of_grid(30, entries // 2) is None
