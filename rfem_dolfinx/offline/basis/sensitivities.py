"""Smooth random changes to the reference field, and the loads that they put on its solution."""

import numpy as np

from rfem_dolfinx.discrete.expressions import QUADRATURES, is_uniform
from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.offline.reference_solution import ReferenceSolution

# Two families of changes: the correlation length as a share of the mesh's extent, the number of
# waves and the amplitude. No change mixes them: a rough part would spoil a smooth mode's energy.
_SMOOTH, _ROUGH = (0.25, 224, 1.0), (0.1, 96, 0.25)
# Nodes within half the shorter correlation length of their cell's midpoint resolve the waves.
_RESOLVED = _ROUGH[0] / 2
# Cells at a time, if the waves are taken at their midpoints, or at their nodes. Those are fewer,
# and neighbouring chunks share some.
_BY_MIDPOINT, _BY_NODE = 2048, 32768


def sensitivity_loads(
    reference: ReferenceSolution,
    states: np.ndarray,
    loaded: int,
    others: np.ndarray,
    mix: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return the change in the residual under random changes of the weights, one to a column.

    Args:
        reference: The problem at the reference field.
        states: Columns: the lift, the responses to the loads, and the prescribed columns.
        loaded: How many responses there are.
        others: The state that each column perturbs, beside the lift.
        mix: Shape ``(2, count)``: how much it has of the lift, and of that state.
        generator: In the same state on every rank.
    """
    system, count = reference.model.system, mix.shape[1]
    terms, material = system.terms, reference.materials
    points, sites = _sites(reference)
    waves, phases, amplitudes = _waves(reference, generator)
    kinds = int(system.ranks.max(material.max(initial=0))) + 1
    amplitudes = np.concatenate([amplitudes, np.full(kinds, 0.7 if kinds > 1 else 0.3)])

    is_rough = (np.arange(len(amplitudes)) >= _SMOOTH[1]) & (
        np.arange(len(amplitudes)) < len(phases)
    )
    spread = amplitudes[:, None] * (is_rough[:, None] == (np.arange(count) % 6 == 5))

    def draw() -> np.ndarray:
        return (generator.standard_normal(spread.shape) * spread).astype(np.float32)

    # Terms with one formula change together. Others have a part in common, and one of their own.
    common = draw()
    formulas = [f[1] if f[0] in QUADRATURES else f for f in system.admissible.weights.formulas]
    own = {
        f: common + 0.7 * draw() if len(set(formulas)) > 1 else common
        for f in dict.fromkeys(formulas)
    }
    loads, nd = np.zeros((len(system.free), count)), terms.dofs.shape[1]
    step = _BY_MIDPOINT if sites.shape[1] == 1 else _BY_NODE
    for first in range(0, len(sites), step):
        part = slice(first, first + step)
        used, local = np.unique(sites[part], return_inverse=True)
        dofs, features = terms.dofs[part], points[used] @ waves
        features += phases
        np.cos(features, out=features)
        apart = np.arange(dofs.size, dtype=dofs.dtype).reshape(dofs.shape)
        for term, formula in enumerate(formulas):
            shifts, kind = own[formula][-kinds:], material[part]
            if is_uniform(formula):
                changes = np.zeros((len(used), count), np.float32)
                kind = np.full_like(kind, kinds - 1)
            else:
                changes = features @ (own[formula][:-kinds] / sites.shape[1])
            by_cell = changes, local.reshape(len(dofs), -1), shifts, kind
            scales, forces = reference.scales[term, part], np.zeros((dofs.size, states.shape[1]))
            if term < len(terms.matrices):
                add_product(
                    apart, terms.matrices[term][part], -scales, states[dofs.ravel()], forces
                )
            else:
                forces[:, 1 : 1 + loaded] = (
                    terms.loads[term - len(terms.matrices)][part] * scales[:, None]
                ).reshape(-1, 1)
            _scatter(dofs, forces.reshape(len(dofs), nd, -1), others, mix, *by_cell, loads)
    return loads


def _box(reference: ReferenceSolution) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest corner of the cells' midpoints, and the sides of their box. Collective."""
    ranks, points = reference.model.system.ranks, reference.model.cells.midpoints
    low = ranks.min(points.min(axis=0, initial=np.inf))
    return low, ranks.max(points.max(axis=0, initial=-np.inf)) - low


def _sites(reference: ReferenceSolution) -> tuple[np.ndarray, np.ndarray]:
    """Return the points at which the waves are taken, and those whose mean each cell has.

    They are the midpoints, unless the nodes are far fewer and resolve the waves, as on a fine mesh
    of tetrahedra. They are in float32, and in units of the box's longest side.
    """
    model, (low, sides) = reference.model, _box(reference)
    mesh, points = model.forms.space.mesh, model.cells.midpoints
    nodes, sites = mesh.geometry.x[:, : len(low)], np.arange(len(points))[:, None]
    if 3 * len(nodes) < len(points):
        corners = geometry_of(mesh)[0][model.cells.index]
        if all((np.abs(nodes[c] - points) <= _RESOLVED * sides).all() for c in corners.T):
            points, sites = nodes, corners
    return ((points - low) / (sides.max() or 1.0)).astype(np.float32), sites


def _waves(reference: ReferenceSolution, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return the wave vectors, the phases and the amplitudes, in float32."""
    sides = _box(reference)[1]
    longest = sides.max() or 1.0
    waves, amplitudes = [], []
    for length, count, amplitude in (_SMOOTH, _ROUGH):
        band = generator.standard_normal((len(sides), count)) / length
        # In a slender domain, half of the waves vary across it as much as along it.
        band[:, ::2] *= np.where(sides > 1e-6 * longest, longest / np.maximum(sides, 1e-300), 1.0)[
            :, None
        ]
        waves.append(band)
        amplitudes.append(np.full(count, amplitude * np.sqrt(2 / count)))
    vectors = np.hstack(waves)
    phases = generator.uniform(0, 2 * np.pi, vectors.shape[1])
    arrays = vectors, phases, np.concatenate(amplitudes)
    return tuple(np.asarray(array, dtype=np.float32) for array in arrays)


@kernel
def _scatter(
    dofs: np.ndarray,
    forces: np.ndarray,
    others: np.ndarray,
    mix: np.ndarray,
    changes: np.ndarray,
    sites: np.ndarray,
    shifts: np.ndarray,
    kind: np.ndarray,
    loads: np.ndarray,
) -> None:
    """Add each cell's forces, times its material's shift plus the changes at its sites."""
    change = np.empty(loads.shape[1], np.float32)
    for cell in range(len(dofs)):
        shift = shifts[kind[cell]]
        for k in range(len(change)):
            change[k] = shift[k]
        for site in sites[cell]:
            row = changes[site]
            for k in range(len(change)):
                change[k] += row[k]
        for i in range(dofs.shape[1]):
            target, force = loads[dofs[cell, i]], forces[cell, i]
            first, second = force[0], force[1]
            if len(force) == 2:  # Without the gather, this loop is vectorised.
                for k in range(len(target)):
                    target[k] += (first * mix[0, k] + second * mix[1, k]) * change[k]
                continue
            for k in range(len(target)):
                target[k] += (first * mix[0, k] + force[others[k]] * mix[1, k]) * change[k]
