"""Each kernel against a few lines of NumPy."""

import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st

from rfem_dolfinx.assembly.stencil import Stencil
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels import dense_cholesky, packed_matrix
from rfem_dolfinx.kernels.exp import exp
from rfem_dolfinx.linalg import products
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts, limited_blas, thread_count
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature

quick = settings(max_examples=30, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("uniform", [False, True])
@quick
@given(seeds, st.integers(1, 19), st.integers(0, 700), st.integers(1, 5), st.sampled_from("fd"))
def test_region_sums(uniform, seed, fields, cells, regions, dtype):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.1, 9, (fields, cells + 3)).astype(dtype)
    region = rng.integers(regions, size=cells, dtype=np.int32)
    share, inverse = rng.uniform(0.1, 1, (2, cells)).astype(np.float32)
    if uniform:
        inverse[:] = 0.7
    sums, least = np.empty((fields, 2, regions)), np.empty(fields)
    RegionQuadrature(None, region, share, inverse, 4.0, np.ones(regions)).add_up(
        weights, sums, least
    )

    y, members = weights[:, :cells] * inverse / 4, share[:, None] * np.eye(regions)[region]
    np.testing.assert_allclose(sums, np.stack([y @ members, np.sqrt(y) @ members], 1), rtol=2e-6)
    np.testing.assert_allclose(least, y.min(axis=1, initial=np.inf), rtol=1e-6)


def test_one_field_is_summed_across_chunks():
    rng, cells, regions = np.random.default_rng(0), 10_001, 700
    region = rng.integers(regions, size=cells, dtype=np.int32)
    share, inverse = rng.uniform(0.1, 1.0, (2, cells)).astype(np.float32)
    weights, sums, least = rng.lognormal(size=(1, cells)), np.empty((1, 2, regions)), np.empty(1)
    quadrature = RegionQuadrature(None, region, share, inverse, 1.0, np.ones(regions))
    quadrature.add_up(weights, sums, least)

    y = weights[0] * inverse
    expected = [np.bincount(region, share * each, regions) for each in (y, np.sqrt(y))]
    np.testing.assert_allclose(sums[0], expected, rtol=1e-6)
    assert least[0] == y.min()


def test_a_region_of_a_million_cells_keeps_its_digits():
    ones = np.ones(10**6, dtype=np.float32)
    sums, strata = (
        np.empty((8, 2, 1)),
        RegionQuadrature(None, np.zeros(10**6, np.int32), ones, ones, 1.0, ones),
    )
    strata.add_up(np.full((8, 10**6), 0.1), sums, np.empty(8))
    np.testing.assert_allclose(sums[:, 0], 1e5, rtol=1e-6)


@pytest.mark.parametrize("width", [16, 32])
@quick
@given(seeds, st.integers(1, 10), st.integers(0, 40), st.integers(0, 130))
def test_panel_products(width, seed, count, depth, columns):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((depth, columns)).astype(np.float32)
    rows, shift = 1e50 * rng.standard_normal((count, depth)), 1e50 * rng.standard_normal(columns)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packed_matrix, "_WIDTH", width)
        packed = packed_matrix.Panels(matrix)
    guarded = np.zeros((count + 1, columns))
    packed.combine(rows, shift, guarded[:count])

    assert np.array_equal(packed.matrix(), matrix) and not guarded[count].any()
    np.testing.assert_allclose(guarded[:count], shift + rows @ matrix, atol=1e45)
    np.testing.assert_allclose(packed.apply(shift), matrix @ shift, atol=1e38)


@quick
@given(seeds, st.integers(1, 40), st.integers(0, 130))
def test_short_panels_keep_five_digits_and_the_leading_rows_seven(seed, depth, columns):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(-1e-9, 1e-9, (depth, columns)).astype(np.float32)
    short, rows = packed_matrix.Panels(matrix, short=True), 1e59 * np.eye(depth)
    together, singly = np.empty((2, depth, columns))
    short.combine(rows, np.zeros(columns), together)
    for index in range(depth):
        short.combine(rows[index : index + 1], np.zeros(columns), singly[index : index + 1])

    np.testing.assert_allclose(together, rows @ matrix, rtol=0, atol=3e45)
    np.testing.assert_allclose(together[:4], rows[:4] @ matrix, rtol=0, atol=3e43)
    np.testing.assert_allclose(singly, together, rtol=0, atol=3e43)


@quick
@given(seeds, st.integers(1, 12), st.integers(1, 130))
def test_a_short_column_is_rounded_alike_whatever_its_neighbours(seed, depth, columns):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.integers(-9, 9, columns)
    matrix = (sizes * rng.standard_normal((depth, columns))).astype(np.float32)
    some, stored = rng.permutation(columns)[:7], packed_matrix.Panels(matrix, short=True).matrix()

    assert np.array_equal(
        packed_matrix.Panels(matrix[:, some], short=True).matrix(), stored[:, some]
    )
    assert np.array_equal(packed_matrix.Panels(stored, short=True).matrix(), stored)


@quick
@given(seeds, st.sampled_from([1e-9, 1.0, 30.0, 699.0, 800.0]), st.floats())
def test_the_exponential_is_numpy_s(seed, size, stray):
    x = np.random.default_rng(seed).uniform(-size, size, 1000)
    with np.errstate(all="ignore"):
        for values in (x, x[::3], np.append(x, stray), x[:0], x[0]):
            np.testing.assert_allclose(exp(values), np.exp(values), rtol=1e-15)


@quick
@given(seeds, st.integers(1, 18), st.integers(1, 12))
def test_cholesky_solves_and_marks_an_indefinite_system(seed, count, size):
    rng = np.random.default_rng(seed)
    roots, right = rng.standard_normal((count, size, 2 * size)), rng.standard_normal((count, size))
    grams = roots @ roots.transpose(0, 2, 1) + np.eye(size)
    grams[0, -1, -1] = -1.0
    out = right.copy()
    dense_cholesky.solve_in_place(
        np.array(list(map(dense_cholesky.pack, grams, right))), out[:, None]
    )
    assert np.isnan(out[0]).all()
    np.testing.assert_allclose(
        out[1:], np.linalg.solve(grams, right[..., None])[1:, :, 0], atol=1e-9
    )


@quick
@given(seeds, st.integers(0, 30), st.sampled_from([2, 4]))
def test_the_stored_map_gives_the_sum_of_the_cell_matrices(seed, cells, nd):
    rng, size = np.random.default_rng(seed), 12
    dofs = rng.permuted(np.tile(np.arange(size, dtype=np.int32), (cells, 1)), axis=1)[:, :nd].copy()
    packed, fixed = rng.standard_normal((2, cells, nd * (nd + 1) // 2))
    weights = rng.uniform(1, 2, (8, cells))
    system = SimpleNamespace(
        terms=AffineOperator(dofs, (packed,), ()),
        ignores_constants=(False,),
        fixed=fixed,
        fixed_ignores_constants=False,
        free=np.ones(size, dtype=bool),
        block=1,
        ranks=Ranks(),
    )
    stencil = Stencil(system)
    values = np.empty((stencil.pattern.length, 8))
    stencil.fill([weights], range(8), values)

    dense, blocks = (
        np.zeros((8, size, size)),
        dense_cholesky.unpack(weights[..., None] * packed + fixed, nd),
    )
    np.add.at(dense, (slice(None), dofs[:, :, None], dofs[:, None, :]), blocks)
    for column, expected in zip(values.T, dense):
        found = products.as_sparse(stencil.pattern, column[:, None]).toarray()
        np.testing.assert_allclose(found, expected, atol=1e-12)
        np.testing.assert_allclose(column[stencil.pattern.sums], expected.sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("count", [1, 8, 9, 41, 256])
def test_threads_cover_each_field_once(count, monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.parallel.threads.thread_count", lambda ranks: 3)
    seen = np.zeros(count, dtype=int)
    in_parts(lambda part: np.add.at(seen, part, 1), count, Ranks())
    assert (seen == 1).all()


@pytest.mark.parametrize("failing", [0, 8])
def test_an_error_in_one_thread_is_raised_once_all_have_finished(failing, monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.parallel.threads.thread_count", lambda ranks: 3)
    finished = []

    def work(part):
        if part.start == failing:
            raise OverflowError
        time.sleep(0.05)
        finished.append(part.start)

    with pytest.raises(OverflowError):
        in_parts(work, 24, Ranks())
    assert set(finished) == {0, 8, 16} - {failing}


FORKING = """
import os, signal
from rfem_dolfinx.parallel import threads
from rfem_dolfinx.parallel.comm import Ranks

def starts():
    seen = []
    threads.in_parts(lambda part: seen.append(part.start), 16, Ranks())
    return sorted(seen)

threads.thread_count = lambda ranks: 2
for _ in range(5):
    starts()
if os.fork() == 0:
    signal.alarm(20)
    os._exit(starts() != [0, 8])
assert os.wait()[1] == 0 and starts() == [0, 8]
"""


def test_threads_work_on_both_sides_of_a_fork():
    subprocess.run([sys.executable, "-c", FORKING], check=True, timeout=120)


def test_blas_has_one_thread_amid_a_shared_block_and_gets_the_others_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = thread_count(Ranks())
        with limited_blas(Ranks(), fields=8):
            assert thread_count(Ranks()) == before
        with limited_blas(Ranks(), fields=9):
            assert thread_count(Ranks()) == before
            pools = threadpoolctl.threadpool_info()
            assert {each["num_threads"] for each in pools if each["user_api"] == "blas"} == {1}
        assert thread_count(Ranks()) == before


def test_ranks_that_fill_the_machine_get_one_thread_each():
    assert thread_count(Ranks(on_node=4096)) == 1
