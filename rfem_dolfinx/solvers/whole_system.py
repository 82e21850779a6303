"""The system on one process, with a sparse map from the weights to its matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rfem_dolfinx.discrete.assembly import cell_pattern
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of, triangle

# An entry below this share of both its diagonal entries is a rounded zero, as across the
# hypotenuse of a right triangle.
_ROUNDED_ZERO = 4e-15


@dataclass(frozen=True)
class WholeSystem:
    """All ranks' parts of a `FullSystem`, on all its dofs.

    A field's *weights* are those of each term in turn, then a one. Its *values* are the entries
    below the diagonal, row by row, then the diagonal, then any row sums of `kernels.differences`.

    Attributes:
        dofs: Each cell's dofs.
        sizes: See `largest_entries`.
        starts: Where each row's entries below the diagonal start.
        columns: Their columns.
        assembly: The matrix that takes weights to values.
        free: Whether each dof is free of a Dirichlet condition.
        unknown: The same, but for the one dof that is pinned in a pure Neumann problem.
        mass: A diagonal mass matrix.
        mean: The weights of the mean, in a pure Neumann problem.
        block: The number of components.
        spread: See `condition_of_mesh`.
    """

    dofs: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    assembly: sparse.csc_array
    free: np.ndarray
    unknown: np.ndarray
    mass: np.ndarray
    mean: np.ndarray | None
    block: int
    spread: float

    @property
    def cells(self) -> int:
        """The number of weights of each term."""
        return len(self.dofs)

    @property
    def has_row_sums(self) -> bool:
        """Whether some term acts on constants, as a reaction or a Robin wall does."""
        return bool(self.assembly.shape[0] > len(self.columns) + len(self.free))

    def pattern(self) -> sparse.csr_array:
        """Return the lower triangle on the unknowns, of each entry's place among the values."""
        rows, unknown = self._rows(), self.unknown
        inner = np.flatnonzero(unknown[rows] & unknown[self.columns])
        dofs = np.flatnonzero(unknown)
        number = np.cumsum(unknown, dtype=np.int32) - 1
        indices = [number[np.concatenate([each[inner], dofs])] for each in (rows, self.columns)]
        places = np.concatenate([inner, len(rows) + dofs])
        return sparse.csr_array((places, tuple(indices)), shape=(len(dofs), len(dofs)))

    def couplings(self) -> np.ndarray:
        """List each entry between a free dof and a Dirichlet one: the two, and its place."""
        rows, columns = self._rows(), self.columns
        places = np.flatnonzero(self.free[rows] != self.free[columns])
        loose = np.where(self.free[rows[places]], rows[places], columns[places])
        return np.column_stack([loose, rows[places] + columns[places] - loose, places])

    def _rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.free)), np.diff(self.starts))


def gather_system(system: FullSystem) -> WholeSystem:
    """Give every rank the whole system, its cells and dofs in the ranks' order. Collective."""

    def joined(array: np.ndarray) -> np.ndarray:
        if system.ranks.size == 1:
            return array
        return np.asarray(system.ranks.stack_rows(array, everywhere=True))

    owned = slice(system.owned)
    free = joined(system.free[owned])
    dofs = joined(system.numbering.astype(np.int32)[system.terms.dofs])
    terms = [(joined(m), c) for m, c in zip(system.terms.matrices, system.ignores_constants)]
    fixed = None if system.fixed is None else (joined(system.fixed), system.fixed_ignores_constants)
    mean = None if system.mean is None else joined(system.mean[owned])
    unknown = free.copy()
    if mean is not None:
        unknown[len(free) // 2] = False
    starts, columns, assembly = _assembly(dofs, terms, fixed, len(free), system.block)
    mass = joined(system.mass[owned])
    return WholeSystem(
        dofs=dofs,
        sizes=np.ascontiguousarray(joined(largest_entries(system).T).T),
        starts=starts,
        columns=columns,
        assembly=assembly,
        free=free,
        unknown=unknown,
        mass=mass / mass.sum(),
        mean=mean,
        block=system.block,
        spread=condition_of_mesh(system),
    )


def condition_of_mesh(system: FullSystem) -> float:
    """Return the square of the unknowns along a side: about the condition number of a Laplacian."""
    return float(system.unknowns ** (2 / system.dimension))


def largest_entries(system: FullSystem) -> np.ndarray:
    """Return the largest diagonal entry of each cell matrix, in a row for each term.

    The fixed matrices, if there are any, come last.
    """
    diagonal = diagonal_of(system.terms.dofs.shape[1])
    every = [*system.terms.matrices, *([] if system.fixed is None else [system.fixed])]
    return np.array([np.abs(matrices[:, diagonal]).max(axis=1) for matrices in every])


def _assembly(
    dofs: np.ndarray,
    terms: list[tuple[np.ndarray, bool]],
    fixed: tuple[np.ndarray, bool] | None,
    size: int,
    block: int,
) -> tuple[np.ndarray, np.ndarray, sparse.csc_array]:
    """Return the pattern and the map. Each term is cell matrices, and if they ignore constants."""
    cells, corners = dofs.shape
    every = terms if fixed is None else [*terms, fixed]
    kept = [_significant(matrices, corners) for matrices, _ in every]
    starts, columns, slots = _pruned_pattern(dofs, size, np.logical_or.reduce(kept))
    first_sum = len(columns) + size
    length = first_sum + (0 if all(ignores for _, ignores in every) else size * block)

    parts = []
    for term, ((matrices, ignores_constants), keep) in enumerate(zip(every, kept)):
        if not ignores_constants:
            sums = row_sums(matrices, corners, block).reshape(cells, -1)
            at = first_sum + (dofs[:, :, None] * block + np.arange(block)).reshape(cells, -1)
            matrices, keep = np.hstack([matrices, sums]), np.hstack([keep, sums != 0])
        rows = (slots if ignores_constants else np.hstack([slots, at.astype(np.int32)]))[keep]
        ends = np.concatenate([[0], np.cumsum(keep.sum(axis=1))]).astype(np.int32)
        part = sparse.csc_array((matrices[keep], rows, ends), shape=(length, cells))
        parts.append(part if term < len(terms) else sparse.csc_array(part.sum(axis=1)[:, None]))
    if fixed is None:
        parts.append(sparse.csc_array((length, 1)))
    return starts, columns, with_short_indices(sparse.hstack(parts, "csc"))


def _significant(matrices: np.ndarray, corners: int) -> np.ndarray:
    """Tell which entries of packed cell matrices are more than rounded zeros."""
    own = _ROUNDED_ZERO * np.abs(matrices[:, diagonal_of(corners)])
    kept = np.empty(matrices.shape, dtype=bool)
    for entry, (i, j) in enumerate(zip(*triangle(corners))):
        kept[:, entry] = np.abs(matrices[:, entry]) > np.minimum(own[:, i], own[:, j])
    return kept


def _pruned_pattern(
    dofs: np.ndarray, size: int, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `cell_pattern` for the ``kept`` entries alone, with each row's columns in order."""
    starts, columns, slots = cell_pattern(dofs, size)
    used = np.zeros(len(columns) + size, dtype=bool)
    used[slots[kept]] = True
    places = np.flatnonzero(used[: len(columns)])
    rows = np.repeat(np.arange(size), np.diff(starts))[places]
    places = places[np.argsort(rows * size + columns[places], kind="stable")]
    moved = np.zeros(len(used), np.int32)
    moved[np.append(places, len(columns) + np.arange(size))] = np.arange(len(places) + size)
    return np.searchsorted(rows, np.arange(size + 1)), columns[places].view(np.int32), moved[slots]


def row_sums(matrices: np.ndarray, corners: int, block: int) -> np.ndarray:
    """Sum each row of packed cell matrices over each component. Shape ``(cells, nd, block)``."""
    i, j = np.tril_indices(corners)
    sums = np.zeros((len(i), corners, block))
    sums[np.arange(len(i)), i, j % block] = sums[np.arange(len(i)), j, i % block] = 1.0
    return np.asarray(matrices @ sums.reshape(len(i), -1)).reshape(-1, corners, block)


def with_short_indices(matrix: sparse.csc_array) -> sparse.csc_array:
    """Return the matrix with 32-bit indices, so that one compiled kernel serves all."""
    indices = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return sparse.csc_array((matrix.data, *indices), shape=matrix.shape)
