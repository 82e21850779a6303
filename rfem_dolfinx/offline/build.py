"""The offline stage, step by step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.offline import row_sampling
from rfem_dolfinx.offline.basis.eigenmodes import laplacian_basis
from rfem_dolfinx.offline.basis.enriched import enriched_basis
from rfem_dolfinx.offline.basis.pod import cholesky_qr
from rfem_dolfinx.offline.basis.snapshots import Snapshots, fit_softening, solve_training
from rfem_dolfinx.offline.defaults import Sizes, choose_sizes
from rfem_dolfinx.offline.nominal_solution import NominalSolution, solve_reference
from rfem_dolfinx.offline.regions import partition, tables
from rfem_dolfinx.options import Basis, LaplacianBasis, RegionSketch, RowSampling, Sketch
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.reduced.sketches.galerkin import Projection, RowSampler
from rfem_dolfinx.reduced.sketches.regions import RegionTables
from rfem_dolfinx.reduced.solver import ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace


@dataclass(frozen=True)
class OfflineOptions:
    """What the user has asked of the offline stage.

    Attributes:
        basis: The kind of basis.
        sketch: The kind of sketch.
        reference: The owned values of the reference field.
        training: The training fields, which can be read more than once, or None.
        seed: The seed, the same on every rank, or None.
    """

    basis: Basis
    sketch: Sketch
    reference: np.ndarray
    training: Any
    seed: int | None


def build(model: Discretisation, plan: OfflineOptions) -> ReducedSolver:
    """Run the offline stage. Collective."""
    system, sketch = model.system, plan.sketch
    region, count = None, None
    if isinstance(sketch, RegionSketch) and hasattr(sketch.regions, "indices"):
        region, count = partition.tagged_regions(model, sketch.regions)
    if isinstance(sketch, RowSampling):
        row_sampling.require_plain_diffusion(model)
    sizes = choose_sizes(model, plan.basis, sketch, count)
    with progress_bar(system.ranks.rank, "offline stage", 4, "step") as bar:
        try:
            reference = solve_reference(model, plan.reference)
            bar.update()
            basis, shares, lessons = _basis(reference, plan, sizes, bar)
        finally:
            model.solver.release()
        bar.update()
        if region is None:
            region = partition.split_regions(reference, shares, sizes.regions)
        means = partition.region_means(reference, region, sizes.regions, shares)
        bar.update()
        columns = np.column_stack([basis, reference.lift])
        fixed = tables.fixed_system(reference, columns)
        online: RegionTables | Projection
        if isinstance(sketch, RegionSketch):
            online = tables.region_tables(reference, means, columns, fixed, count is None)
            basis = basis.astype(np.float32)
        elif isinstance(sketch, RowSampling):
            online = _row_sampler(reference, columns, sketch, sizes, plan.seed)
        else:
            online = Projection(system.terms, columns)
        fixed *= system.ranks.rank == 0
        subspace = Subspace(reference.whole_lift, basis, system.ranks.sum(system.owned))
        solver = ReducedSolver(system.admissible, means, online, fixed, subspace, system.ranks)
        if lessons is not None and isinstance(sketch, RegionSketch):
            solver = fit_softening(reference, solver, lessons)
        return solver


def _basis(
    reference: NominalSolution, plan: OfflineOptions, sizes: Sizes, bar: Any
) -> tuple[np.ndarray, np.ndarray, Snapshots | None]:
    """Return the basis, each cell's leverage, and what the training fields have taught."""
    model, system, lessons = reference.model, reference.model.system, None
    if not isinstance(plan.basis, LaplacianBasis):
        if plan.training is not None:
            lessons = solve_training(reference, plan.training, sizes.basis, bar)
            model.solver.set(reference.values, reference.direct)
        generator = np.random.default_rng([plan.seed or 0, 0])
        found = enriched_basis(reference, sizes, lessons.modes if lessons else None, generator)
        return found.basis, partition.leverage(reference, found.usage), lessons
    basis = laplacian_basis(model, sizes.basis)
    in_energy = cholesky_qr(basis, reference.apply, system.ranks, sizes.basis)
    shares = partition.leverage(reference, in_energy) + partition.leverage(
        reference, reference.lift[:, None]
    ) * system.ranks.any(reference.lift.any())
    if isinstance(plan.sketch, RegionSketch):
        return in_energy, shares, None
    # The paper's row norms are those of a basis that is orthonormal as plain vectors.
    plain = cholesky_qr(basis, lambda x: x * system.active[:, None], system.ranks, sizes.basis)
    return plain, shares, None


def _row_sampler(
    reference: NominalSolution,
    columns: np.ndarray,
    sketch: RowSampling,
    sizes: Sizes,
    seed: int | None,
) -> RowSampler:
    system, gradient = reference.model.system, row_sampling.gradient_rows(reference.model)
    scores = row_sampling.row_scores(reference, gradient, columns, sketch.scores)
    entropy = system.ranks.gather(np.random.SeedSequence(seed).entropy)[0]
    generator = np.random.default_rng([entropy, 1])
    return RowSampler(system.terms, columns, gradient, scores, sizes.samples, generator, [])
