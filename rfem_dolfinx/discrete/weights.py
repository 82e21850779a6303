"""The map from a query's data to the weight of each term in each cell, and its derivative."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.exponential_mean import ExponentialMean
from rfem_dolfinx.discrete.expressions import QUADRATURES, Formula, evaluate, leaves_in, slope
from rfem_dolfinx.discrete.leaves import Leaves
from rfem_dolfinx.kernels.point_values import add_at_places

# Formulas are evaluated on about this many values at a time: few enough for the intermediate
# arrays to stay in the cache, and enough to outweigh NumPy's cost for each call.
_TILE = 24_576

# One leaf's part of a term's derivative: a cell's weight changes by ``values[cell] @
# change[places[cell]]``. Both have a row for each cell.
Slope = tuple[np.ndarray, np.ndarray]


class Weights:
    """The weights of some terms.

    The weights of a block are a list with one C-contiguous array for each term. An array has a row
    for each query, and may be wider than the number of cells.

    Attributes:
        formulas: Each term's formula.
        leaves: Their leaves.
        cells: The number of cells.
        is_identity: Whether each weight is the field itself.
        exponentials: For each formula, its `ExponentialMean` if it is one.
    """

    def __init__(self, formulas: Sequence[Formula], leaves: Leaves) -> None:
        self.formulas = tuple(formulas)
        self.leaves = leaves
        self.cells = leaves.cells
        plain = leaves.components == 1 and leaves.starts is None
        self.is_identity = plain and set(formulas) == {("p", 0)}
        self._leaves_in = {formula: leaves_in(formula) for formula in self.formulas}
        used = {leaf for each in self._leaves_in.values() for leaf in each}
        points = [leaves.interpolants[j].table.shape[1] for kind, j in used if kind == "at"]
        points += [len(leaves.fixed[j]) for kind, j in used if kind == "fixed"]
        self._points = max(points, default=1)
        self.exponentials = {each: ExponentialMean.of(each, leaves) for each in self._leaves_in}

    def __call__(self, data: np.ndarray) -> list[np.ndarray]:
        """Return the weights of a block of data. Plain diffusion copies nothing."""
        if self.is_identity:
            return [data] * len(self.formulas)
        # One allocation is reused by malloc. Several are given back, and faulted in afresh.
        blocks = np.empty((len(self._leaves_in), len(data), self.cells))
        weights = dict(zip(self._leaves_in, blocks))
        left = {
            formula: block
            for formula, block in weights.items()
            if not ((quick := self.exponentials[formula]) and quick.fill(data, block))
        }
        if left:
            self._evaluate(data, left)
        return [weights[formula] for formula in self.formulas]

    def _evaluate(self, data: np.ndarray, weights: dict[Formula, np.ndarray]) -> None:
        """Fill each formula's block of weights, a tile at a time."""
        width = max(1, min(self.cells, _TILE // self._points))
        height = max(1, _TILE // (width * self._points))
        with np.errstate(all="ignore"):
            for first in range(0, len(data), height):
                rows = np.asarray(data[first : first + height], dtype=np.float64)
                for start in range(0, self.cells, width):
                    part = slice(start, start + width)
                    lookup = partial(self.leaves.values, data=rows, part=part)
                    known: dict[Formula, Any] = {}
                    for formula, block in weights.items():
                        block[first : first + height, None, part] = evaluate(formula, lookup, known)

    def of(self, row: np.ndarray) -> np.ndarray:
        """Return one query's weights, of shape ``(terms, cells)``."""
        return self.pick(self(row[None]), 0)

    def pick(self, weights: list[np.ndarray], row: int) -> np.ndarray:
        """Return one query's weights out of a block's, with shape ``(terms, cells)``."""
        if len(weights) == 1:  # No copy: callers only read weights.
            return np.asarray(weights[0][row : row + 1, : self.cells], dtype=np.float64)
        return np.array([block[row, : self.cells] for block in weights], dtype=np.float64)

    def restricted(self, cells: np.ndarray) -> "Weights":
        """Return the weights on some of the cells."""
        return Weights(self.formulas, self.leaves.restricted(cells))

    def slopes(self, row: np.ndarray) -> list[list[Slope]]:
        """Return each term's derivative in the coefficient, at one query's data.

        Outside a term's cells its weight may be anything, so a slope that is NaN counts as zero.
        """
        found: dict[Formula, list[Slope]] = {formula: [] for formula in self.formulas}
        for formula, places, by_point, table in self._point_slopes(row):
            with np.errstate(all="ignore"):
                values = np.einsum("qc,cqi->ci", by_point, table)
            values = np.where(np.isnan(values), 0.0, values)
            found[formula].append((places, np.broadcast_to(values, places.shape)))
        return [found[formula] for formula in self.formulas]

    def pull_back(self, row: np.ndarray, by_weight: Sequence[np.ndarray]) -> np.ndarray:
        """Turn a derivative in each term's weights into one in the coefficient, unassembled."""
        result = np.zeros(self.leaves.length)
        if self.is_identity:
            result[: self.cells] = sum(by_weight[1:], by_weight[0])
            return result
        by_formula: dict[Formula, Any] = {}
        for formula, derivative in zip(self.formulas, by_weight, strict=True):
            by_formula[formula] = by_formula.get(formula, 0.0) + derivative
        for formula, places, by_point, table in self._point_slopes(row):
            add_at_places(by_formula[formula], places, by_point, table, result)
        return result

    def _point_slopes(
        self, row: np.ndarray
    ) -> Iterator[tuple[Formula, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield, for each formula and leaf, the places read, the slope by point, and the table."""
        lookup = partial(self.leaves.values, data=row[None])
        known: dict[Formula, Any] = {}
        inner: dict[tuple[Formula, Formula], Any] = {}
        for formula, leaves in self._leaves_in.items():
            pointwise = formula[1] if formula[0] in QUADRATURES else formula
            for leaf in filter(self.leaves.reads_coefficient, leaves):
                with np.errstate(all="ignore"):
                    if (pointwise, leaf) not in inner:
                        inner[pointwise, leaf] = slope(pointwise, leaf, lookup, known)
                    if (by_point := inner[pointwise, leaf]) is None:
                        continue
                    arrays = self._at_its_points(formula, leaf, by_point)
                yield formula, *arrays

    def _at_its_points(
        self, formula: Formula, leaf: Formula, by_point: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        interpolant = self.leaves.interpolant(leaf)
        table = interpolant.table
        by_point = np.asarray(by_point)[0] if np.ndim(by_point) else np.full((1, 1), by_point)
        if formula[0] == "point":
            index = int(formula[2][1])
            by_point = by_point[min(index, len(by_point) - 1)][None]
            table = table[:, min(index, table.shape[1] - 1), None]
        elif formula[0] in QUADRATURES:
            shares = self.leaves.fixed[formula[2][1]]
            by_point = np.where(shares == 0, 0.0, shares * by_point)
        return interpolant.places, by_point, table


def push_forward(slopes: list[list[Slope]], change: np.ndarray, cells: int) -> np.ndarray:
    """Return the change in each term's weights under a change in the coefficient."""
    result = np.zeros((len(slopes), cells))
    for total, parts in zip(result, slopes, strict=True):
        for places, values in parts:
            total += np.einsum("ci,ci->c", values, change[places])
    return result


def uniform_values(formulas: Sequence[Formula], constants: np.ndarray) -> np.ndarray:
    """Evaluate formulas that hold only Constants, on rows of entries: ``(rows, formulas)``."""
    result = np.empty((len(constants), len(formulas)))
    known: dict[Formula, Any] = {}
    with np.errstate(all="ignore"):
        for column, formula in enumerate(formulas):
            result[:, column] = evaluate(formula, lambda leaf: constants[:, leaf[1]], known)
    return result
