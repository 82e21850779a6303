"""The system on one process, with a sparse map from the weights to its matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of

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
        assembly: The matrix that takes weights to values. Its rows have an even length.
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
    assembly: sparse.csr_array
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
    dofs = joined(system.numbering[system.terms.dofs]).astype(np.int64)
    terms = [(joined(m), c) for m, c in zip(system.terms.matrices, system.ignores_constants)]
    fixed = None if system.fixed is None else (joined(system.fixed), system.fixed_ignores_constants)
    mean = None if system.mean is None else joined(system.mean[owned])
    unknown = free.copy()
    if mean is not None:
        unknown[len(free) // 2] = False
    starts, columns, assembly = _assembly(dofs, terms, fixed, len(free), system.block)
    mass = joined(system.mass[owned])
    return WholeSystem(
        dofs=dofs.astype(np.int32),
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
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return the pattern and the map. Each term is cell matrices, and if they ignore constants."""
    cells, corners = dofs.shape
    every = terms if fixed is None else [*terms, fixed]
    i, j = np.tril_indices(corners)
    diagonal = np.flatnonzero(i == j)

    def significant(matrices: np.ndarray) -> np.ndarray:
        own = _ROUNDED_ZERO * np.abs(matrices[:, diagonal])
        return np.asarray(np.abs(matrices) > np.minimum(own[:, i], own[:, j]))

    kept = [significant(matrices) for matrices, _ in every]
    coupled = np.logical_or.reduce(kept) & (i != j)
    one, other = dofs[:, i][coupled], dofs[:, j][coupled]
    keys, places = np.unique(
        np.maximum(one, other) * size + np.minimum(one, other), return_inverse=True
    )
    slots = np.zeros(coupled.shape, np.int32)
    slots[coupled] = places
    slots[:, diagonal] = len(keys) + dofs
    first_sum = len(keys) + size
    length = first_sum + (0 if all(ignores for _, ignores in every) else size * block)

    parts = []
    for term, ((matrices, ignores_constants), keep) in enumerate(zip(every, kept)):
        if not ignores_constants:
            sums = row_sums(matrices, corners, block).reshape(cells, -1)
            at = first_sum + (dofs[:, :, None] * block + np.arange(block)).reshape(cells, -1)
            matrices, keep = np.hstack([matrices, sums]), np.hstack([keep, sums != 0])
        rows = (slots if ignores_constants else np.hstack([slots, at.astype(np.int32)]))[keep]
        ends = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        part = sparse.csc_array((matrices[keep], rows, ends), shape=(length, cells))
        parts.append(part if term < len(terms) else sparse.csc_array(part.sum(axis=1)[:, None]))
    if fixed is None:
        parts.append(sparse.csc_array((length, 1)))
    starts = np.searchsorted(keys, size * np.arange(size + 1))
    return starts, (keys % size).astype(np.int32), evened(sparse.hstack(parts, "csc").tocsr())


def row_sums(matrices: np.ndarray, corners: int, block: int) -> np.ndarray:
    """Sum each row of packed cell matrices over each component. Shape ``(cells, nd, block)``."""
    i, j = np.tril_indices(corners)
    sums = np.zeros((len(i), corners, block))
    sums[np.arange(len(i)), i, j % block] = sums[np.arange(len(i)), j, i % block] = 1.0
    return np.asarray(matrices @ sums.reshape(len(i), -1)).reshape(-1, corners, block)


def evened(matrix: sparse.csr_array) -> sparse.csr_array:
    """Pad the rows of odd length with a zero in the last column."""
    odd = np.diff(matrix.indptr) % 2
    ends = matrix.indptr[1:][odd > 0]
    arrays = (
        np.insert(matrix.data, ends, 0.0),
        np.insert(matrix.indices, ends, matrix.shape[1] - 1).astype(np.int32),
        (matrix.indptr + np.concatenate([[0], np.cumsum(odd)])).astype(np.int32),
    )
    return sparse.csr_array(arrays, shape=matrix.shape)
