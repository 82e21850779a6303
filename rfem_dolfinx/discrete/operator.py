"""The operator as a weighted sum of cell matrices, and what is computed from them directly."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.kernels.simd import kernel, read_only

# Up to so many dofs in a cell, unrolled loops are twice as quick, and worth a compilation.
_UNROLLED = 8


@dataclass(frozen=True)
class AffineOperator:
    """The parts of the system that depend on the field, on this rank's owned cells.

    With weights w of shape ``(terms, cells)``, the operator's terms first, a cell adds
    ``sum(w[t] * matrices[t])`` to the matrix and ``sum(w[len(matrices) + t] * loads[t])`` to the
    load. Results over the dofs are *unassembled*: the true vector is their sum over the ranks.

    Attributes:
        dofs: Shape ``(cells, nd)``: each cell's indices into a solution row.
        matrices: For each term, the packed lower triangles K_l, of shape ``(cells, nd(nd+1)/2)``.
        loads: For each term of the load, shape ``(cells, nd)``.
    """

    dofs: np.ndarray
    matrices: tuple[np.ndarray, ...]
    loads: tuple[np.ndarray, ...]

    def apply(self, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Multiply columns, of shape ``(dofs, k)``, by the weighted operator."""
        columns = np.ascontiguousarray(columns, dtype=np.float64)
        result = np.zeros_like(columns)
        for matrices, weight in zip(self.matrices, weights, strict=False):
            add_product(self.dofs, matrices, weight, columns, result)
        return result

    def load(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Return the weighted load."""
        return np.asarray(self.loads_of([row[None] for row in weights], size)[0])

    def loads_of(self, weights: list[np.ndarray], size: int) -> np.ndarray:
        """Return the weighted load for each row of a block's weights."""
        result = np.zeros((len(weights[0]), size))
        for vectors, block in zip(self.loads, weights[len(self.matrices) :], strict=True):
            _add_loads(self.dofs, vectors, read_only(block), result)
        return result

    def sensitivity(self, adjoint: np.ndarray, state: np.ndarray) -> list[np.ndarray]:
        """Differentiate ``adjoint @ (load - operator @ state)`` in each term's weights.

        Given a row of each for several loads, it differentiates the sum.
        """
        left, right = (np.ascontiguousarray(np.atleast_2d(each).T) for each in (adjoint, state))
        by_matrix = []
        if left.shape[1] == 1:
            size = self.dofs.shape[1]
            given = left[:, 0], right[:, 0], (0,) * size * (size <= _UNROLLED)
            by_matrix = [_losses(self.dofs, matrices, *given) for matrices in self.matrices]
        elif self.matrices:
            products = _pair_sums(self.dofs, left, right)
            by_matrix = [-_row_products(matrices, products) for matrices in self.matrices]
        if not self.loads:
            return by_matrix
        by_cell = left.sum(axis=1).take(self.dofs)
        return by_matrix + [_row_products(vectors, by_cell) for vectors in self.loads]


@kernel
def add_product(
    dofs: np.ndarray, matrices: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add the product of the weighted cell matrices with the columns x to ``out``."""
    for cell in range(len(dofs)):
        for i in range(dofs.shape[1]):
            target = out[dofs[cell, i]]
            for j in range(dofs.shape[1]):
                high = max(i, j)
                entry = matrices[cell, high * (high + 1) // 2 + min(i, j)]
                if entry != 0.0:  # Outside a term's cells its weight may be anything.
                    entry *= weights[cell]
                    source = x[dofs[cell, j]]
                    for k in range(len(source)):
                        target[k] += entry * source[k]


@kernel
def _add_loads(dofs: np.ndarray, vectors: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for cell in range(len(dofs)):
            for i in range(dofs.shape[1]):
                if vectors[cell, i] != 0.0:
                    out[row, np.uint32(dofs[cell, i])] += weights[row, cell] * vectors[cell, i]


@kernel
def _losses(
    dofs: np.ndarray, matrices: np.ndarray, x: np.ndarray, y: np.ndarray, unrolled: tuple[int, ...]
) -> np.ndarray:
    """Return minus the `energies` of two vectors. A tuple's length is known to the compiler."""
    result, size = np.empty(len(dofs)), len(unrolled) or dofs.shape[1]
    for cell in range(len(dofs)):
        total = 0.0
        for i in range(size):
            row = np.uint32(dofs[cell, i])
            for j in range(i + 1):
                column, entry = np.uint32(dofs[cell, j]), np.uint64(i * (i + 1) // 2 + j)
                total -= matrices[cell, entry] * (x[row] * y[column] + (j < i) * x[column] * y[row])
        result[cell] = total
    return result


@kernel
def _pair_sums(dofs: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return what multiplies each entry of a packed cell matrix in `energies`."""
    cells, size = dofs.shape
    result = np.empty((cells, size * (size + 1) // 2))
    for cell in range(cells):
        entry = 0
        for i in range(size):
            row = np.uint32(dofs[cell, i])
            for j in range(i + 1):
                column, total = np.uint32(dofs[cell, j]), 0.0
                for k in range(x.shape[1]):
                    total += x[row, k] * y[column, k] + x[column, k] * y[row, k]
                result[cell, entry] = total if j < i else 0.5 * total
                entry += 1
    return result


@kernel
def _row_products(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    result = np.empty(len(x))
    for row in range(len(x)):
        total = 0.0
        for k in range(x.shape[1]):
            total += x[row, k] * y[row, k]
        result[row] = total
    return result


@kernel
def energies(dofs: np.ndarray, matrices: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return, for each cell, the sum over the columns k of ``x[:, k] @ K_l @ y[:, k]``."""
    result, sums = np.empty(len(dofs)), np.empty(x.shape[1])
    for cell in range(len(dofs)):
        sums[:] = 0.0
        for i in range(dofs.shape[1]):
            left = x[dofs[cell, i]]
            for j in range(dofs.shape[1]):
                high = max(i, j)
                entry = matrices[cell, high * (high + 1) // 2 + min(i, j)]
                right = y[dofs[cell, j]]
                for k in range(len(sums)):
                    sums[k] += entry * left[k] * right[k]
        result[cell] = sums.sum()
    return result
