import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rfem_dolfinx.uq.moments import Accumulator, add_power_sums


def estimate(sketched, accurate, block=50):
    accumulator = Accumulator(sketched.shape[1])
    if len(accurate):
        accumulator.add(sketched[: len(accurate)], accurate)
    for start in range(len(accurate), len(sketched), block):
        accumulator.add(sketched[start : start + block])
    return accumulator.statistics()


def test_kernel_adds_power_sums():
    rng = np.random.default_rng(0)
    rows, origin, sums = rng.random((7, 1100)), rng.random(1100), np.ones((9, 1100))
    add_power_sums(rows, origin, sums)
    expected = [1 + ((rows - origin) ** k).sum(axis=0) for k in range(1, 9)]
    np.testing.assert_allclose(sums[1:], expected, atol=1e-14)


def test_correcting_every_sample_of_a_symmetric_one_gives_students_interval():
    rng = np.random.default_rng(1)
    sketched, accurate = rng.random((12, 3)), rng.uniform(1, 2, (6, 3))
    accurate = np.vstack([accurate, -accurate])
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
    np.testing.assert_allclose(result.variance_interval, plain.variance_interval, rtol=1e-5)


@pytest.mark.parametrize("deviation", [0.25, 1.0])
@pytest.mark.parametrize(
    ("samples", "corrections", "gain", "noise"),
    [(100, 0, 1, 0), (1000, 0, 1, 0), (1000, 32, 0.98, 0.01), (1000, 64, 0.9, 0.1)],
)
def test_intervals_cover_the_moments_of_a_lognormal(deviation, samples, corrections, gain, noise):
    # Each of the 4000 columns is an independent repeat.
    rng, truth = np.random.default_rng(3), stats.lognorm(deviation)
    accurate = truth.rvs((samples, 4000), random_state=rng)
    sketched = accurate * (gain + noise * deviation * rng.normal(size=accurate.shape))
    result = estimate(sketched, accurate[:corrections])
    for (low, high), value in [
        (result.mean_interval, truth.mean()),
        (result.variance_interval, truth.var()),
    ]:
        assert 0.92 < np.mean((low <= value) & (value <= high)) < 0.98


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.integers(0, 40), st.integers(-60, 60), st.integers(0, 99))
def test_intervals_are_finite_and_hold_their_estimates(samples, corrections, exponent, seed):
    rng = np.random.default_rng(seed)
    accurate = rng.lognormal(0, 2, (samples, 5)) * 10.0**exponent
    sketched = accurate * rng.uniform(0.5, 1.5, accurate.shape)
    result = estimate(sketched, accurate[: corrections * (corrections > 1)])
    for (low, high), value in [
        (result.mean_interval, result.mean),
        (result.variance_interval, result.variance),
    ]:
        assert np.isfinite([low, high]).all()
        assert ((low <= value) & (value <= high)).all()


def test_a_constant_has_no_variance_and_no_width():
    result = estimate(np.full((100, 2), 0.3), np.full((10, 2), 0.3))
    assert (result.mean_interval == 0.3).all()
    assert not result.variance_interval.any()
