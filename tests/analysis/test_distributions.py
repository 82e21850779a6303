from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from small_problems import SmallProblem, on_random_problems

from rfem_dolfinx import analysis


@on_random_problems()
def test_distributions_match_their_definitions(case):
    ops = case.operators()
    for matrix, dense in [(ops.X, ops.X), (ops.Y, ops.Y.toarray())]:
        leverage = np.sum(np.linalg.svd(dense, full_matrices=False).U ** 2, axis=1) / dense.shape[1]
        norms = np.diag(dense @ dense.T) / np.linalg.norm(dense) ** 2
        assert analysis.leverage_distribution(matrix) == pytest.approx(leverage, abs=1e-8)
        assert analysis.row_norm_distribution(matrix) == pytest.approx(norms, abs=1e-14)
        expected = [np.linalg.norm(leverage - norms, order) for order in (2, np.inf)]
        assert analysis.distribution_distance(matrix) == pytest.approx(expected, abs=1e-7)


@on_random_problems()
def test_distances_are_within_their_bounds(case):
    ops = case.operators()
    for matrix in (ops.X, ops.Y):
        found = analysis.distribution_distance(matrix)
        assert np.all(np.less_equal(found, analysis.distribution_distance_bound(matrix)))


def test_bounds_are_attained_by_a_diagonal_matrix():
    matrix = np.diag([1.0, 2.0, 5.0])
    bound = analysis.distribution_distance_bound(matrix)
    assert bound.maximum == pytest.approx(25 / 30 - 1 / 3)
    assert analysis.distribution_distance(matrix) == pytest.approx(bound)


@on_random_problems()
def test_with_uniform_z_the_bounds_need_only_the_singular_values_of_d(case):
    ops = case.operators()
    ops = replace(ops, p=3 / ops.volumes)
    squares = np.linalg.svd(ops.D.toarray(), compute_uv=False)[-4:] ** 2
    zeta = squares / squares.sum()
    expected = np.sqrt(np.sum(zeta**2) - 1 / 4), max(zeta[0] - 1 / 4, 1 / 4 - zeta[-1])
    assert analysis.distribution_distance_bound(ops.X) == pytest.approx(expected, rel=1e-6)
    assert np.all(np.less_equal(analysis.distribution_distance(ops.X), expected))


@on_random_problems()
def test_one_basis_vector_brings_the_distributions_closer_than_those_of_y(case):
    ops = case.operators(size=1)
    projected = analysis.distribution_distance(ops.X)
    assert projected.euclidean < 1e-14 < analysis.distribution_distance(ops.Y).euclidean


def test_leverage_ignores_dependent_columns_and_their_lengths():
    X = SmallProblem().operators().X
    padded = np.column_stack([X * [1e-9, 1, 1e9, 1], X[:, 0] + X[:, 1], np.zeros(len(X))])
    expected = analysis.leverage_distribution(X)
    assert analysis.leverage_distribution(padded) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "function",
    [
        analysis.leverage_distribution,
        analysis.distribution_distance,
        analysis.distribution_distance_bound,
        lambda matrix: analysis.sketch_variance(matrix, 10),
    ],
)
def test_dense_factorisations_state_their_limit(function):
    with pytest.raises(ValueError, match="limited to 5000 columns, but the matrix has 200000"):
        function(sparse.eye_array(200_000))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones(3), "2-D"),
        (None, "NoneType"),
        (np.eye(2) * 1j, "complex"),
        ([[1.0, np.nan]], "NaN"),
        (np.zeros((3, 2)), "other than zero"),
        (sparse.csr_array((3, 2)), "other than zero"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message):
    for function in (analysis.row_norm_distribution, analysis.leverage_distribution):
        with pytest.raises(ValueError, match=message):
            function(matrix)
