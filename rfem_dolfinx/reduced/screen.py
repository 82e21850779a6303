"""Which answers of a plain sketch to doubt, where there is no full model to audit them."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.reduced.indicator import Indicator
from rfem_dolfinx.reduced.residual_bound import ResidualBound
from rfem_dolfinx.reduced.sketches.affine import AffineSum
from rfem_dolfinx.reduced.sketches.region_means import SPREAD, UNRESOLVED
from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver

# An answer is doubted above this estimate of its relative error. Without audits the estimate is
# often three times too high, so this is three times the default ``max_error``.
LIMIT = 0.3
# The basis of an exact sum ends once it spans the solutions. If it is shorter than this, its second
# half holds some of their main shapes, and the indicator takes those for an error.
_SHORTEST_BASIS = 8


@dataclass(frozen=True)
class Screen:
    """The indicator, uncalibrated, with what can clear an answer that it doubts.

    Attributes:
        indicator: The sketch's indicator.
        bound: The residual bound, if the sketch is an exact sum that has one.
        terms: How many of the terms are the operator's.
        by_basis: Whether the second half of the basis tells of an error. See `of`.
    """

    indicator: Indicator
    bound: ResidualBound | None
    terms: int
    by_basis: bool

    @classmethod
    def of(
        cls,
        solver: ReducedSolver,
        indicator: Indicator,
        bound: ResidualBound | None,
        terms: int,
        unknowns: int,
    ) -> "Screen":
        """Return the screen of a solver. A basis of all the ``unknowns`` causes no error."""
        size = solver.subspace.size
        is_short = isinstance(solver.sketch, AffineSum) and size < _SHORTEST_BASIS
        return cls(indicator, bound, terms, size < unknowns and not (is_short and bound is None))

    def doubts(self, block: Block, found: ReducedSolution) -> np.ndarray:
        """Return the numbers of the queries whose answers are likely to be far wrong."""
        indicated = self.indicator(block, found)
        rows = _doubtful(indicated.errors, found.sketched.features, self.terms, self.by_basis)
        if len(rows) and self.bound is not None:
            errors = self.bound.of_solutions(block.take(rows), found.take(rows))
            rows = rows[~(errors <= LIMIT * indicated.sizes[rows]).all(axis=1)]
        return np.asarray(block.numbers[rows])


@kernel
def _doubtful(errors: np.ndarray, features: np.ndarray, terms: int, by_basis: bool) -> np.ndarray:
    """Return the rows whose estimate is above the limit, or is not finite.

    The basis holds the first-order responses to the field's logarithm. Those of second order grow
    as the square of its spread, and once that passes 1 the basis's share is scaled up to match.
    """
    rows, count = np.empty(len(errors), np.int64), 0
    for row in range(len(errors)):
        spread, unresolved = 1.0, 0.0
        for term in range(features.shape[1]):
            unresolved = max(unresolved, features[row, term, UNRESOLVED])
            if term < terms:
                spread = max(spread, features[row, term, SPREAD])
        estimate = unresolved + by_basis * (errors[row] - unresolved) * spread**2
        if not estimate <= LIMIT:
            rows[count] = row
            count += 1
    return rows[:count]
