import numpy as np
import pytest
from scipy import stats

from rfem_dolfinx.uq.moments import Accumulator, add_power_sums


def estimate(sketched, accurate, block=50):
    accumulator = Accumulator(sketched.shape[1])
    accumulator.add(sketched[: len(accurate)], accurate)
    for start in range(len(accurate), len(sketched), block):
        accumulator.add(sketched[start : start + block])
    return accumulator.statistics()


def test_kernel_adds_power_sums():
    rng = np.random.default_rng(0)
    rows, origin, sums = rng.random((7, 1100)), rng.random(1100), np.ones((5, 1100))
    add_power_sums(rows, origin, sums)
    expected = [1 + ((rows - origin) ** k).sum(axis=0) for k in range(1, 5)]
    np.testing.assert_allclose(sums[1:], expected, atol=1e-14)


def test_correcting_every_sample_gives_students_interval():
    rng = np.random.default_rng(1)
    sketched, accurate = rng.random((12, 3)), rng.normal(size=(12, 3))
    result = estimate(sketched, accurate)
    np.testing.assert_allclose(result.variance, accurate.var(axis=0, ddof=1))
    np.testing.assert_allclose(
        result.mean_interval, stats.ttest_1samp(accurate, 0).confidence_interval(0.95)
    )


@pytest.mark.parametrize("offset", [0, 1e8])
def test_streamed_estimates_match_their_formulas_under_an_offset(offset):
    rng = np.random.default_rng(2)
    sketched = rng.lognormal(size=(333, 4))
    accurate = 1.1 * sketched[:20] + 0.1 * rng.random((20, 4))
    result, paired = estimate(sketched + offset, accurate + offset), sketched[:20]
    mean = sketched.mean(axis=0) + (accurate - paired).mean(axis=0)
    variance = sketched.var(0, ddof=1) + accurate.var(0, ddof=1) - paired.var(0, ddof=1)
    np.testing.assert_allclose(result.mean - offset, mean, rtol=1e-7)
    np.testing.assert_allclose(result.variance, variance, rtol=1e-7)
    plain = estimate(sketched, accurate)
    np.testing.assert_allclose(result.variance_interval, plain.variance_interval, rtol=1e-6)


@pytest.mark.parametrize(("gain", "noise"), [(0.98, 0.01), (0.9, 0.1), (1.3, 0.3)])
def test_intervals_cover_the_true_moments_for_good_and_poor_sketches(gain, noise):
    # Each of the 4000 columns is an independent repeat.
    rng, truth = np.random.default_rng(3), stats.lognorm(0.25)
    accurate = truth.rvs((1000, 4000), random_state=rng)
    sketched = gain * accurate + noise * truth.std() * rng.normal(size=accurate.shape)
    result = estimate(sketched, accurate[:64])
    for (low, high), value in [
        (result.mean_interval, truth.mean()),
        (result.variance_interval, truth.var()),
    ]:
        assert 0.92 < np.mean((low <= value) & (value <= high)) < 0.98


def test_a_constant_has_no_variance_and_no_width():
    result = estimate(np.full((100, 2), 0.3), np.full((10, 2), 0.3))
    assert (result.mean_interval == 0.3).all()
    assert not result.variance_interval.any()
