"""The offline stage, step by step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.full_order.model import FullModel
from rfem_dolfinx.offline import regions, rows, tables
from rfem_dolfinx.offline.eigenbasis import laplacian_basis
from rfem_dolfinx.offline.enrichment import enriched_basis
from rfem_dolfinx.offline.orthogonal import orthonormalise
from rfem_dolfinx.offline.reference import Reference, solve_reference
from rfem_dolfinx.offline.sizes import Sizes, choose_sizes
from rfem_dolfinx.offline.training import Lessons, fit_softening, solve_training
from rfem_dolfinx.online.reduced import ReducedSolver
from rfem_dolfinx.online.region_tables import RegionTables
from rfem_dolfinx.online.sketches import Projection, RowSampler
from rfem_dolfinx.online.subspace import Subspace
from rfem_dolfinx.options import Basis, LaplacianBasis, RegionSketch, RowSampling, Sketch
from rfem_dolfinx.progress import progress_bar


@dataclass(frozen=True)
class Plan:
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


def build(model: FullModel, plan: Plan) -> ReducedSolver:
    """Run the offline stage. Collective."""
    system, sketch = model.system, plan.sketch
    region, count = None, None
    if isinstance(sketch, RegionSketch) and hasattr(sketch.regions, "indices"):
        region, count = regions.tagged_regions(model, sketch.regions)
    if isinstance(sketch, RowSampling):
        rows.require_plain_diffusion(model)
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
            region = regions.split_regions(reference, shares, sizes.regions)
        means = regions.region_means(reference, region, sizes.regions, shares)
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
    reference: Reference, plan: Plan, sizes: Sizes, bar: Any
) -> tuple[np.ndarray, np.ndarray, Lessons | None]:
    """Return the basis, each cell's leverage, and what the training fields have taught."""
    model, system, lessons = reference.model, reference.model.system, None
    if not isinstance(plan.basis, LaplacianBasis):
        if plan.training is not None:
            lessons = solve_training(reference, plan.training, sizes.basis, bar)
            model.solver.set(reference.values, reference.direct)
        generator = np.random.default_rng([plan.seed or 0, 0])
        found = enriched_basis(reference, sizes, lessons.modes if lessons else None, generator)
        return found.basis, regions.leverage(reference, found.usage), lessons
    basis = laplacian_basis(model, sizes.basis)
    in_energy = orthonormalise(basis, reference.apply, system.ranks, sizes.basis)
    shares = regions.leverage(reference, in_energy) + regions.leverage(
        reference, reference.lift[:, None]
    ) * system.ranks.any(reference.lift.any())
    if isinstance(plan.sketch, RegionSketch):
        return in_energy, shares, None
    # The paper's row norms are those of a basis that is orthonormal as plain vectors.
    plain = orthonormalise(basis, lambda x: x * system.active[:, None], system.ranks, sizes.basis)
    return plain, shares, None


def _row_sampler(
    reference: Reference, columns: np.ndarray, sketch: RowSampling, sizes: Sizes, seed: int | None
) -> RowSampler:
    system, gradient = reference.model.system, rows.gradient_rows(reference.model)
    scores = rows.row_scores(reference, gradient, columns, sketch.scores)
    entropy = system.ranks.gather(np.random.SeedSequence(seed).entropy)[0]
    generator = np.random.default_rng([entropy, 1])
    return RowSampler(system.terms, columns, gradient, scores, sizes.samples, generator, [])
