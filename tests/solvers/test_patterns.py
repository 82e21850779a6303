"""The factorisation's kernels against SciPy, on random patterns."""

from mpi4py import MPI  # noqa: F401  (PETSc needs it loaded first.)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

from rfem_dolfinx.kernels.multifrontal import PANEL, factorise
from rfem_dolfinx.kernels.simd import aligned, register_width
from rfem_dolfinx.kernels.substitution import substitute
from rfem_dolfinx.solvers.symbolic import Fronts, order_unknowns

REGISTER = register_width()
GUARD = 4096


def numbered(lower):
    """Return the pattern of a lower triangle, holding the place of each entry."""
    arrays = np.arange(lower.nnz), lower.indices.astype(np.int32), lower.indptr.astype(np.int32)
    return sparse.csr_array(arrays, shape=lower.shape)


@pytest.mark.parametrize("lanes", [1, len(REGISTER)])
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 150),
    density=st.sampled_from([0.0, 0.01, 0.03, 0.1, 1.0]),
    seed=st.integers(0, 2**16),
)
def test_any_pattern_is_solved_as_scipy_solves_it(lanes, size, density, seed):
    generator = np.random.default_rng(seed)
    below = np.tril(generator.random((size, size)) < density, -1)
    lower = sparse.csr_array(below | np.eye(size, dtype=bool))
    matrices = generator.normal(size=(lanes, size, size)) * below
    matrices += matrices.transpose(0, 2, 1)
    matrices += np.eye(size) * (0.1 + np.abs(matrices).sum(axis=1, keepdims=True))
    values = aligned(lower.nnz, lanes)
    values[:] = matrices[:, *lower.nonzero()].T
    pattern = numbered(lower)
    fronts = Fronts(pattern, order_unknowns(pattern, 10**9), np.arange(size))
    plan, length = fronts.plan(len(REGISTER) // lanes)

    # What the work arrays held before must not matter, and nothing is written past them.
    stack = aligned(length + GUARD, lanes)
    factor = aligned(plan.panels[-1] + GUARD, lanes)
    stack[:] = factor[:] = np.nan
    stack[length:] = factor[plan.panels[-1] :] = 7.0
    factorise(plan, values, stack, factor, (0,) * lanes, REGISTER)
    loads = generator.normal(size=(size, 2, lanes))
    x = loads.reshape(size, -1).copy()
    near = aligned(PANEL, 2 * lanes)
    substitute(plan, factor, x, near, (0,) * lanes, REGISTER, (0,) * 2 * lanes)

    assert (stack[length:] == 7.0).all()
    assert (factor[plan.panels[-1] :] == 7.0).all()
    for lane, matrix in enumerate(matrices):
        exact = spsolve(sparse.csc_array(matrix), loads[:, :, lane])
        np.testing.assert_allclose(x[:, lane::lanes], exact, atol=1e-10)


def grid(side):
    chain = sparse.eye_array(side) + sparse.eye_array(side, k=-1)
    return numbered(sparse.csr_array(sparse.kronsum(chain, chain)))


def test_fill_and_work_grow_as_nested_dissection_predicts():
    small, large = (order_unknowns(grid(side), 10**9) for side in (60, 190))
    growth = (190 / 60) ** 2

    # The entries grow as n log n and the work as n^1.5, once the lower-order terms have faded.
    assert large.entries / small.entries < 1.7 * growth
    assert large.work / small.work < 1.4 * growth**1.5


def test_the_analysis_gives_up_on_a_factor_with_too_many_entries():
    entries = order_unknowns(grid(30), 10**9).entries
    assert order_unknowns(grid(30), entries) is not None
    assert order_unknowns(grid(30), entries // 2) is None
