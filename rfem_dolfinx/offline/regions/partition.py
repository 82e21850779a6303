"""Splits the cells into regions, and weighs each cell within its region."""

from typing import Any

import numpy as np

from rfem_dolfinx.discrete.operator import energies
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.offline.reference_solution import ReferenceSolution
from rfem_dolfinx.reduced.sketches.region_means import RegionMeans
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature


def tagged_regions(model: Discretisation, tags: Any) -> tuple[np.ndarray, int]:
    """Return each cell's region under the user's cell tags, and the number of regions."""
    mesh, ranks, cells = model.forms.space.mesh, model.system.ranks, model.cells.index
    dimension = mesh.topology.dim
    with ranks.together():
        if tags.dim != dimension:
            raise ValueError(f"regions must tag cells, of dimension {dimension}, not {tags.dim}")
        if tags.topology.index_map(dimension) is not mesh.topology.index_map(dimension):
            raise ValueError("regions must tag the cells of the solution's own mesh")
    owned = tags.indices < len(cells)
    labels = np.full(len(cells), np.inf)
    labels[tags.indices[owned]] = tags.values[owned]
    names = np.unique(np.concatenate(ranks.gather(np.unique(labels))))
    return np.searchsorted(names, labels[cells]).astype(np.int32), len(names)


def leverage(reference: ReferenceSolution, columns: np.ndarray) -> np.ndarray:
    """Return each cell's share of the energy of some columns, at the reference field."""
    system, columns = reference.model.system, np.ascontiguousarray(columns)
    energy = np.zeros(len(system.volumes))
    for matrices, weights in zip(system.terms.matrices, reference.weights):
        energy += weights * energies(system.terms.dofs, matrices, columns, columns)
    energy = np.abs(energy)
    total, count = system.ranks.sum(np.array([energy.sum(), len(energy)]))
    return np.asarray(energy / (total or 1.0) + 1e-4 / count)


def split_regions(reference: ReferenceSolution, shares: np.ndarray, count: int) -> np.ndarray:
    """Return each cell's region, out of ``count`` compact ones of about equal leverage.

    Each rank splits its own cells, and keeps different materials apart.
    """
    ranks, points = reference.model.system.ranks, reference.model.cells.midpoints
    material = reference.materials
    groups = [np.flatnonzero(material == each) for each in np.unique(material)]
    sizes = ranks.gather([(shares[group].sum(), len(group)) for group in groups])
    quotas = _apportion(np.array([pair for rank in sizes for pair in rank]), count)
    first = sum(map(len, sizes[: ranks.rank]))
    region = np.empty(len(points), dtype=np.int32)
    for place, cells in enumerate(groups, start=first):
        pending = [
            (cells, points[cells].T.copy(), shares[cells], quotas[:place].sum(), quotas[place])
        ]
        while pending:
            cells, where, share, label, quota = pending.pop()
            if quota == 1:
                region[cells] = label % count
                continue
            half = quota // 2
            for side, start, number in zip(
                _halves(where, share, quota), (0, half), (half, quota - half)
            ):
                pending.append(
                    (cells[side], where.take(side, axis=1), share[side], label + start, number)
                )
    return region


def _halves(where: np.ndarray, share: np.ndarray, quota: int) -> list[np.ndarray]:
    """Cut cells across their widest axis, leaving each side a cell for each of its regions."""
    centred = where - (where @ share)[:, None] / share.sum()
    order = np.argsort(where[(centred**2 @ share).argmax()])
    running, half = np.cumsum(share[order]), quota // 2
    cut = int(np.searchsorted(running, running[-1] * half / quota))
    cut = min(max(cut, half), len(order) - quota + half)
    return [order[:cut], order[cut:]]


def _apportion(groups: np.ndarray, count: int) -> np.ndarray:
    """Share regions among groups of ``(leverage, cells)``: one at least, and one a cell at most."""
    quotas = np.ones(len(groups), dtype=int)
    while (left := count - quotas.sum()) > 0:
        need = np.where(quotas < groups[:, 1], groups[:, 0] / quotas, -1.0)
        best = need.argmax()
        quotas[best] += min(max(1, left // (4 * len(groups))), int(groups[best, 1]) - quotas[best])
    return quotas


def region_means(
    reference: ReferenceSolution, region: np.ndarray, count: int, shares: np.ndarray
) -> RegionMeans:
    """Return the statistics that a query takes of each term's weights."""
    model, system = reference.model, reference.model.system
    admissible, quadratures, softening = system.admissible, [], []
    for term, support in enumerate(admissible.support):
        share, soft = shares, 0.0
        if term >= admissible.operator_terms:  # A load counts where it is, whatever the leverage.
            loads = system.terms.loads[term - admissible.operator_terms]
            share = np.abs(loads.sum(axis=1)) + 1e-3 * np.abs(loads).sum(axis=1)
            share = share * reference.scales[term]
        elif model.positive[term] and model.operator.terms[term].ignores_constants:
            soft = 0.0 if admissible.signed else _softening(model)
        quadratures.append(_quadrature(reference, term, support, region, count, share))
        softening.append(soft)
    return RegionMeans(tuple(quadratures), tuple(softening), model.positive)


def _softening(model: Discretisation) -> float:
    """Return the exponent that suits cells that vary independently.

    Such noise lowers the effective coefficient by its relative variance times the share of the
    cells' gradients that the solution is free to change: the dofs, over the gradients' dimensions.
    Second order gives 4 times that share. Strong noise needs less, and 2.8 is fitted to it.
    """
    system = model.system
    mine = np.array([system.owned, len(system.volumes)])
    dofs, cells = system.ranks.sum(mine)
    gradients = cells * (
        system.terms.dofs.shape[1]
        - system.block * (1 + (system.block == system.dimension > 1) * (system.dimension - 1) / 2)
    )
    return float(2.8 * min(dofs / gradients, 1 / system.dimension, 0.5))


def _quadrature(
    reference: ReferenceSolution,
    term: int,
    support: np.ndarray,
    region: np.ndarray,
    count: int,
    share: np.ndarray,
) -> RegionQuadrature:
    ranks, cells = reference.model.system.ranks, np.flatnonzero(support)
    region, scales = region[cells], reference.scales[term, cells]
    share = share[cells] / ranks.sum(np.bincount(region, share[cells], count).astype(float))[region]
    unit = float(ranks.max(scales.max(initial=0.0)))
    share = share.astype(np.float32)
    total = ranks.sum(np.bincount(region, share, count).astype(float))
    inverse = (unit / scales).astype(np.float32)
    return RegionQuadrature(None if support.all() else cells, region, share, inverse, unit, total)
