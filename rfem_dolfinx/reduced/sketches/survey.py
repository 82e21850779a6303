"""The pass over a block's fields: it checks them, and summarises each term by region."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expansion import Expansion
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts, limited_blas
from rfem_dolfinx.reduced.sketches.exponential_sums import add_up_eight
from rfem_dolfinx.reduced.sketches.region_means import FEATURES, RegionMeans

# Weights are made for this many fields at a time: one pass of the sums, and still in the cache.
_FIELDS_AT_ONCE = 8


@dataclass(frozen=True)
class Statistics:
    """A block's fields, by region.

    Attributes:
        sums: Shape ``(terms, fields, 2, regions)``.
        least: Shape ``(terms, fields)``: each term's least ratio to the reference field.
        means: Shape ``(fields, terms, regions)``, once `Survey.summarise` has run.
        features: Shape ``(terms, fields, FEATURES)``, likewise.
    """

    sums: np.ndarray
    least: np.ndarray
    means: np.ndarray
    features: np.ndarray


@dataclass(frozen=True)
class Survey:
    """Reads every cell of a field, or a few in each region of one that is given by ``xi``.

    Attributes:
        admissible: The weights, and the conditions on them.
        means: How they are averaged.
        ranks: The processes that share the mesh.
        sample: The few cells, if there is a prior.
    """

    admissible: Admissible
    means: RegionMeans
    ranks: Ranks
    sample: "Sample | None" = None

    def read(self, block: Block) -> Statistics:
        """Sum a block's weights over all ranks, or raise ValueError for a bad field."""
        if self.sample is not None and block.xi is not None:
            with limited_blas(self.ranks, len(block)):
                return self.sample.survey.read(self.sample.block(block))
        data, admissible, quadratures = block.data, self.admissible, self.means.quadratures
        weights, count, terms = admissible.weights, len(data), len(quadratures)
        sums, least = np.empty((terms, count, 2, self.means.regions)), np.empty((terms, count))
        # The sums show most faults at no cost. A field that they cannot clear is examined in full.
        doubtful = np.empty(count, dtype=bool)

        def add_up(part: slice) -> None:
            step = count if weights.is_identity else _FIELDS_AT_ONCE
            for start in range(part.start, part.stop, step):
                rows = slice(start, min(start + step, part.stop))
                self._add_up(data[rows], sums[:, rows], least[:, rows])
                doubtful[rows] = admissible.unread_faults(data[rows])
            _mark(sums, least, self._lower_bounds, part.start, part.stop, doubtful)

        with self.ranks.together():
            in_parts(add_up, count, self.ranks)
            for row in doubtful.nonzero()[0]:
                admissible.require(data[row], f"field {block.numbers[row]}")
        self.ranks.sum_in_place(sums)
        if admissible.floating:
            held = sums[list(admissible.optional), :, 0].sum(axis=(0, 2)) > 0
            admissible.require_held(held, block.numbers)
        means = np.empty((count, terms, self.means.regions))
        return Statistics(sums, self.ranks.min(least), means, np.empty((terms, count, FEATURES)))

    def _add_up(self, data: np.ndarray, sums: np.ndarray, least: np.ndarray) -> None:
        weights, quadratures = self.admissible.weights, self.means.quadratures
        means = [weights.exponentials[formula] for formula in weights.formulas]
        if len(data) == 8 and all(
            mean is not None and add_up_eight(mean, quadrature, data, *results)
            for mean, quadrature, *results in zip(means, quadratures, sums, least)
        ):
            return
        for quadrature, *arrays in zip(quadratures, weights(data), sums, least):
            quadrature.add_up(*arrays)

    def summarise(self, found: Statistics, part: slice) -> None:
        """Fill in the means and the features of some fields."""
        for term in range(len(found.sums)):
            outputs = found.means[part, term], found.features[term, part]
            self.means.summarise(term, found.sums[term, part], found.least[term, part], *outputs)

    def pull_back(self, block: Block, found: Statistics, by_mean: np.ndarray) -> np.ndarray:
        """Turn a derivative in one field's means into this rank's part of that in the field."""
        if self.sample is not None and block.xi is not None:
            return self.sample.survey.pull_back(self.sample.block(block), found, by_mean)
        weights, by_weight = self.admissible.weights, []
        for term, values in enumerate(weights(block.data)):
            sums, means = found.sums[term, 0], found.means[0, term]
            by_sums = self.means.pull_back(term, sums, means, by_mean[term])
            by_weight.append(self.means.quadratures[term].spread(values[0], by_sums, weights.cells))
        return block.pull_back(weights.pull_back(block.data[0], by_weight))

    def with_softening(self, softening: tuple[float, ...]) -> "Survey":
        """Return the survey whose means have other exponents."""
        sample = self.sample
        if sample is not None:
            sample = replace(sample, survey=sample.survey.with_softening(softening))
        return replace(self, means=replace(self.means, softening=softening), sample=sample)

    @cached_property
    def _lower_bounds(self) -> np.ndarray:
        """What each term's weights must exceed for a field to need no further check."""
        bounds = np.zeros(len(self.means.quadratures))
        bounds[self.admissible.operator_terms :] = -np.inf
        bounds[list(self.admissible.optional)] = -np.finfo(float).tiny
        return bounds


@dataclass(frozen=True)
class Sample:
    """The few cells in each region from which its mean is taken, for a field given by ``xi``.

    Attributes:
        shares: Shape ``(terms, cells)``: the share of its region that each cell stands for, or 0.
        survey: The survey of those cells, for rows that hold only the values that they read.
        values: Which of the coefficient's values those are.
        expansion: The expansion of those values.
        given: Which of the parameters' values they read.
    """

    shares: np.ndarray
    survey: Survey
    values: np.ndarray
    expansion: Expansion
    given: np.ndarray

    @classmethod
    def of(cls, whole: Survey, shares: np.ndarray, expansion: Expansion) -> "Sample":
        """Return the sample with these shares. The expansion is of all values, or of its own."""
        cells = np.flatnonzero(shares.any(axis=0))
        admissible = whole.admissible.restricted(cells)
        leaves, used = admissible.weights.leaves.compacted()
        admissible = replace(admissible, weights=Weights(admissible.weights.formulas, leaves))
        quadratures = []
        for each, support, share in zip(whole.means.quadratures, whole.admissible.support, shares):
            kept = np.flatnonzero(share[cells])
            among = np.cumsum(support)[cells[kept]] - 1
            quadratures.append(
                replace(
                    each,
                    cells=None if len(kept) == len(cells) else kept,
                    region=each.region[among],
                    share=share[cells[kept]],
                    inverse=each.inverse[among],
                )
            )
        survey = Survey(
            admissible, replace(whole.means, quadratures=tuple(quadratures)), whole.ranks
        )
        values, given = np.split(used, [leaves.length])
        if len(expansion.mean) != len(values):
            expansion = expansion.restricted(values)
        return cls(
            shares, survey, values, expansion, given - whole.admissible.weights.leaves.length
        )

    def block(self, block: Block) -> Block:
        """Return the same queries, with only the values that the sample reads."""
        return Block(block.numbers, block.given[:, self.given], block.xi, self.expansion)


@kernel
def _mark(
    sums: np.ndarray,
    least: np.ndarray,
    bounds: np.ndarray,
    start: int,
    stop: int,
    doubtful: np.ndarray,
) -> None:
    """Mark the fields with a sum that is not finite, or a weight that is not above its bound."""
    for row in range(start, stop):
        for term in range(len(sums)):
            finite = np.isfinite(sums[term, row, 0].sum())
            doubtful[row] |= not (finite and least[term, row] > bounds[term])
