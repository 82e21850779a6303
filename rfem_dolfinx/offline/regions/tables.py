"""Each region's share of the reduced system."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.kernels.dense_cholesky import pack
from rfem_dolfinx.kernels.packed_matrix import Panels
from rfem_dolfinx.offline.reference_solution import ReferenceSolution
from rfem_dolfinx.offline.regions.reconstruction import fit_slopes
from rfem_dolfinx.reduced.sketches.region_means import RegionMeans
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature
from rfem_dolfinx.reduced.sketches.regions import FLAT, SLOPED, RegionTables

# Past this ratio of its neighbours to a region, the flat table is the more accurate one.
_STEEPEST = 6.0


def fixed_system(reference: ReferenceSolution, columns: np.ndarray) -> np.ndarray:
    """Return the part of the reduced system that no field changes, summed over the ranks.

    ``columns`` holds the basis, and then the lift.
    """
    system, size = reference.model.system, columns.shape[1] - 1
    fixed = pack(np.zeros((size, size)), (system.load @ columns)[:-1])
    if system.fixed is not None:
        fixed += _system(system.terms.dofs, system.fixed, np.ones(len(system.fixed)), columns)
    return np.array(system.ranks.sum(fixed))


def region_tables(
    reference: ReferenceSolution,
    means: RegionMeans,
    columns: np.ndarray,
    fixed: np.ndarray,
    sloped: bool,
) -> RegionTables:
    """Build the tables, one region at a time. Anything that belongs in ``fixed`` is added to it."""
    ranks, regions = reference.model.system.ranks, means.regions
    count, size = len(reference.model.system.terms.matrices), columns.shape[1] - 1
    sums = _PartialTables(1 + sloped, count, len(means.quadratures) - count, regions, size)
    neighbours = []
    for term, quadrature in enumerate(means.quadratures):
        stencil = _add_term(sums, reference, term, quadrature, columns, sloped)
        if means.positive[term]:
            neighbours.append(term * regions + stencil)
    fixed += ranks.sum(sums.fixed)
    present = np.array(
        [quadrature.total > 0 for quadrature in means.quadratures[:count]], dtype=float
    )
    shape = 1 + sloped, count * regions, len(fixed)
    return RegionTables(
        tuple(map(Panels, ranks.sum_to_owners(sums.rows, shape))),
        ranks.share(count * regions),
        ranks.sum(sums.load_tables),
        ranks.sum(sums.totals),
        present / present.sum(axis=1, keepdims=True),
        np.array(neighbours or np.zeros((0, regions, 1)), dtype=np.uint32),
        _STEEPEST,
        ranks.rank == 0,
    )


class _PartialTables:
    """This rank's sums so far. The terms of the operator come first, then those of the load."""

    def __init__(self, kinds: int, terms: int, loads: int, regions: int, size: int) -> None:
        width, self._regions = size * (size + 3) // 2, regions
        self.rows: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((kinds, width), np.float32))
        self.load_tables = np.zeros((kinds, loads * regions, size))
        self.totals, self.fixed = np.zeros((terms, width)), np.zeros(width)

    def add_level(self, term: int, region: int, part: np.ndarray) -> None:
        """Add what a region's own mean multiplies. A term of -1 stands for no field at all."""
        if term < 0:
            self.fixed += part
            return
        self.add(term, region, slice(FLAT, None), part)
        if term < len(self.totals):
            self.totals[term] += part

    def add(self, term: int, region: int, kind: slice | int, part: np.ndarray) -> None:
        """Add to a region's row in some kinds of table."""
        if term < len(self.totals):
            self.rows[term * self._regions + region][kind] += part
        else:
            row = (term - len(self.totals)) * self._regions + region
            self.load_tables[kind, row] += part[len(part) - self.load_tables.shape[2] :]


def _add_term(
    sums: _PartialTables,
    reference: ReferenceSolution,
    term: int,
    quadrature: RegionQuadrature,
    columns: np.ndarray,
    sloped: bool,
) -> np.ndarray:
    """Add one term to the sums, and return each region's nearest neighbours."""
    model, ranks, material = reference.model, reference.model.system.ranks, reference.materials
    cells = np.arange(len(material)) if quadrature.cells is None else quadrature.cells
    points, scales = model.cells.midpoints[cells], reference.scales[term, cells]
    slopes = fit_slopes(quadrature, points, material[cells], ranks)
    owners, factors, offsets = [term], [scales], points - slopes.centres[quadrature.region]
    if term in reference.anchors:
        # The term borrows its scale, so its region means miss a part of its reference weights.
        ratio = reference.weights[term, cells] / scales
        mean = quadrature.average(ratio, ranks)
        owners.append(reference.anchors[term] if term < len(sums.totals) else -1)
        factors.append((ratio - mean[quadrature.region]) * scales)
        varies = ranks.any((np.abs(factors[-1]) > 1e-12 * np.abs(scales)).any())
        if varies or np.ptp(mean[quadrature.total > 0]) > 1e-12:
            offsets[:] = 0.0  # Slopes would count that part's trend twice.
    factors += list(scales * offsets.T) if sloped else []
    for region, parts in _by_region(reference, term, cells, quadrature.region, factors, columns):
        for owner, part in zip(owners, parts):
            sums.add_level(owner, region, part)
        if sloped:
            by_neighbour = slopes.fit[region].T @ parts[len(owners) :]
            for other, part in zip(slopes.stencil[region], by_neighbour):
                sums.add(term, other, SLOPED, part)
    return slopes.stencil[:, : 1 + 2 * points.shape[1]]


def _by_region(
    reference: ReferenceSolution,
    term: int,
    cells: np.ndarray,
    region: np.ndarray,
    factors: list[np.ndarray],
    columns: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each of this rank's regions, and its reduced system under each set of cell factors."""
    terms, size = reference.model.system.terms, columns.shape[1] - 1
    order = np.argsort(region, kind="stable")
    labels, starts = np.unique(region[order], return_index=True)
    for label, mine in zip(labels, np.split(order, starts[1:])):
        nodes, local = np.unique(terms.dofs[cells[mine]], return_inverse=True)
        dofs, values = local.reshape(len(mine), -1).astype(np.int32), columns[nodes]
        tensors = (*terms.matrices, *terms.loads)[term][cells[mine]]
        if term < len(terms.matrices):
            parts = [_system(dofs, tensors, factor[mine], values) for factor in factors]
        else:
            loads = (np.bincount(dofs.ravel(), (tensors * f[mine, None]).ravel()) for f in factors)
            parts = [pack(np.zeros((size, size)), (load @ values)[:-1]) for load in loads]
        yield int(label), np.array(parts)


def _system(
    dofs: np.ndarray, matrices: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the reduced system of some cells. The lift, in the last column, gives the load."""
    product = np.zeros_like(columns)
    add_product(dofs, matrices, weights, columns, product)
    gram = columns.T @ product
    return pack(gram[:-1, :-1], -gram[:-1, -1])
