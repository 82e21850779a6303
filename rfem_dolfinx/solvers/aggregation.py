"""The levels of an aggregation multigrid. They follow the mesh, and serve every field."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rfem_dolfinx.kernels.gauss_seidel import aggregate
from rfem_dolfinx.solvers.whole_system import WholeSystem, with_short_indices

# A level of up to so many dofs is factorised as a dense matrix.
_COARSEST = 100
# A coupling below this share of a node's strongest is ignored, so that aggregates of thin cells
# grow across them. A larger share gives smaller aggregates, and more work on the coarse levels.
_WEAK = 0.08


@dataclass(frozen=True)
class Grid:
    """The pattern of one level, and the way to the next.

    A coarse level's last dof takes what belongs to no aggregate, and is held at zero.

    Attributes:
        starts: Where each row's entries below the diagonal start.
        columns: Their columns.
        unknown: Whether each dof is solved for.
        labels: Each dof's aggregate. The coarsest level has none.
        galerkin: The matrix that takes the finer level's values to this one's.
    """

    starts: np.ndarray
    columns: np.ndarray
    unknown: np.ndarray
    labels: np.ndarray
    galerkin: sparse.csc_array

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry below the diagonal."""
        return np.repeat(np.arange(len(self.unknown)), np.diff(self.starts))


def coarsen(system: WholeSystem) -> list[Grid]:
    """Return two levels or more. The first one's ``galerkin`` is the assembly from the weights."""
    grid = Grid(system.starts, system.columns, system.unknown, system.columns[:0], system.assembly)
    nodes, components = np.divmod(np.arange(len(system.unknown)), system.block)
    strengths = np.ones(system.assembly.shape[1])
    grids: list[Grid] = []
    while not grids or len(grid.unknown) > _COARSEST:
        matrix = grid.galerkin  # `abs` would sort its entries in place, and copy its indices.
        magnitudes = np.abs(matrix.data), matrix.indices, matrix.indptr
        strengths = sparse.csc_array(magnitudes, shape=matrix.shape) @ strengths
        groups = _aggregates(grid, nodes, strengths[: len(grid.columns)])[nodes]
        joined = grid.unknown & (groups >= 0)
        keys, found = np.unique((groups * system.block + components)[joined], return_inverse=True)
        labels = np.full(len(nodes), len(keys), np.int32)
        labels[joined] = found
        grids.append(Grid(grid.starts, grid.columns, grid.unknown, labels, grid.galerkin))
        grid = _galerkin(grids[-1], len(keys))
        nodes, components = np.divmod(np.append(keys, 0), system.block)
    return [*grids, grid]


def _aggregates(grid: Grid, nodes: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Label each node by its aggregate, or by -1."""
    rows, columns, size = grid.rows, grid.columns, nodes.max() + 1
    inner = grid.unknown[rows] & grid.unknown[columns] & (nodes[rows] != nodes[columns])
    ends = nodes[rows[inner]], nodes[columns[inner]]
    lower = sparse.csr_array((strengths[inner], ends), shape=(size, size))
    graph = (lower + lower.T).tocsr()
    strongest = np.repeat(graph.max(axis=1).toarray().ravel(), np.diff(graph.indptr))
    graph.data[graph.data < _WEAK * strongest] = 0.0
    graph.eliminate_zeros()
    labels = np.full(size, -1)
    aggregate(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data, labels)
    return labels


def _galerkin(fine: Grid, count: int) -> Grid:
    """Return the level of ``P' A P``, where P is one on each of ``count`` aggregates."""
    size = count + 1
    labels = fine.labels.astype(np.int64)
    ends = [np.concatenate([labels[each], labels]) for each in (fine.rows, fine.columns)]
    high, low = np.maximum(*ends), np.minimum(*ends)
    across = (high < count) & (high != low)
    keys, places = np.unique((high * size + low)[across], return_inverse=True)
    targets = len(keys) + high
    targets[across] = places
    sources = np.flatnonzero(high < count)
    # An entry within an aggregate adds to the diagonal from both triangles.
    factors = 1.0 + (~across[sources] & (sources < len(fine.columns)))
    shape = len(keys) + size, fine.galerkin.shape[0]
    galerkin = with_short_indices(sparse.csc_array((factors, (targets[sources], sources)), shape))
    starts = np.searchsorted(keys, size * np.arange(size + 1))
    columns = (keys % size).astype(np.int32)
    return Grid(starts, columns, np.arange(size) < count, columns[:0], galerkin)
