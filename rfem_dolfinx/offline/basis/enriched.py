"""The default basis: the reference solution, and the directions in which solutions leave it."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.offline.basis.eigenmodes import lowest_modes
from rfem_dolfinx.offline.basis.pod import cholesky_qr, pod, remove_span
from rfem_dolfinx.offline.basis.sensitivities import sensitivity_loads
from rfem_dolfinx.offline.defaults import Sizes
from rfem_dolfinx.offline.nominal_solution import NominalSolution
from rfem_dolfinx.offline.rough_solves import solve_roughly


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
    reference: NominalSolution,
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
    # The lowest eigenvectors answer loads of any shape, and speed up the refinement.
    count = (sizes.basis - sizes.adjoints) // 5
    lowest = lowest_modes(model, system.mass, count, 1e-1) if count else adjoints[:, :0]
    leading = np.column_stack([reference.response, adjoints, lowest])
    basis = cholesky_qr(leading, energy, ranks, sizes.basis)
    snapshots = _sensitivities(reference, basis, 3 * sizes.basis, generator)
    if trained is not None:
        # Training solutions come first. Sensitivities fill in where there are too few of them.
        size, own = (ranks.sum(system.mass @ (x * x)).sum() for x in (trained, snapshots))
        snapshots = np.hstack(
            [trained, snapshots * (0.1 * np.sqrt(size / own) if size * own else 1)]
        )
    remove_span(snapshots, basis, energy, ranks)
    modes = pod(snapshots, system.mass, ranks, sizes.basis - basis.shape[1])
    del snapshots
    basis = cholesky_qr(np.hstack([basis, modes]), energy, ranks, sizes.basis)
    if basis.shape[1] < sizes.basis:
        lowest = lowest_modes(model, system.mass, sizes.basis, 1e-2)
        basis = cholesky_qr(np.hstack([basis, lowest]), energy, ranks, sizes.basis)
    groups = [
        (0.1, (reference.lift + reference.response)[:, None]),
        (0.01, np.column_stack([reference.lift, reference.response])),
        (0.1, adjoints),
        (1.0, basis),
    ]
    return Enriched(basis, np.hstack([_with_energy(reference, *group) for group in groups]))


def _with_energy(reference: NominalSolution, total: float, columns: np.ndarray) -> np.ndarray:
    energy = reference.model.system.ranks.sum(np.vdot(columns, reference.apply(columns)))
    return columns * np.sqrt(total / energy) if energy > 0 else columns[:, :0]


def _sensitivities(
    reference: NominalSolution, basis: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Return the solution's first-order change under ``count`` smooth random fields."""
    system, states = reference.model.system, np.column_stack([reference.lift, reference.response])
    mix, sizes = np.ones((2, count)), np.array([system.norm(state) for state in states.T])
    if sizes.all():
        # Fields of another magnitude shift the balance between the boundary data and the load.
        mix[:, 0::8], mix[:, 1::8] = (0.3 * sizes.max() * np.diag(1 / sizes)).T[:, :, None]
    return solve_roughly(reference, sensitivity_loads(reference, states, mix, generator), basis)


def _adjoints(reference: NominalSolution, count: int, generator: np.random.Generator) -> np.ndarray:
    """Return ``count`` columns that span the outputs' adjoint solutions, as far as they can."""
    model, system = reference.model, reference.model.system
    if model.outputs is None or not count:
        return np.zeros((len(system.free), 0))
    matrix = model.outputs.matrix
    sizes = system.ranks.sum(abs(matrix) @ system.free.astype(float))
    mix = (
        np.diag(1 / np.where(sizes > 0, sizes, 1.0))
        if len(sizes) <= 4 * count
        else (
            generator.standard_normal((len(sizes), 4 * count))
            / np.where(sizes > 0, sizes, 1.0)[:, None]
        )
    )
    adjoints = reference.solve(np.ascontiguousarray(matrix.T @ mix), 1e-8)
    return pod(adjoints, system.mass, system.ranks, count)
