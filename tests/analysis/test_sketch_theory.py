import numpy as np
import pytest
from small_problems import SmallProblem, draw_grams, on_random_problems

from rfem_dolfinx import analysis


def distributions(X):
    uniform = np.full(len(X), 1 / len(X))
    return analysis.row_norm_distribution(X), analysis.leverage_distribution(X), uniform


@on_random_problems(8)
def test_sketch_is_unbiased_and_has_the_stated_variance(case):
    ops, repeats = case.operators(), 2000
    for xi in distributions(ops.X):
        errors = draw_grams(ops.X, 20, repeats, xi) - ops.G
        squares = np.sum(errors**2, axis=(1, 2))
        variance = analysis.sketch_variance(ops.X, 20, xi)
        assert np.linalg.norm(errors.mean(axis=0)) < 4 * np.sqrt(variance / repeats)
        assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(repeats)


def test_s_times_its_transpose_tends_to_the_identity():
    xi = np.array([0.1, 0.2, 0.3, 0.4])
    S = analysis.sketching_matrix(xi, 100_000, seed=0)
    assert (S @ S.T).toarray() == pytest.approx(np.eye(4), abs=0.03)
    assert (analysis.sketching_matrix(xi, 100_000, seed=0) != S).nnz == 0


@on_random_problems()
def test_row_norms_give_the_least_variance_and_it_is_within_its_bound(case):
    ops = case.operators()
    least = analysis.sketch_variance(ops.X, 7)
    assert least == pytest.approx((np.trace(ops.G) ** 2 - np.sum(ops.G**2)) / 7, rel=1e-8, abs=0)
    assert least <= analysis.sketch_variance_bound(ops, 7)
    norms, *others = distributions(ops.X)
    for other in others:
        for share in (0.05, 1.0):
            assert least < analysis.sketch_variance(ops.X, 7, (1 - share) * norms + share * other)


@on_random_problems()
def test_no_sketch_exceeds_the_largest_singular_value_bounds(case):
    ops = case.operators()
    tight, loose = analysis.largest_singular_value_bounds(ops)
    assert np.linalg.eigvalsh(draw_grams(ops.X, 3, 200)).max() <= tight * (1 + 1e-12)
    assert np.linalg.eigvalsh(draw_grams(ops.X, 1, 1)).max() == pytest.approx(tight)
    norm = np.linalg.norm(ops.D.toarray(), 2)
    assert tight <= loose == pytest.approx(case.dimension * (ops.p @ ops.volumes) * norm**2)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("gamma", [0.3, 0.9])
def test_singular_values_stay_above_their_bounds_as_often_as_promised(dimension, gamma):
    ops = SmallProblem(dimension, seed=dimension).operators(size=2)
    promises = []
    for samples in (2, 40, 600):
        bounds, probability = analysis.singular_value_lower_bounds(ops, samples, gamma)
        values = np.linalg.svd(draw_grams(ops.X, samples, 300), compute_uv=False)
        assert np.all(values >= bounds, axis=1).mean() >= probability
        promises.append(probability)
    assert promises[0] == 0
    assert promises[-1] > 0.5


@pytest.mark.parametrize("samples", [0, -3, 2.5, True, None])
def test_samples_must_be_a_positive_integer(samples):
    with pytest.raises(ValueError, match="samples must be a positive integer"):
        analysis.sketching_matrix([0.5, 0.5], samples)


@pytest.mark.parametrize(
    ("xi", "message"),
    [([1, 1], "sums to 2"), ([1.5, -0.5], "negative"), ([1], "2 real"), ([1, 0], "biased")],
)
def test_a_bad_distribution_is_named(xi, message):
    with pytest.raises(ValueError, match=message):
        analysis.sketch_variance(np.eye(2), 10, xi)
