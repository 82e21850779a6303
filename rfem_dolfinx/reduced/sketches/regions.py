"""The default sketch: the reduced system as one product of the region means with a table."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.kernels.dense_cholesky import bilinear_probe
from rfem_dolfinx.kernels.packed_matrix import Panels
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts
from rfem_dolfinx.reduced.sketches.protocol import Sketched
from rfem_dolfinx.reduced.sketches.survey import Survey

FLAT, SLOPED = 0, 1


@dataclass(frozen=True)
class RegionTables:
    """Each region's share of the reduced system, for each term.

    There are two kinds of table. In the *flat* one the field is constant in each region, so G is
    positive definite by construction. In the *sloped* one it also has the slope that fits the
    neighbouring regions' means. That is linear in the means, so it costs a query nothing, and it
    removes most of the sketch's error on smooth fields. Beside a great jump a slope would go below
    zero, so such a field gets the flat table.

    A query sums ``level * totals + (means - level) @ table``, where a term's level is the average
    of its means. So a multiple of the reference field never meets a float32 table.

    Attributes:
        tables: This rank's rows of each kind of table, ``(terms * regions, system)``.
        rows: Which rows those are.
        load_tables: Shape ``(kinds, load terms * regions, rho)``, on every rank.
        totals: Shape ``(terms, system)``: each term's sum over the regions, in float64.
        present: Shape ``(terms, regions)``: 1 / their number where the term has cells, else 0.
        neighbours: Shape ``(positive terms, regions, k)``: the nearest regions, as indices into
            all the terms' means. The first is the region itself.
        steepest: The most by which a region's neighbours may exceed it for the sloped table.
        leads: Whether this is the rank that adds the parts that all ranks hold.
    """

    tables: tuple[Panels, ...]
    rows: slice
    load_tables: np.ndarray
    totals: np.ndarray
    present: np.ndarray
    neighbours: np.ndarray
    steepest: float
    leads: bool

    def kinds(self, means: np.ndarray) -> np.ndarray:
        """Return the kind of table for each field. ``means`` is ``(fields, terms, regions)``."""
        if len(self.tables) == 1:
            return np.full(len(means), FLAT)
        steepness = _steepness(means.reshape(len(means), -1), self.neighbours)
        return np.where(steepness <= self.steepest, SLOPED, FLAT)

    def fill(
        self, means: np.ndarray, kinds: np.ndarray, fixed: np.ndarray, out: np.ndarray
    ) -> None:
        """Write this rank's part of the systems."""
        levels, centred = _centre(means, self.present, self.rows.start, self.rows.stop)
        for kind, table in enumerate(self.tables):
            chosen = np.flatnonzero(kinds == kind)
            if len(chosen) == len(out):
                table.combine(centred, fixed, out)
            elif len(chosen):
                part = np.empty((len(chosen), len(fixed)))
                table.combine(centred[chosen], fixed, part)
                out[chosen] = part
        if self.leads:
            _add_shared(levels, self.totals, means, kinds, self.load_tables, out)

    def sensitivity(
        self, kind: int, adjoints: np.ndarray, states: np.ndarray, ranks: Ranks
    ) -> np.ndarray:
        """Differentiate ``adjoint @ (right - G @ state)`` in the means, ``(terms, regions)``."""
        probe = bilinear_probe(adjoints, states)
        by_row = np.zeros(self.present.size)
        by_row[self.rows] = self.tables[kind].apply(probe)
        by_mean = ranks.sum(by_row).reshape(self.present.shape)
        by_mean += (self.totals @ probe - by_mean.sum(axis=1))[:, None] * self.present
        by_load = self.load_tables[kind] @ adjoints.sum(axis=0)
        return np.vstack([by_mean, by_load.reshape(-1, by_mean.shape[1])])


@dataclass(frozen=True)
class RegionAverages:
    """The sketch that takes a field's mean in each region.

    Attributes:
        survey: The pass over the fields.
        tables: Each region's share of the system.
        fixed: The part of the system that no field changes, on rank 0; zero on the others.
    """

    survey: Survey
    tables: RegionTables
    fixed: np.ndarray

    kind: ClassVar[str] = "regions"
    uses_blas: ClassVar[bool] = False

    def assemble(self, block: Block) -> Sketched:
        """Check a block's fields, and return their systems."""
        found, count = self.survey.read(block), len(block)
        systems, kinds = np.empty((count, len(self.fixed))), np.empty(count, dtype=int)

        def form(part: slice) -> None:
            self.survey.summarise(found, part)
            kinds[part] = self.tables.kinds(found.means[part])
            self.tables.fill(found.means[part], kinds[part], self.fixed, systems[part])

        in_parts(form, count, self.survey.ranks)
        self.survey.ranks.sum_in_place(systems)
        features = found.features.transpose(1, 0, 2)
        return Sketched(systems, features, (found, kinds))

    def mend(self, sketched: Sketched, row: int, number: int) -> None:
        """Use the flat table, which is positive definite but for rounding."""
        (found, kinds), only = sketched.notes, slice(row, row + 1)
        if kinds[row] != FLAT:
            kinds[row] = FLAT
            self.tables.fill(found.means[only], kinds[only], self.fixed, sketched.systems[only])
            self.survey.ranks.sum_in_place(sketched.systems[only])

    def pull_back(
        self, block: Block, sketched: Sketched, adjoints: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Return this rank's part of a derivative. See `Sketcher.pull_back`."""
        found, kinds = sketched.notes
        by_mean = self.tables.sensitivity(kinds[0], adjoints, states, self.survey.ranks)
        return self.survey.pull_back(block, found, by_mean)

    def describe(self) -> str:
        """Return the option that asks for this sketch."""
        return f"RegionSketch({self.survey.means.regions})"


@kernel
def _steepness(means: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return each field's greatest ratio of the mean over some neighbours to a region's own."""
    terms, regions, count = neighbours.shape
    result = np.zeros(len(means))
    for row in range(len(means)):
        field, worst = means[row], 0.0
        for term in range(terms):
            for r in range(regions):
                total, own = 0.0, field[neighbours[term, r, 0]]
                for k in range(1, count):
                    total += field[neighbours[term, r, k]]
                if total > worst * own:
                    worst = total / own
        result[row] = worst / max(1, count - 1)
    return result


@kernel
def _centre(
    means: np.ndarray, present: np.ndarray, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    terms, regions = present.shape
    levels, centred = np.empty((len(means), terms)), np.empty((len(means), stop - start))
    for row in range(len(means)):
        for term in range(terms):
            level = 0.0
            for r in range(regions):
                level += means[row, term, r] * present[term, r]
            levels[row, term] = level
            shift = term * regions - start
            for r in range(max(0, -shift), min(regions, stop - start - shift)):
                centred[row, np.uint64(shift + r)] = means[row, term, np.uint64(r)] - level
    return levels, centred


@kernel
def _add_shared(
    levels: np.ndarray,
    totals: np.ndarray,
    means: np.ndarray,
    kinds: np.ndarray,
    load_tables: np.ndarray,
    out: np.ndarray,
) -> None:
    # Not BLAS, whose own threads would compete with those that share out a batch.
    for row in range(len(out)):
        system, loads = out[row], load_tables[kinds[row]]
        for term in range(len(totals)):
            level, total = levels[row, term], totals[term]
            for k in range(len(system)):
                system[k] += level * total[k]
        right, factors = system[len(system) - loads.shape[1] :], means[row, len(totals) :].ravel()
        for j in range(len(loads)):
            for k in range(len(right)):
                right[k] += factors[j] * loads[j, k]
