"""Confidence intervals for a sum of independent, skewed and heavy-tailed terms.

Student's interval covers the variance of a lognormal quantity only 70 to 90% of the time: a sample
that misses the tail has both too low an estimate and too low a standard error. Hall's cubic
transformation (1992) removes that skewness from the studentised sum. Satterthwaite's degrees of
freedom (1946), taken from the terms' kurtosis, allow for the standard error's own noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

# The upper quantile of a two-sided 95% interval.
_QUANTILE = 0.975
# The variance of a normal term's square, over its variance squared. Lighter tails are not credited.
_NORMAL_SPREAD = 2.0


@dataclass(frozen=True)
class Terms:
    """Like terms of n sums.

    Attributes:
        count: How many each sum has.
        observed: From how many the moments were taken.
        variance: The sample variance of one term, shape (n,).
        skewness: Its third standardised moment.
        kurtosis: Its fourth.
    """

    count: int
    observed: int
    variance: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray

    @classmethod
    def from_moments(cls, count: int, observed: int, moments: list[np.ndarray]) -> "Terms":
        """Describe terms by the means of their first four powers."""
        mean, second, third, fourth = moments
        variance = np.maximum(second - mean**2, 0) * observed / (observed - 1)
        with np.errstate(all="ignore"):
            skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
            kurtosis = (
                fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
            ) / variance**2
        # No sample exceeds these bounds: only rounding does, or a power that is out of range.
        known = (np.abs(skewness) <= np.sqrt(observed)) & (np.abs(kurtosis) <= observed)
        return cls(
            count, observed, variance, np.where(known, skewness, 0), np.where(known, kurtosis, 0)
        )


def interval(estimate: np.ndarray, kinds: list[Terms]) -> np.ndarray:
    """Return the 95% intervals, shape (2, n), of estimates that are sums of these terms."""
    variance = sum(terms.count * terms.variance for terms in kinds)
    varies = variance > 0
    skewness = np.zeros(len(estimate))
    noise = np.zeros(len(estimate))  # The variance of `variance`, over its square.
    for terms in kinds:
        share = np.divide(terms.variance, variance, out=np.zeros(len(estimate)), where=varies)
        spread = np.maximum(terms.kurtosis - 1, _NORMAL_SPREAD)
        skewness += terms.count * terms.skewness * share**1.5
        noise += (terms.count * share) ** 2 * spread / (terms.observed - 1)
    quantile = stdtrit(2 / np.where(varies, noise, 1.0), _QUANTILE)
    ends = np.array([_inverse_of_hall(quantile, skewness), _inverse_of_hall(-quantile, skewness)])
    return np.asarray(estimate - np.sqrt(variance) * ends)


def _inverse_of_hall(value: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Solve ``t + g t**2 / 3 + g**2 t**3 / 27 + g / 6 = value``, in a form that holds at g = 0."""
    shifted = value - skewness / 6
    root = np.cbrt(1 + skewness * shifted)
    return np.asarray(3 * shifted / (root * root + root + 1))
