"""Each region's share of the reduced system."""

import numpy as np

from rfem_dolfinx.offline.reference import Reference
from rfem_dolfinx.online.cells import add_product
from rfem_dolfinx.online.cholesky import pack
from rfem_dolfinx.online.panels import Panels
from rfem_dolfinx.online.region_means import RegionMeans
from rfem_dolfinx.online.sketches import RegionTables


def fixed_system(reference: Reference, columns: np.ndarray) -> np.ndarray:
    """Return the part of the reduced system that no field changes, summed over the ranks.

    ``columns`` holds the basis, and then the lift.
    """
    system, size = reference.model.system, columns.shape[1] - 1
    fixed = pack(np.zeros((size, size)), (system.load @ columns)[:-1])
    if system.fixed is not None:
        fixed += _system(system.terms.dofs, system.fixed, np.ones(len(system.fixed)), columns)
    return np.array(system.ranks.sum(fixed))


def region_tables(
    reference: Reference, means: RegionMeans, columns: np.ndarray, fixed: np.ndarray
) -> RegionTables:
    """Build the tables, one region at a time. Anything that belongs in ``fixed`` is added to it."""
    system, ranks, regions = reference.model.system, reference.model.system.ranks, means.regions
    terms, count, size = system.terms, len(system.terms.matrices), columns.shape[1] - 1
    rows: dict[int, np.ndarray] = {}
    totals, extra = np.zeros((count, len(fixed))), np.zeros_like(fixed)
    load_table = np.zeros((len(terms.loads), regions, size))

    def add(term: int, region: int, part: np.ndarray) -> None:
        totals[term] += part
        rows[term * regions + region] = (rows.get(term * regions + region, 0) + part).astype("f")

    for term, strata in enumerate(means.strata):
        cells = np.arange(len(terms.dofs)) if strata.cells is None else strata.cells
        scales, anchor = reference.scales[term], reference.anchors.get(term)
        # Where a term borrows its scale, the region means miss a part of its reference weights.
        ratio = reference.weights[term, cells] / scales[cells]
        mean = ranks.sum(np.bincount(strata.region, strata.share * ratio, regions).astype(float))
        missed = np.zeros(len(scales))
        missed[cells] = (ratio - mean[strata.region] / strata.total[strata.region]) * scales[cells]
        order = np.argsort(strata.region, kind="stable")
        labels, starts = np.unique(strata.region[order], return_index=True)
        for region, mine in zip(labels, np.split(cells[order], starts[1:])):
            nodes, local = np.unique(terms.dofs[mine], return_inverse=True)
            dofs, values = local.reshape(len(mine), -1).astype(np.int32), columns[nodes]
            if term >= count:
                loads = terms.loads[term - count][mine]
                moments = np.einsum("ci,cik->ck", loads, values[dofs, :-1])
                load_table[term - count, region] = scales[mine] @ moments
                extra[len(extra) - size :] += missed[mine] @ moments
                continue
            add(term, region, _system(dofs, terms.matrices[term][mine], scales[mine], values))
            if anchor is not None:
                part = _system(dofs, terms.matrices[term][mine], missed[mine], values)
                if anchor < 0:
                    extra += part
                else:
                    add(anchor, region, part)
    fixed += ranks.sum(extra)
    mine = ranks.share(count * regions)
    table = _to_owners(reference, rows, count * regions, len(fixed))
    present = np.array([strata.total > 0 for strata in means.strata[:count]], dtype=float)
    return RegionTables(
        Panels(table),
        mine,
        ranks.sum(totals),
        present / present.sum(axis=1, keepdims=True),
        ranks.sum(load_table).reshape(len(terms.loads) * regions, size),
        ranks.rank == 0,
    )


def _system(
    dofs: np.ndarray, matrices: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the reduced system of some cells. The lift, in the last column, gives the load."""
    product = np.zeros_like(columns)
    add_product(dofs, matrices, weights, columns, product)
    gram = columns.T @ product
    return pack(gram[:-1, :-1], -gram[:-1, -1])


def _to_owners(
    reference: Reference, rows: dict[int, np.ndarray], count: int, width: int
) -> np.ndarray:
    """Send each row to the rank whose share of the table it is in, and return this rank's share."""
    ranks, comm = reference.model.system.ranks, reference.model.forms.space.mesh.comm
    edges, mine = count * np.arange(ranks.size) // ranks.size, ranks.share(count)
    post: list[dict[int, np.ndarray]] = [{} for _ in edges]
    for index, row in rows.items():
        post[np.searchsorted(edges, index, side="right") - 1][index] = row
    table = np.zeros((mine.stop - mine.start, width), dtype=np.float32)
    for parcel in comm.alltoall(post) if ranks.size > 1 else post:
        for index, row in parcel.items():
            table[index - mine.start] += row
    return table
