"""The offline stage, step by step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.kernels.dense_cholesky import pack
from rfem_dolfinx.offline import row_sampling, training
from rfem_dolfinx.offline.affine_terms import AffineTerms, affine_terms
from rfem_dolfinx.offline.basis.eigenmodes import laplacian_basis
from rfem_dolfinx.offline.basis.enriched import enriched_basis, snapshot_basis
from rfem_dolfinx.offline.basis.pod import cholesky_qr
from rfem_dolfinx.offline.basis.snapshots import Examples, snapshot_modes, solve_examples
from rfem_dolfinx.offline.defaults import Sizes, choose_sizes, larger_sizes
from rfem_dolfinx.offline.reference_solution import ReferenceSolution, solve_reference
from rfem_dolfinx.offline.regions import partition, tables
from rfem_dolfinx.offline.regions.sample_cells import sample_shares
from rfem_dolfinx.offline.regions.softening import fit_softening, mean_error
from rfem_dolfinx.options import Basis, LaplacianBasis, RegionSketch, RowSampling, Sketch
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.reduced.linear_forms import ProjectedForms
from rfem_dolfinx.reduced.sketches.affine import AffineSum
from rfem_dolfinx.reduced.sketches.galerkin import Projection
from rfem_dolfinx.reduced.sketches.protocol import Sketcher
from rfem_dolfinx.reduced.sketches.regions import RegionAverages
from rfem_dolfinx.reduced.sketches.survey import Sample, Survey
from rfem_dolfinx.reduced.solver import ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace
from rfem_dolfinx.reduced.transport import ProjectedTransport

# The solved examples to which the region means are fitted.
_EXAMPLES = 32
# The tolerance of a snapshot, well below the error of what it trains: a sketch, or an exact sum.
_SKETCH_RTOL, _AFFINE_RTOL = 1e-3, 1e-8
# Draws from a prior for each basis vector. Beyond three, more hardly lower the error.
_DRAWS_PER_VECTOR = 3
# The sizes grow until the mean error on fresh draws is below this, so that few need a repair.
_PRIOR_ERROR = 0.025


@dataclass(frozen=True)
class OfflineOptions:
    """What the user has asked of the offline stage.

    Attributes:
        basis: The kind of basis.
        sketch: The kind of sketch.
        reference: The data of the reference: its field, then the parameters' values.
        training: The training fields, which can be read more than once, or None.
        seed: The seed, the same on every rank, or None.
        trained: Whether there are training fields, or were when the problem was saved.
        named: Whether the user has named a basis or a sketch, and so asked for one.
    """

    basis: Basis
    sketch: Sketch
    reference: np.ndarray
    training: Any
    seed: int | None
    trained: bool
    named: bool

    @property
    def is_papers(self) -> bool:
        """Whether a part of it is the paper's own, whose answers are not repaired."""
        return isinstance(self.basis, LaplacianBasis) or isinstance(self.sketch, RowSampling)


def build(model: Discretisation, full: FullModel, plan: OfflineOptions) -> ReducedSolver:
    """Run the offline stage. Collective."""
    sketch, tagged = plan.sketch, None
    if isinstance(sketch, RegionSketch) and hasattr(sketch.regions, "indices"):
        tagged = partition.tagged_regions(model, sketch.regions)
    if isinstance(sketch, RowSampling):
        row_sampling.require_plain_diffusion(model)
    sizes = choose_sizes(model, plan.basis, sketch, tagged and tagged[1])
    affine = affine_terms(model) if sketch == RegionSketch() and not plan.is_papers else None
    with progress_bar(model.system.ranks.rank, "offline stage", None, "step") as bar:
        try:
            reference = solve_reference(model, full, plan.reference)
            generator = np.random.default_rng([plan.seed or 0, 0])
            builder = _Builder(reference, full, plan, tagged and tagged[0], generator, bar)
            if affine is not None:
                return builder.exact_sum(affine, sizes)
            if isinstance(plan.basis, LaplacianBasis):
                return builder.on_eigenvectors(sizes)
            if model.variables.expansion is not None:
                return builder.fitted_to_prior(sizes)
            return builder.enriched(sizes)
        finally:
            full.factors.release()


def obstacle(model: Discretisation) -> str:
    """Say why a problem can have no sketch, or return an empty string. Collective."""
    system, variables = model.system, model.variables
    if model.lagrangian.functionals:
        return (
            f"{model.lagrangian.functionals[0].name} is a functional, which needs the whole "
            "solution: this problem has full solves only, and no sketch to name, estimate, save "
            "or export. Give the functionals a problem of their own"
        )
    if system.lifted is None:
        return ""
    owners = np.unique(np.searchsorted(variables.starts, system.lifted[1], side="right") - 1)
    if not system.ranks.any(any(variables.parameters[at].reader.shape is None for at in owners)):
        return ""
    return (
        "a Function in bcs is a parameter, and no small basis holds all its values: this "
        "problem has full solves only, and no sketch to name, estimate, save or export. "
        "Make the boundary value a Constant, or leave it out of parameters"
    )


def with_forms(model: Discretisation, sketch: Sketcher, subspace: Subspace) -> ReducedSolver:
    """Return the solver, with the problem's loads and outputs projected on its subspace."""
    ranks, forms = model.system.ranks, (model.loads, model.outputs)
    transport = model.operator.transport
    columns = subspace.columns() if any(forms) or transport else np.zeros((0, 0))
    loads, outputs = (ProjectedForms.of(each, columns, ranks) if each else None for each in forms)
    skewed = ProjectedTransport.of(transport, columns, subspace.size, ranks) if transport else None
    return ReducedSolver(sketch, subspace, ranks, loads, outputs, skewed)


@dataclass(frozen=True)
class _Builder:
    """The ways to a reduced solver, from one solved reference problem."""

    reference: ReferenceSolution
    full: FullModel
    plan: OfflineOptions
    region: np.ndarray | None
    generator: np.random.Generator
    bar: Any

    def exact_sum(self, affine: AffineTerms, sizes: Sizes) -> ReducedSolver:
        """Return the classical reduced basis method, for Constants."""
        reference, system, plan = self.reference, self.reference.model.system, self.plan
        blocks = training.constant_blocks(
            reference.model, affine.witnesses, plan.training, reference.row, self.generator
        )
        modes = self._modes(blocks, None, 2 * sizes.basis, _AFFINE_RTOL, adjoints=True)
        basis = snapshot_basis(reference, modes, sizes.basis)
        columns = np.column_stack([basis, reference.prescribed, reference.lift])
        parts = affine.residuals(system, columns[:, :-1], columns)
        sketch = AffineSum(
            affine.witnesses,
            affine.picks,
            np.array([pack(-part[:, :-1], part[:, -1]) for part in parts]),
            tables.fixed_system(reference, columns),
            affine.witnesses.weights.of(reference.row),
            system.ranks.rank == 0,
        )
        return self._solver(sketch, columns[:, :-1])

    def on_eigenvectors(self, sizes: Sizes) -> ReducedSolver:
        """Return a sketch on the paper's basis."""
        reference, system = self.reference, self.reference.model.system
        eigenvectors = laplacian_basis(reference.model, self.full, sizes.basis)
        basis = cholesky_qr(eigenvectors, reference.apply, system.ranks, sizes.basis)
        shares = partition.leverage(reference, basis)
        if system.ranks.any(reference.lift.any()):
            shares += partition.leverage(reference, reference.lift[:, None])
        if not isinstance(self.plan.sketch, RegionSketch):
            # The paper's row norms are those of a basis that is orthonormal as plain vectors.
            active = system.active[:, None]
            basis = cholesky_qr(eigenvectors, lambda x: x * active, system.ranks, sizes.basis)
        return self._sketched(basis, shares, sizes)

    def enriched(self, sizes: Sizes) -> ReducedSolver:
        """Return a sketch on the default basis, trained on the user's fields if there are any."""
        if self.plan.training is None:
            return self._trained(sizes, None, None)
        modes = self._modes(self._given(), None, 2 * sizes.basis, _SKETCH_RTOL)
        return self._trained(sizes, modes, self._examples(self._given()))

    def fitted_to_prior(self, sizes: Sizes) -> ReducedSolver:
        """Return a sketch that is trained on draws, and as large as fresh draws show it must be."""
        model, row, plan = self.reference.model, self.reference.row, self.plan
        examples = self._examples(training.prior_blocks(model, row, _EXAMPLES, self.generator))
        ladder = [sizes, *larger_sizes(model, plan.basis, plan.sketch, sizes)]
        modes, drawn, blocks = None, 0, self._given()
        while True:
            sizes = ladder.pop(0)
            count = max(0, _DRAWS_PER_VECTOR * sizes.basis - drawn)
            blocks = chain(blocks, training.prior_blocks(model, row, count, self.generator))
            drawn += count
            modes = self._modes(blocks, modes, 2 * sizes.basis, _SKETCH_RTOL)
            solver = self._trained(sizes, modes, examples)
            if not ladder or mean_error(model.system, solver, examples) <= _PRIOR_ERROR:
                return solver

    def _given(self) -> Iterator[Block]:
        fields = () if self.plan.training is None else self.plan.training
        return training.given_blocks(self.reference.model, fields, self.reference.row)

    def _examples(self, blocks: Iterator[Block]) -> Examples:
        block = next(blocks).take(slice(max(1, _EXAMPLES // self.full.assembler.load_count)))
        return solve_examples(self.reference, self.full, block, _SKETCH_RTOL)

    def _modes(
        self,
        blocks: Iterator[Block],
        modes: np.ndarray | None,
        count: int,
        rtol: float,
        adjoints: bool = False,
    ) -> np.ndarray:
        self.bar.set_postfix_str("training")
        modes = np.zeros((len(self.reference.lift), 0)) if modes is None else modes
        return snapshot_modes(self.reference, self.full, blocks, modes, count, rtol, adjoints)

    def _trained(
        self, sizes: Sizes, modes: np.ndarray | None, examples: Examples | None
    ) -> ReducedSolver:
        reference = self.reference
        self.bar.set_postfix_str("basis")
        self.bar.update()
        found = enriched_basis(reference, sizes, modes, self.generator)
        solver = self._sketched(found.basis, partition.leverage(reference, found.usage), sizes)
        return (
            solver
            if examples is None
            else fit_softening(self.reference.model.system, solver, examples)
        )

    def _sketched(self, basis: np.ndarray, shares: np.ndarray, sizes: Sizes) -> ReducedSolver:
        """Return the solver on a basis, given each cell's leverage."""
        reference, system, choice = self.reference, self.reference.model.system, self.plan.sketch
        self.bar.set_postfix_str("regions")
        self.bar.update()
        region = self.region
        if region is None:
            region = partition.split_regions(reference, shares, sizes.regions)
        means = partition.region_means(reference, region, sizes.regions, shares)
        survey = Survey(system.admissible, means, system.ranks)
        columns = np.column_stack([basis, reference.prescribed, reference.lift])
        fixed = tables.fixed_system(reference, columns)
        leads = system.ranks.rank == 0
        if isinstance(choice, RowSampling):
            projection = Projection(survey, system.terms, columns, fixed * leads)
            sampler = row_sampling.sampler(reference, projection, choice, sizes, self.plan.seed)
            return self._solver(sampler, columns[:, :-1])
        if not isinstance(choice, RegionSketch):
            projection = Projection(survey, system.terms, columns, fixed * leads)
            return self._solver(projection, columns[:, :-1])
        if (expansion := reference.model.variables.expansion) is not None:
            chosen = sample_shares(means, reference.model.cells.midpoints)
            survey = replace(survey, sample=Sample.of(survey, chosen, expansion))
        found = tables.region_tables(reference, means, columns, fixed, self.region is None)
        # Prescribed columns carry boundary values, which must keep all their digits.
        stored = columns[:, :-1] if reference.places else basis.astype(np.float32)
        return self._solver(RegionAverages(survey, found, fixed * leads), stored)

    def _solver(self, sketch: Sketcher, basis: np.ndarray) -> ReducedSolver:
        reference, system = self.reference, self.reference.model.system
        subspace = Subspace(
            reference.whole_lift,
            basis,
            system.ranks.sum(system.owned),
            reference.places,
            reference.row[list(reference.places)].tolist(),
        )
        return with_forms(reference.model, sketch, subspace)
