"""The default basis: the reference solution, and the directions in which solutions leave it."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expressions import UNIT, is_uniform
from rfem_dolfinx.offline.basis.eigenmodes import lowest_modes
from rfem_dolfinx.offline.basis.pod import cholesky_qr, pod, remove_span
from rfem_dolfinx.offline.basis.sensitivities import sensitivity_loads
from rfem_dolfinx.offline.defaults import Sizes
from rfem_dolfinx.offline.reference_solution import ReferenceSolution

# One vector in so many is an eigenvector. These answer loads of any shape, and speed up CG.
_PER_EIGENVECTOR = 5
# The sensitivities that are solved for each vector, of which POD keeps the best.
_OVERSAMPLING = 3
# The weight of the sensitivities beside training solutions: they only fill in where those are few.
_BESIDE_TRAINING = 0.1
# A POD mode below this share of the largest is the snapshots' own error.
_NOISE = 1e-7
# The most loads whose sensitivities are taken. Each costs a pass over the cells.
_MOST_STATES = 32
# Where a field is low, convection is stronger, and a solution changes its shape by more than first
# order. So the basis holds these multiples of the Péclet number too: none, and a factor each way
# that is about a lognormal field's deviation.
_PECLET_FACTORS = (0.0, 1 / 3, 3.0)

# Tighter solves of the sensitivities give no better basis. True errors are far below this bound.
_ROUGH = 0.1


@dataclass(frozen=True)
class Enriched:
    """A basis that is orthonormal in the reference energy.

    Attributes:
        basis: Shape ``(dofs, rho)``.
        usage: Shape ``(dofs, k)``: columns whose energy is where typical solutions have theirs.
    """

    basis: np.ndarray
    usage: np.ndarray


def enriched_basis(
    reference: ReferenceSolution,
    sizes: Sizes,
    trained: np.ndarray | None,
    generator: np.random.Generator,
) -> Enriched:
    """Build the basis.

    Args:
        reference: The problem at the reference field.
        sizes: The sizes.
        trained: POD modes of the training solutions less the lift, if there are any.
        generator: In the same state on every rank.
    """
    model, energy = reference.model, reference.apply
    system, ranks = model.system, model.system.ranks
    adjoints = _adjoints(reference, sizes.adjoints, generator)
    responses = _responses(reference, sizes.basis // 2)
    count = (sizes.basis - sizes.adjoints - responses.shape[1] + 1) // _PER_EIGENVECTOR
    symmetric, centres = reference.solver, [reference]
    if reference.transport is not None:
        still, *others = map(reference.skewed, _PECLET_FACTORS)
        symmetric, centres = still.solver, [reference, *others]
        changes = np.hstack([each.states - reference.states for each in (*others, still)])
        most = sizes.basis // _PER_EIGENVECTOR
        responses = np.hstack([responses, pod(changes, system.mass, ranks, most)])
    lowest = (
        lowest_modes(model, symmetric, system.mass, count, 1e-1) if count > 0 else adjoints[:, :0]
    )
    leading = np.column_stack([responses, adjoints, lowest])
    basis = cholesky_qr(leading, energy, ranks, sizes.basis)
    snapshots = _sensitivities_about(centres, _OVERSAMPLING * sizes.basis, generator)
    if trained is not None:
        size, own = (ranks.sum(system.mass @ (x * x)).sum() for x in (trained, snapshots))
        snapshots = np.hstack(
            [trained, snapshots * (_BESIDE_TRAINING * np.sqrt(size / own) if size * own else 1)]
        )
    remove_span(snapshots, basis, energy, ranks)
    modes = pod(snapshots, system.mass, ranks, sizes.basis - basis.shape[1])
    del snapshots
    basis = cholesky_qr(np.hstack([basis, modes]), energy, ranks, sizes.basis)
    if basis.shape[1] < sizes.basis:
        lowest = lowest_modes(model, symmetric, system.mass, sizes.basis, 1e-2)
        basis = cholesky_qr(np.hstack([basis, lowest]), energy, ranks, sizes.basis)
    groups = [  # Each with its share of the energy.
        (0.1, reference.lift[:, None] + responses),
        (0.01, np.column_stack([reference.lift, reference.prescribed, responses])),
        (0.1, adjoints),
        (1.0, basis),
    ]
    return Enriched(basis, np.hstack([_with_energy(reference, *group) for group in groups]))


def snapshot_basis(reference: ReferenceSolution, modes: np.ndarray, size: int) -> np.ndarray:
    """Return a basis of the reference solution and of POD modes alone, ``size`` at most."""
    system = reference.model.system
    basis = cholesky_qr(_responses(reference, size // 2), reference.apply, system.ranks, size)
    whole = system.ranks.sum(system.mass @ np.square(modes)).max(initial=0.0)
    remove_span(modes, basis, reference.apply, system.ranks)
    modes = pod(modes, system.mass, system.ranks, size - basis.shape[1])
    modes = modes[:, system.ranks.sum(system.mass @ np.square(modes)) > _NOISE**2 * whole]
    return cholesky_qr(np.hstack([basis, modes]), reference.apply, system.ranks, size)


def _responses(reference: ReferenceSolution, most: int) -> np.ndarray:
    """Return the response to each load, and to a change in each Constant of L or of transport."""
    system = reference.model.system
    terms, formulas = system.terms, system.admissible.weights.formulas
    parts = [
        np.bincount(terms.dofs.ravel(), vectors.ravel(), len(system.free)).astype(float)
        for vectors, formula in zip(terms.loads, formulas[len(terms.matrices) :])
        if is_uniform(formula)
    ]
    columns, transport = reference.responses, reference.model.operator.transport
    for formula, matrix in zip(transport.formulas, transport.matrices) if transport else ():
        if formula != UNIT:
            parts += list((matrix @ (reference.whole_lift[:, None] + columns)).T)
    if parts:
        columns = np.hstack([columns, reference.solve(np.column_stack(parts), 1e-8)])
    if columns.shape[1] <= max(1, most):
        return columns
    norms = np.sqrt(system.ranks.sum(system.mass @ np.square(columns)))
    return pod(columns / np.where(norms > 0, norms, 1.0), system.mass, system.ranks, max(1, most))


def _with_energy(reference: ReferenceSolution, total: float, columns: np.ndarray) -> np.ndarray:
    energy = reference.model.system.ranks.sum(np.vdot(columns, reference.apply(columns)))
    return columns * np.sqrt(total / energy) if energy > 0 else columns[:, :0]


def _sensitivities_about(
    centres: list[ReferenceSolution], count: int, generator: np.random.Generator
) -> np.ndarray:
    """Return ``count`` of them, shared among some solutions, and scaled as if those were alike."""
    parts = [_sensitivities(each, count // len(centres), generator) for each in centres]
    if len(parts) == 1:
        return parts[0]
    system = centres[0].model.system
    sizes = (np.sqrt(system.ranks.sum(system.mass @ np.square(x.states)).sum()) for x in centres)
    return np.hstack([part / (size or 1.0) for part, size in zip(parts, sizes)])


def _sensitivities(
    reference: ReferenceSolution, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Return the solution's first-order change under ``count`` smooth random fields."""
    system, responses = reference.model.system, reference.responses
    if responses.shape[1] > _MOST_STATES:
        responses = responses[:, generator.permutation(responses.shape[1])[:_MOST_STATES]]
    states = np.column_stack([reference.lift, responses, reference.prescribed])
    norms = np.array([system.norm(state) for state in states.T])
    others = np.ones(count, dtype=np.intp)
    if len(norms) > 2:
        others += generator.permutation(count) % (len(norms) - 1)
    mix = np.ones((2, count))
    if norms[0] and norms[1:].any():
        # Fields of another magnitude shift the balance between the boundary data and the load.
        mix[0, 0::8], mix[1, 0::8] = 0.3 * norms.max() / norms[0], 0.0
        mix[0, 1::8] = 0.0
        mix[1, 1::8] = 0.3 * norms.max() / np.where(norms > 0, norms, 1.0)[others[1::8]]
    elif len(norms) > 2:
        mix[1] = norms.max() / np.where(norms > 0, norms, 1.0)[others]
    loads = sensitivity_loads(reference, states, responses.shape[1], others, mix, generator)
    return reference.solve(loads, _ROUGH)


def _adjoints(
    reference: ReferenceSolution, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Return ``count`` columns that span the outputs' adjoint solutions, as far as they can."""
    model, system = reference.model, reference.model.system
    if model.outputs is None or not count:
        return np.zeros((len(system.free), 0))
    outputs = model.outputs
    sizes = abs(outputs.matrix) @ system.free.astype(float)
    with system.ranks.together():
        for form in outputs.weighted:
            vector = form.vectors(reference.row[None], np.zeros(1, dtype=int), len(system.free))
            sizes[form.index] += np.abs(vector[0]) @ system.free
    sizes = system.ranks.sum(sizes)
    most = 4 * count  # Beyond this, random mixtures stand for the outputs.
    mix = (
        np.eye(len(sizes)) if len(sizes) <= most else generator.standard_normal((most, len(sizes)))
    )
    systems = model.assembler.at(Block.of(reference.row[None]))
    loads = systems.output_vectors((mix / np.where(sizes > 0, sizes, 1.0))[None])[0]
    adjoints = reference.solve(np.ascontiguousarray(loads.T), 1e-8, transpose=True)
    return pod(adjoints, system.mass, system.ranks, count)
