"""The grids of an aggregation multigrid. They follow the reference matrix, and serve every other.

A coarse node is an aggregate of fine ones, with a dof for each of its rigid motions. Aggregates do
not cross between ranks, and each rank holds all of every coarse grid.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
import scipy
from scipy import sparse

from rfem_dolfinx.kernels.multigrid import Kernels
from rfem_dolfinx.kernels.native import Record
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.motions import Motions
from rfem_dolfinx.linalg.networks import Networks, networks
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.parallel.comm import Ranks

# A link below this share of a node's strongest is ignored, so that aggregates of thin cells grow
# across them. It is Ruge and Stüben's usual share: a larger one adds work on the coarse grids.
_WEAK = 0.25
# A positive entry does not make its two dofs move together, and counts for this share of its size.
_POSITIVE = 0.05
# A grid is factorised if that takes fewer multiply-adds than this for each of the finest matrix's
# values, which is about the time of a step.
_FACTOR_WORK = 16.0
# On an aggregate, a motion with less than this share of its mass outside the span of the others
# is left out. That happens where the nodes lie in a line.
_DEPENDENT = 1e-6

# On irregular tetrahedra a row has seven entries below the diagonal, give or take, and a loop's end
# is mispredicted in most rows. So a sweep takes this many entries without a test.
HEAD = 8
# That pays if so large a share of them are the row's own.
_FILLED = 0.7

# Two nodes, and the sum of the entries between their like components.
type _Links = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Transfer:
    """The prolongation P from the next grid.

    Attributes:
        targets: Shape ``(dofs, reach)``: the coarse dofs that each dof draws on, in int32.
        factors: The same shape, in float32: by how much. They are zero on held dofs.
        shifts: What takes each entry below the diagonal to its coarse ones: see ``hierarchy.c``.
        networks: The aggregates' inner links.
    """

    targets: np.ndarray
    factors: np.ndarray
    shifts: np.ndarray
    networks: Networks


@dataclass(eq=False)
class Grid:
    """One level of the multigrid.

    Attributes:
        pattern: That of its matrices.
        owned: The number of dofs that this rank sweeps over.
        unknown: Whether each dof is solved for.
        mass: The diagonal of the mass matrix. The finest grid's adds up to 1.
        transfer: The way from the next grid. The coarsest has none.
    """

    pattern: Pattern
    owned: int
    unknown: np.ndarray
    mass: np.ndarray
    transfer: Transfer | None = None

    @cached_property
    def record(self) -> Record:
        """The kernels' ``Grid``."""
        pattern, way = self.pattern, self.transfer
        return Record(
            size=pattern.size,
            owned=self.owned,
            starts=pattern.starts,
            columns=pattern.columns,
            heads=self._heads() if self.pattern.size > HEAD else 0,
            unknown=self.unknown,
            mass=self.mass,
            targets=0 if way is None else way.targets,
            factors=0 if way is None else way.factors,
        )

    def _heads(self) -> np.ndarray | int:
        """Return each row's first `HEAD` columns, or 0 if the rows are far from that length.

        A short row ends in spare columns beyond the last, where a vector must hold zeros.
        """
        pattern, places = self.pattern, np.arange(HEAD)
        lengths = np.diff(pattern.starts)
        if not _FILLED * HEAD <= lengths.mean() <= HEAD:
            return 0
        heads = pattern.columns.take(pattern.starts[:-1, None] + places, mode="clip")
        return np.where(places < lengths[:, None], heads, pattern.size + places).astype(np.int32)

    @cached_property
    def envelope(self) -> np.ndarray:
        """Where each row of a factor starts, if it holds all from its first entry on."""
        starts, dofs = self.pattern.starts, np.arange(self.pattern.size)
        first = np.where(np.diff(starts) > 0, np.append(self.pattern.columns, 0)[starts[:-1]], dofs)
        return np.append(0, np.cumsum(dofs - first + 1))


def coarsen(pattern: Pattern, layout: Layout, values: np.ndarray) -> list[Grid]:
    """Return two grids or more, given the reference matrix's values. Collective."""
    ranks, components = layout.ranks, pattern.block
    mass = layout.mass / ranks.sum(layout.mass.sum())
    grid = Grid(pattern, layout.owned, np.ascontiguousarray(layout.free), mass)
    motions, masses = Motions.of(layout), sparse.diags_array(mass).tocsr()
    null = np.empty((len(mass), 0)) if layout.null is None else layout.null.weights
    rows, columns = pattern.rows(), pattern.columns
    alike = rows % components == columns % components
    links = rows // components, columns // components, values[: len(rows)] * alike
    affordable = _FACTOR_WORK * ranks.sum(pattern.length)
    grids: list[Grid] = []
    while not grids or (len(links[0]) and _factor_work(grid) > affordable):
        labels, count = _label(grid, links, None if grids else layout)
        links = _coarse_links(links, labels, count, ranks)
        targets, factors, motions = motions.coarsen(labels, count, grid.unknown, grid.mass, ranks)
        coarse = _blocks(links, count, len(motions.draws))
        shifts = _shifts(grid.pattern, labels, factors[:, 0] != 0, coarse)
        inner = networks(grid.pattern, labels[: grid.owned // grid.pattern.block], components)
        grids.append(replace(grid, transfer=Transfer(targets, factors, shifts, inner)))
        starts = factors.shape[1] * np.arange(len(factors) + 1)
        prolong = sparse.csr_array(
            (factors.ravel(), targets.ravel(), starts), (len(factors), coarse.size)
        )
        masses = reduce(add, ranks.gather(prolong.T @ masses @ prolong))
        null, ranks = ranks.sum(prolong.T @ null), Ranks()
        grid = Grid(coarse, coarse.size, masses.diagonal() > 0, masses.diagonal())
    return [*grids, replace(grid, unknown=_independent(grid, masses, null))]


def _factor_work(grid: Grid) -> float:
    return float(np.square(np.diff(grid.envelope), dtype=float).sum() / 2)


def _label(grid: Grid, links: _Links, shared: Layout | None) -> tuple[np.ndarray, int]:
    """Return each node's aggregate, or -1 if it is held, and the number of aggregates."""
    block = grid.pattern.block
    size = grid.pattern.size // block
    live = grid.unknown.reshape(size, block).any(axis=1) & (np.arange(size) * block < grid.owned)
    rows, columns, entries = links
    inner = live[rows] & live[columns] & (rows != columns)
    lower = sparse.csr_array((entries[inner], (rows[inner], columns[inner])), shape=(size, size))
    graph = _strong(lower)
    labels = np.full(size, -1)
    arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data
    Kernels("aggregation").aggregate(size, *arrays, labels)
    lone, first = np.flatnonzero(live & (labels < 0)), labels.max(initial=-1) + 1
    labels[lone] = first + np.arange(len(lone))
    counts = [int(first + len(lone))]
    if shared is not None:
        counts = shared.ranks.gather(counts[0])
        labels[live] += sum(counts[: shared.ranks.rank])
        by_dof = np.repeat(labels, block).astype(float)
        shared.update_ghosts(by_dof)
        labels = by_dof[::block].astype(int)
    return labels, max(sum(counts), 1)


def _strong(lower: sparse.csr_array) -> sparse.csr_array:
    """Return each node's strong links, given the entries between nodes below the diagonal.

    A negative entry may only make up for positive ones, as on a thin hexahedron's diagonals. So a
    link is weak up to the share of the negative entries that those cancel, or to half.
    """
    lower.data[lower.data == 0] = np.finfo(float).tiny
    graph = (lower + lower.T).tocsr()
    lengths = np.diff(graph.indptr)
    starts, strengths = graph.indptr[:-1][lengths > 0], np.fmax(-graph.data, _POSITIVE * graph.data)
    cancelled = np.add.reduceat(np.fmax(graph.data, 0.0), starts) / np.add.reduceat(
        strengths, starts
    )
    least = np.clip(cancelled, _WEAK, 0.5) * np.maximum.reduceat(strengths, starts)
    graph.data = np.where(strengths >= np.repeat(least, lengths[lengths > 0]), strengths, 0.0)
    graph.eliminate_zeros()
    return graph


def _coarse_links(links: _Links, labels: np.ndarray, total: int, ranks: Ranks) -> _Links:
    """Add up the links between each two aggregates, over all ranks, in the order of their rows."""
    ends = labels[links[0]], labels[links[1]]
    high, low = np.maximum(*ends), np.minimum(*ends)
    across = (low >= 0) & (high != low)
    mine = sparse.csr_array((links[2][across], (high[across], low[across])), (total, total)).tocoo()
    every = ranks.gather((mine.data, *mine.coords))
    entries, rows, columns = (np.concatenate(each) for each in zip(*every))
    whole = sparse.csr_array((entries, (rows, columns)), (total, total)).tocoo()
    return whole.coords[0], whole.coords[1], whole.data


def _blocks(links: _Links, count: int, block: int) -> Pattern:
    """Return the pattern that has a full block for each link, and for each node."""
    ends = [np.append(each, np.arange(count)) for each in links[:2]]
    nodes = sparse.csr_array((np.ones(len(ends[0])), tuple(ends)), (count, count))
    lower = sparse.tril(sparse.kron(nodes, np.ones((block, block))), -1, "csr")
    lower.sort_indices()
    return Pattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int32), block, None)


def _shifts(fine: Pattern, labels: np.ndarray, moved: np.ndarray, coarse: Pattern) -> np.ndarray:
    """Return where each entry's coarse block starts in its rows, less its first column."""
    rows, columns, block = fine.rows(), fine.columns, coarse.block
    first = np.repeat(labels * block, fine.block)
    high, low = np.maximum(first[rows], first[columns]), np.minimum(first[rows], first[columns])
    keys = coarse.rows().astype(np.int64) * coarse.size + coarse.columns
    shifts = np.searchsorted(keys, high * coarse.size + low) - coarse.starts[high] - low
    return np.where(moved[rows] & moved[columns], shifts, np.iinfo(np.int32).min).astype(np.int32)


def _independent(grid: Grid, masses: sparse.csr_array, null: np.ndarray) -> np.ndarray:
    """Return the dofs to keep, so that the coarsest matrix is not singular."""
    dofs = np.arange(grid.pattern.size).reshape(-1, grid.pattern.block)
    pairs = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    grams = masses.tocsr()[pairs[0].ravel(), pairs[1].ravel()].reshape(pairs[0].shape)
    kept = np.empty(dofs.shape, dtype=bool)
    for j in range(dofs.shape[1]):
        kept[:, j] = grams[:, j, j] > _DEPENDENT * grid.mass[dofs[:, j]]
        column = grams[:, j] / np.sqrt(np.where(kept[:, j], grams[:, j, j], np.inf))[:, None]
        grams -= column[:, :, None] * column[:, None, :]
    if null.shape[1]:
        scaled = null.T / np.sqrt(np.where(kept.ravel(), grid.mass, np.inf))
        kept.flat[scipy.linalg.qr(scaled, mode="r", pivoting=True)[1][: len(scaled)]] = False
    return kept.ravel()
