"""A query: check a block of fields, sketch their systems, and solve them."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.kernels import dense_cholesky
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts, limited_blas
from rfem_dolfinx.reduced.sketches.galerkin import Projection, RowSampler
from rfem_dolfinx.reduced.sketches.region_means import ROUGHNESS, TRAITS, RegionMeans
from rfem_dolfinx.reduced.sketches.regions import FLAT, SLOPED, RegionTables
from rfem_dolfinx.reduced.subspace import Subspace


@dataclass(frozen=True)
class ReducedSolution:
    """What a query has computed for a block of fields.

    Attributes:
        coordinates: Shape ``(fields, rho)``: the reduced solutions r.
        systems: Shape ``(fields, system)``: the sketched systems, packed.
        sums: Shape ``(terms, fields, 2, regions)``.
        means: Shape ``(fields, terms, regions)``.
        kinds: The kind of region table that each field has used.
        traits: Shape ``(terms, fields, TRAITS)``. Infinite where a system had to be repaired.
    """

    coordinates: np.ndarray
    systems: np.ndarray
    sums: np.ndarray
    means: np.ndarray
    kinds: np.ndarray
    traits: np.ndarray

    def part(self, rows: slice) -> "ReducedSolution":
        """Return the answers to some of the fields."""
        return ReducedSolution(
            self.coordinates[rows],
            self.systems[rows],
            self.sums[:, rows],
            self.means[rows],
            self.kinds[rows],
            self.traits[:, rows],
        )

    @property
    def gentle(self) -> np.ndarray:
        """Whether each field varies little within a region, and from one to the next."""
        return np.asarray(
            (self.kinds == SLOPED) & (self.traits[:, :, ROUGHNESS] < 0.45).all(axis=0)
        )


def samples_advice(size: int) -> str:
    """Say how many rows a sketch of this size should draw."""
    return f"take at least {20 * size} samples, and about {100 * size} for an accurate one"


@dataclass(frozen=True)
class ReducedSolver:
    """The online stage.

    Attributes:
        admissible: The weights, and the conditions on them.
        means: The region statistics. Every sketch has them, for the input check and the audits.
        sketch: The way from a field to its system.
        fixed: The part of the system that no field changes, on rank 0; zero on the others.
        subspace: The lift and the basis.
        ranks: The processes that share the mesh.
    """

    admissible: Admissible
    means: RegionMeans
    sketch: RegionTables | Projection
    fixed: np.ndarray
    subspace: Subspace
    ranks: Ranks

    def answer(self, fields: np.ndarray, first: int = 0) -> ReducedSolution:
        """Solve the reduced problem for a block whose first field has the given index."""
        count, terms = len(fields), len(self.means.strata)
        sums, least = self._checked_sums(fields, first)
        answers = ReducedSolution(
            np.zeros((count, self.subspace.size)),
            np.empty((count, len(self.fixed))),
            sums,
            np.empty((count, terms, self.means.regions)),
            np.full(count, FLAT),
            np.empty((terms, count, TRAITS)),
        )
        sketch, systems = self.sketch, answers.systems

        def form(part: slice) -> None:
            for term in range(terms):
                outputs = answers.means[part, term], answers.traits[term, part]
                self.means.summarise(term, sums[term, part], least[term, part], *outputs)
            if isinstance(sketch, RegionTables):
                answers.kinds[part] = sketch.kinds(answers.means[part])
                sketch.fill(answers.means[part], answers.kinds[part], self.fixed, systems[part])

        in_parts(form, count, self.ranks)
        if isinstance(sketch, Projection):
            with limited_blas(self.ranks):
                for row, field in enumerate(fields):
                    weights = self.admissible.weights.of(field)
                    systems[row] = self.fixed + sketch.system(weights, self.ranks)
        self.ranks.sum_in_place(systems)
        self._solve(systems, answers.coordinates)
        if not np.isfinite(answers.coordinates).all():
            self._repair(answers, first)
        return answers

    def expand(self, answers: ReducedSolution, out: np.ndarray) -> None:
        """Write the solution rows of a block into ``out``, C-contiguous float64."""
        if isinstance(self.sketch, Projection):
            with limited_blas(self.ranks):
                self.subspace.expand(answers.coordinates, out)
            return
        in_parts(
            lambda part: self.subspace.expand(answers.coordinates[part], out[part]),
            len(out),
            self.ranks,
        )

    def adjoint(self, answers: ReducedSolution, functional: np.ndarray) -> np.ndarray:
        """Solve the one system answered for another right-hand side."""
        factor = dense_cholesky.factorise(answers.systems, self.subspace.size)
        return np.asarray(dense_cholesky.substitute(factor, functional[:, None])[:, 0])

    def gradient(
        self, field: np.ndarray, answers: ReducedSolution, functional: np.ndarray
    ) -> np.ndarray:
        """Differentiate ``functional @ r`` in the owned values of the one field answered."""
        if isinstance(self.sketch, RowSampler):
            raise ValueError(
                "RowSampling draws new rows at each query, so its outputs have no derivative: "
                "pass rtol for the full model's gradient, or use RegionSketch or ExactProjection"
            )
        weights, state = self.admissible.weights, answers.coordinates[0]
        adjoint = self.adjoint(answers, functional)
        if isinstance(self.sketch, Projection):
            return weights.pull_back(field, self.sketch.sensitivity(adjoint, state))
        by_mean, by_weight = (
            self.sketch.sensitivity(answers.kinds[0], adjoint, state, self.ranks),
            [],
        )
        for term, block in enumerate(weights(field[None])):
            sums, means = answers.sums[term, 0], answers.means[0, term]
            by_sums = self.means.pull_back(term, sums, means, by_mean[term])
            by_weight.append(self.means.strata[term].spread(block[0], by_sums, weights.cells))
        return weights.pull_back(field, by_weight)

    def _checked_sums(self, fields: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and least ratios over all ranks, or raise for a bad field."""
        admissible, strata = self.admissible, self.means.strata
        weights, count = admissible.weights, len(fields)
        sums = np.empty((len(strata), count, 2, self.means.regions))
        least = np.empty((len(strata), count))
        # The sums show most faults at no cost. A field that they cannot clear is examined in full.
        doubtful = np.full(count, admissible.signed or bool(admissible.equal))
        all_read = weights.is_identity and any(each.cells is None for each in strata)

        def add_up(part: slice) -> None:
            step = count if weights.is_identity else 8
            for start in range(part.start, part.stop, step):
                rows = slice(start, min(start + step, part.stop))
                for term, block in enumerate(weights(fields[rows])):
                    strata[term].add_up(block, sums[term, rows], least[term, rows])
                if not all_read:
                    owned = fields[rows, : weights.cells * weights.components]
                    doubtful[rows] |= ~np.isfinite(owned).all(axis=1)
            _mark(sums, least, admissible.operator_terms, part.start, part.stop, doubtful)

        with self.ranks.together():
            in_parts(add_up, count, self.ranks)
            for row in doubtful.nonzero()[0]:
                admissible.require(fields[row], f"field {first + row}")
        self.ranks.sum_in_place(sums)
        return sums, self.ranks.min(least)

    def _solve(self, systems: np.ndarray, out: np.ndarray) -> None:
        """Solve into zeros. The ranks share out a block, eight systems at a time."""
        groups = -(-len(out) // 8)
        share = self.ranks.share(groups) if groups > 1 else slice(0, 1)
        mine, solutions = (each[8 * share.start : 8 * share.stop] for each in (systems, out))
        in_parts(
            lambda part: dense_cholesky.solve_systems(mine[part], solutions[part]),
            len(mine),
            self.ranks,
        )
        if groups > 1:
            self.ranks.sum_in_place(out)

    def _repair(self, answers: ReducedSolution, first: int) -> None:
        """Shift systems that rounding has made indefinite, and mark them for an audit."""
        size = self.subspace.size
        diagonal = dense_cholesky.diagonal_of(size)
        for row in np.flatnonzero(~np.isfinite(answers.coordinates).all(axis=1)):
            if isinstance(self.sketch, RowSampler):
                raise ValueError(
                    f"the sketch of field {first + row} is singular: {self.sketch.samples} samples "
                    f"are too few for a basis of {size}; "
                    + samples_advice(max(size, self.sketch.samples // 10))
                )
            system, solution = answers.systems[row : row + 1], answers.coordinates[row : row + 1]
            answers.traits[:, row] = np.inf
            if isinstance(self.sketch, RegionTables) and answers.kinds[row] != FLAT:
                answers.kinds[row], only = FLAT, slice(row, row + 1)
                self.sketch.fill(answers.means[only], answers.kinds[only], self.fixed, system)
                self.ranks.sum_in_place(system)
            for shift in np.abs(system[0, diagonal]).max() * np.append(0, np.logspace(-7, 2, 10)):
                system[0, diagonal] += shift
                dense_cholesky.solve_systems(system, solution)
                if np.isfinite(solution).all():
                    break
            else:
                raise ConvergenceError(
                    f"field {first + row} is too far from the reference field for floating point: "
                    "its reduced system overflows; pass a nearer reference"
                )


@kernel
def _mark(
    sums: np.ndarray, least: np.ndarray, positive: int, start: int, stop: int, doubtful: np.ndarray
) -> None:
    """Mark fields with a sum that is not finite, or a weight <= 0 in the first few terms."""
    for row in range(start, stop):
        for term in range(len(sums)):
            finite = np.isfinite(sums[term, row, 0].sum())
            doubtful[row] |= not (finite and (term >= positive or least[term, row] > 0))
