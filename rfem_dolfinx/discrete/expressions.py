"""The cell weights as functions of the coefficient, with their derivatives.

A *formula* is a nested tuple, so that it hashes, pickles and is saved as JSON: ``("p", k)`` is the
coefficient's k-th component, ``("c", 2.0)`` a number and ``("exp", formula)`` an operation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.exp import exp

Formula = tuple[Any, ...]


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent in (3, 4):
        square = base * base
        return square * (base if exponent == 3 else square)
    return np.asarray(base) ** exponent


def _erf(x: Any) -> Any:
    return np.vectorize(math.erf, otypes=[np.float64])(x)


def _test(comparison: Any) -> tuple[Callable[..., Any], ...]:
    return (lambda *operands: comparison(*operands) * 1.0,)


# Each operation, then its partial derivative in each operand, given the result and the operands.
OPERATIONS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (np.add, lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "mul": (np.multiply, lambda y, a, b: b, lambda y, a, b: a),
    "div": (np.divide, lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "pow": (_power, lambda y, a, b: b * _power(a, b - 1), lambda y, a, b: y * np.log(a)),
    "exp": (exp, lambda y, a: y),
    "ln": (np.log, lambda y, a: 1 / a),
    "sqrt": (np.sqrt, lambda y, a: 0.5 / y),
    "abs": (np.abs, lambda y, a: np.sign(a)),
    "sin": (np.sin, lambda y, a: np.cos(a)),
    "cos": (np.cos, lambda y, a: -np.sin(a)),
    "tan": (np.tan, lambda y, a: 1 + y * y),
    "sinh": (np.sinh, lambda y, a: np.cosh(a)),
    "cosh": (np.cosh, lambda y, a: np.sinh(a)),
    "tanh": (np.tanh, lambda y, a: 1 - y * y),
    "asin": (np.arcsin, lambda y, a: 1 / np.cos(y)),
    "acos": (np.arccos, lambda y, a: -1 / np.sin(y)),
    "atan": (np.arctan, lambda y, a: 1 / (1 + a * a)),
    "atan2": (
        np.arctan2,
        lambda y, a, b: b / (a * a + b * b),
        lambda y, a, b: -a / (a * a + b * b),
    ),
    "erf": (_erf, lambda y, a: 2 / math.sqrt(math.pi) * np.exp(-a * a)),
    "min_value": (np.minimum, lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
    "max_value": (np.maximum, lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
    "conditional": (np.where,),
    "lt": _test(np.less),
    "gt": _test(np.greater),
    "le": _test(np.less_equal),
    "ge": _test(np.greater_equal),
    "eq": _test(np.equal),
    "ne": _test(np.not_equal),
    "and_condition": _test(np.logical_and),
    "or_condition": _test(np.logical_or),
    "not_condition": _test(np.logical_not),
}


def evaluate(formula: Formula, field: np.ndarray, known: dict[Formula, Any]) -> Any:
    """Evaluate a formula on a field of shape ``(cells, components)``, reusing ``known`` values."""
    name, *operands = formula
    if name == "p":
        return field[:, operands[0]]
    if name == "c":
        return np.float64(operands[0])
    if formula not in known:
        known[formula] = OPERATIONS[name][0](*(evaluate(each, field, known) for each in operands))
    return known[formula]


def _slope(formula: Formula, component: int, field: np.ndarray, known: dict[Formula, Any]) -> Any:
    """Differentiate a formula in one component of the field. None stands for zero."""
    name, *operands = formula
    if name in ("p", "c"):
        return 1.0 if formula == ("p", component) else None
    values = [evaluate(each, field, known) for each in operands]
    slopes = [_slope(each, component, field, known) for each in operands]
    if name == "conditional":  # Select, since the branch not taken may be NaN.
        return np.where(values[0], *(0.0 if slope is None else slope for slope in slopes[1:]))
    result = evaluate(formula, field, known)
    parts = [
        partial(result, *values) * slope
        for partial, slope in zip(OPERATIONS[name][1:], slopes, strict=False)
        if slope is not None
    ]
    return sum(parts[1:], parts[0]) if parts else None


def describe(formula: Formula, components: int = 1) -> str:
    """Write a formula for a message."""
    name, *operands = formula
    if name == "p":
        return "p" if components == 1 else f"p[{operands[0]}]"
    if name == "c":
        return f"{operands[0]:g}"
    texts = [describe(each, components) for each in operands]
    symbol = {"add": " + ", "mul": " * ", "div": " / ", "pow": "**"}.get(name)
    return f"({symbol.join(texts)})" if symbol else f"{name}({', '.join(texts)})"


def from_lists(formula: Sequence[Any]) -> Formula:
    """Restore a formula that JSON has turned into lists."""
    return tuple(from_lists(each) if isinstance(each, list | tuple) else each for each in formula)


class Weights:
    """The map from fields to the weight of each term in each cell.

    The weights of a block are a list with one C-contiguous array for each term. An array has a row
    for each field, and may be wider than the number of cells.
    """

    def __init__(self, formulas: Sequence[Formula], components: int, cells: int) -> None:
        """Keep the formulas."""
        self.formulas, self.components, self.cells = tuple(formulas), components, cells
        self.is_identity = components == 1 and set(formulas) == {("p", 0)}

    def by_cell(self, field: np.ndarray) -> np.ndarray:
        """Return a field's owned values, of shape ``(cells, components)``."""
        owned = field[: self.cells * self.components]
        return np.asarray(owned, dtype=np.float64).reshape(self.cells, self.components)

    def __call__(self, fields: np.ndarray) -> list[np.ndarray]:
        """Return the weights of a block of fields. Plain diffusion copies nothing."""
        if self.is_identity:
            return [fields] * len(self.formulas)
        weights = {formula: np.empty((len(fields), self.cells)) for formula in self.formulas}
        with np.errstate(all="ignore"):
            for row, field in enumerate(fields):
                values, known = self.by_cell(field), dict[Formula, Any]()
                for (name, *operands), block in weights.items():
                    function = OPERATIONS[name][0] if name in OPERATIONS else None
                    if function is exp or isinstance(function, np.ufunc):
                        function(*(evaluate(x, values, known) for x in operands), out=block[row])
                    else:
                        block[row] = evaluate((name, *operands), values, known)
        return [weights[formula] for formula in self.formulas]

    def of(self, field: np.ndarray) -> np.ndarray:
        """Return one field's weights, of shape ``(terms, cells)``."""
        rows = [block[0, : self.cells] for block in self(field[None])]
        if len(rows) == 1:  # No copy: callers only read weights.
            return np.asarray(rows[0], dtype=np.float64)[None]
        return np.array(rows, dtype=np.float64)

    def pull_back(self, field: np.ndarray, by_weight: Sequence[np.ndarray]) -> np.ndarray:
        """Turn a derivative in each term's weights into one in the field's owned values."""
        if self.is_identity:
            return np.asarray(sum(by_weight[1:], by_weight[0]))
        values, known = self.by_cell(field), dict[Formula, Any]()
        result = np.zeros_like(values)
        with np.errstate(all="ignore"):
            for component in range(self.components):
                for formula, derivative in zip(self.formulas, by_weight, strict=True):
                    slope = _slope(formula, component, values, known)
                    if slope is not None:
                        # Outside a term's cells its weight may be anything, and counts for nothing.
                        result[:, component] += np.where(derivative == 0, 0.0, slope * derivative)
        return result.ravel()
