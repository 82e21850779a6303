"""Loads and outputs: their fixed vectors, and the parts that change with a query's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.discrete.weights import Weights, push_forward
from rfem_dolfinx.kernels.row_products import products
from rfem_dolfinx.kernels.simd import kernel


@dataclass(frozen=True)
class WeightedForm:
    """The terms of one linear form that hold the coefficient or a parameter.

    Attributes:
        index: Which of the loads, or of the outputs, it belongs to.
        name: What a message calls that.
        cells: The owned cells on which it is not zero.
        terms: Its vectors on those cells.
        weights: Their weights there.
    """

    index: int
    name: str
    cells: np.ndarray
    terms: AffineOperator
    weights: Weights

    def vectors(self, data: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
        """Return its unassembled vector for each row of data. Call it inside ``together()``."""
        result = self.terms.loads_of(self.weights(data), size)
        self.require_finite(result, numbers)
        return result

    def require_finite(self, values: np.ndarray, numbers: np.ndarray) -> None:
        """Raise unless each query's row of values is finite."""
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(f"{self.name} is NaN or infinite for field {numbers[finite.argmin()]}")

    def pull_back(self, row: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Differentiate its product with a vector in the coefficient. The result is unassembled."""
        return self.weights.pull_back(row, self.terms.sensitivity(vector, vector))

    def change(self, row: np.ndarray, direction: np.ndarray, size: int) -> np.ndarray:
        """Return the change in its vector under a change in the coefficient."""
        weights = push_forward(self.weights.slopes(row), direction, len(self.cells))
        return self.terms.load(weights, size)


@dataclass(frozen=True)
class LinearForms:
    """Several loads, or several outputs. Their vectors are unassembled: the ranks' parts add up.

    Attributes:
        matrix: The parts that no query changes: a SciPy ``csr_array`` with a row for each form.
        weighted: The other parts.
    """

    matrix: Any
    weighted: tuple[WeightedForm, ...] = ()

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def of_rows(self, rows: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Return this rank's part of the fixed parts' values on rows ``(queries, k, dofs)``.

        If ``absolute``, the magnitudes of the terms are added.
        """
        matrix, values = self.matrix, np.empty((*rows.shape[:2], len(self)))
        _products(matrix.indptr, matrix.indices, matrix.data, rows, absolute, values)
        return values

    def vectors(self, data: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return shape ``(queries, forms, dofs)``, with one query if none changes them."""
        fixed = np.asarray(self.matrix.toarray()[None])
        if not self.weighted:
            return fixed
        result = np.repeat(fixed, len(data), axis=0)
        for form in self.weighted:
            result[:, form.index] += form.vectors(data, numbers, result.shape[2])
        return result

    def combined(self, mixes: np.ndarray) -> np.ndarray:
        """Return as rows the fixed parts of mixtures ``(fields, j, forms)``."""
        rows = products([self.matrix], mixes.reshape(-1, 1, len(self)), transpose=True)
        return rows.reshape(*mixes.shape[:2], rows.shape[2])


@kernel
def _products(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    rows: np.ndarray,
    absolute: bool,
    out: np.ndarray,
) -> None:
    for query in range(len(rows)):
        for load in range(rows.shape[1]):
            row = rows[query, load]
            for form in range(len(starts) - 1):
                total = 0.0
                for at in range(np.uint64(starts[form]), np.uint64(starts[form + 1])):
                    term = entries[at] * row[np.uint32(columns[at])]
                    total += abs(term) if absolute else term
                out[query, load, form] = total
