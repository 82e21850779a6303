"""The dense solves without symmetry, against LAPACK's."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rfem_dolfinx.kernels import dense_lu
from rfem_dolfinx.kernels.dense_cholesky import triangle


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 19), st.integers(1, 3), st.integers(1, 30), st.sampled_from([0, 1, 1000]))
def test_coercive_systems_are_solved_without_pivoting(fields, loads, size, skewness):
    generator = np.random.default_rng(size)
    roots, skew = generator.normal(size=(2, fields, size, size))
    symmetric, skew = roots @ roots.mT + np.eye(size), skewness * (skew - skew.mT)
    rights = generator.normal(size=(fields, loads, size))
    expected = np.linalg.solve(symmetric + skew, rights.mT).mT
    packed = (np.ascontiguousarray(each[:, *triangle(size)]) for each in (symmetric, skew))
    dense_lu.solve_in_place(*packed, rights)
    np.testing.assert_allclose(rights, expected, rtol=0, atol=1e-10 * np.abs(expected).max())
