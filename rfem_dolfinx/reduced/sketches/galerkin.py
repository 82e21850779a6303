"""The sketches that read cells: the exact projection, and the paper's row sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.dense_cholesky import pack
from rfem_dolfinx.kernels.simd import EIGHT, kernel, load, prefetch, read_only, splat, store
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.reduced.sketches.protocol import Sketched
from rfem_dolfinx.reduced.sketches.survey import Survey


def samples_advice(size: int) -> str:
    """Say how many rows a sketch of this size should draw."""
    return f"take at least {20 * size} samples, and about {100 * size} for an accurate one"


@dataclass(frozen=True)
class Projection:
    """The reduced system itself, from every cell.

    Attributes:
        survey: The pass over the fields, for the input check and the audits.
        terms: The cell matrices and loads.
        columns: Shape ``(dofs, rho + 1)``: the basis, then the lift without its constant offset.
        fixed: The part of the system that no field changes, on rank 0; zero on the others.
    """

    survey: Survey
    terms: AffineOperator
    columns: np.ndarray
    fixed: np.ndarray

    kind: ClassVar[str] = "projection"
    uses_blas: ClassVar[bool] = True

    def assemble(self, block: Block) -> Sketched:
        """Check a block's fields, and return their systems."""
        found = self.survey.read(block)
        ranks = self.survey.ranks
        weights = self.survey.admissible.weights
        self.survey.summarise(found, slice(None))
        with limited_blas(ranks):
            systems = self.fixed + np.array(
                [self.system(weights.of(row), ranks) for row in block.data]
            )
        ranks.sum_in_place(systems)
        return Sketched(systems, found.features.transpose(1, 0, 2))

    def mend(self, sketched: Sketched, row: int, number: int) -> None:
        """Do nothing: the system is exact."""

    def describe(self) -> str:
        """Return the option that asks for this sketch."""
        return "ExactProjection()"

    def gram(self, weights: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return this rank's part of the Gram matrix of the columns."""
        return np.asarray(self.columns.T @ self.terms.apply(weights, self.columns))

    def system(self, weights: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return this rank's part of the system for weights of shape ``(terms, cells)``."""
        gram = self.gram(weights, ranks)
        right = -gram[:-1, -1]
        if self.terms.loads:
            right += (self.terms.load(weights, len(self.columns)) @ self.columns)[:-1]
        return pack(gram[:-1, :-1], right)

    def pull_back(
        self, block: Block, sketched: Sketched, adjoints: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Return this rank's part of a derivative. See `Sketcher.pull_back`."""
        basis, lift = self.columns[:, :-1], self.columns[:, -1]
        by_weight = self.terms.sensitivity(adjoints @ basis.T, states @ basis.T + lift)
        return block.pull_back(self.survey.admissible.weights.pull_back(block.data[0], by_weight))


@dataclass(frozen=True)
class RowSampler(Projection):
    """Algorithm 1 of Wu, Kamilis and Polydorides, with its probabilities corrected.

    Attributes:
        rows: Shape ``(cells, d, nd)``: the rows of ``sqrt(|cell|) D``, whose Gram matrix is K_l.
        scores: Shape ``(cells, d)``. A row is drawn in proportion to its cell's weight times this.
        samples: The number of rows drawn, c, over all ranks.
        generator: The source of the draws, in the same state on every rank.
        drawn: This rank's rows in the latest sketch, as ``cell * d + component``.
        scoring: The name of the scores.
    """

    rows: np.ndarray
    scores: np.ndarray
    samples: int
    generator: np.random.Generator
    drawn: list[Any]
    scoring: str

    kind: ClassVar[str] = "rows"

    def mend(self, sketched: Sketched, row: int, number: int) -> None:
        """Refuse: the sketch is singular for want of rows."""
        size = self.columns.shape[1] - 1
        raise ValueError(
            f"the sketch of field {number} is singular: {self.samples} samples are too few for a "
            f"basis of {size}; " + samples_advice(max(size, self.samples // 10))
        )

    def pull_back(
        self, block: Block, sketched: Sketched, adjoints: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Refuse: there is no derivative."""
        raise ValueError(
            "RowSampling draws new rows at each query, so its outputs have no derivative: "
            "pass rtol for the full model's gradient, or use RegionSketch or ExactProjection"
        )

    def describe(self) -> str:
        """Return the option that asks for this sketch."""
        return f"RowSampling({self.samples}, scores={self.scoring!r})"

    @cached_property
    def _cell_scores(self) -> np.ndarray:
        return np.asarray(self.scores.sum(axis=1))

    @cached_property
    def _running(self) -> np.ndarray:
        return np.zeros(len(self.scores) + 1)

    def gram(self, weights: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return this rank's part of an unbiased estimate of the Gram matrix of the columns."""
        running = self._running
        _add_up_scores(read_only(weights[0]), self._cell_scores, running)
        mine = np.zeros(ranks.size)
        mine[ranks.rank] = running[-1]
        edges = np.concatenate([[0.0], np.cumsum(ranks.sum(mine))])
        # Every rank makes the same draws, and keeps those that fall among its own rows.
        draws = np.sort(self.generator.random(self.samples)) * edges[-1]
        start, stop = np.searchsorted(draws, edges[ranks.rank : ranks.rank + 2])
        drawn, counts = _locate(draws[start:stop] - edges[ranks.rank], running, self.scores)
        self.drawn[:] = [drawn]
        # A row's weight cancels against its probability.
        factors = np.sqrt(counts * (edges[-1] / self.samples) / self.scores.ravel()[drawn])
        gram = np.zeros((self.columns.shape[1],) * 2)
        for first in range(0, len(drawn), 256):
            part = slice(first, first + 256)
            sampled = _sampled(drawn[part], factors[part], self.rows, self.terms.dofs, self.columns)
            # At this size a general product is quicker than the symmetric one.
            gram[:-1] += sampled[:, :-1].T @ sampled
            gram[-1, -1] += sampled[:, -1] @ sampled[:, -1]
        gram[-1] = gram[:, -1]
        return gram


@kernel
def _add_up_scores(weights: np.ndarray, scores: np.ndarray, running: np.ndarray) -> None:
    total = 0.0
    for cell in range(len(scores)):
        total += weights[cell] * scores[cell] if scores[cell] > 0.0 else 0.0
        running[cell + 1] = total


@kernel
def _locate(
    draws: np.ndarray, running: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows on which sorted draws fall, and how many fall on each."""
    drawn, counts = np.empty(len(draws), np.int64), np.zeros(len(draws))
    cells, at, found, depth = np.empty(len(draws), np.int64), 0, 0, scores.shape[1]
    last = np.searchsorted(running, running[-1]) - 1  # The last cell that can be drawn.
    for index, draw in enumerate(draws):
        while at + 16 < last and running[np.uint64(at + 16)] <= draw:
            at += 16
        while at < last and running[np.uint64(at + 1)] <= draw:
            at += 1
        cells[index] = at
        prefetch(scores, at * depth)
    for cell, draw in zip(cells, draws):
        left = (draw - running[cell]) / (running[cell + 1] - running[cell]) * scores[cell].sum()
        row = 0
        for k in range(depth):
            if scores[cell, k] > 0.0 and left >= 0.0:
                row, left = cell * depth + k, left - scores[cell, k]
        if found == 0 or drawn[found - 1] != row:
            drawn[found] = row
            found += 1
        counts[found - 1] += 1.0
    return drawn[:found], counts[:found]


@kernel
def _sampled(
    drawn: np.ndarray, factors: np.ndarray, rows: np.ndarray, dofs: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    # Everything here is read at random, so it is asked for a few samples ahead.
    (_, depth, nd), width = rows.shape, columns.shape[1]
    out, entries = np.empty((len(drawn), width)), np.empty(nd)
    for sample in range(len(drawn)):
        far, near = drawn[min(sample + 12, len(drawn) - 1)], drawn[min(sample + 3, len(drawn) - 1)]
        prefetch(rows, far * nd)
        prefetch(dofs, far // depth * nd)
        for dof in dofs[near // depth]:
            for k in range(0, width + 7, 8):
                prefetch(columns, dof * width + k)
        cell, component = divmod(drawn[sample], depth)
        for i in range(nd):
            entries[i] = factors[sample] * rows[cell, component, i]
        for k in range(0, width - 7, 8):
            total = splat(0.0, EIGHT)
            for i in range(nd):
                total += load(columns, dofs[cell, i] * width + k, EIGHT) * entries[i]
            store(out, sample * width + k, total)
        for k in range(width // 8 * 8, width):
            out[sample, k] = 0.0
            for i in range(nd):
                out[sample, k] += entries[i] * columns[dofs[cell, i], k]
    return out
