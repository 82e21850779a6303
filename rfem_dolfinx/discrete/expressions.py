"""Formulas: the weights as functions of a query's data, with their derivatives.

A *formula* is a nested tuple, so that it hashes, pickles and is saved as JSON. ``("c", 2.0)`` is a
number, ``("exp", formula)`` an operation, and the rest are the *leaves* that `Leaves` describes.
Values have shape ``(queries, points, cells)``, with 1 along an axis on which they do not vary.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.exp import exp
from rfem_dolfinx.kernels.point_values import weighted_mean

Formula = tuple[Any, ...]
# Gives the values of a leaf.
Lookup = Callable[[Formula], Any]

UNIT: Formula = ("c", 1.0)
ZERO: Formula = ("c", 0.0)
LEAVES = ("p", "mu", "at", "fixed")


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
    # These take a weight from a cell's quadrature points to the cell. They are always outermost.
    "point": (lambda values, index: values[:, int(index) : int(index) + 1],),
    "mean": (lambda values, shares: weighted_mean(values, shares[0], False),),
    "positive_mean": (lambda values, shares: weighted_mean(values, shares[0], True),),
}
QUADRATURES = ("point", "mean", "positive_mean")


def evaluate(formula: Formula, lookup: Lookup, known: dict[Formula, Any]) -> Any:
    """Evaluate a formula, reusing the ``known`` values and adding to them."""
    name, *operands = formula
    if name == "c":
        return np.float64(operands[0])
    if (value := known.get(formula)) is None:
        if name in LEAVES:
            value = lookup(formula)
        else:
            value = OPERATIONS[name][0](*(evaluate(each, lookup, known) for each in operands))
        known[formula] = value
    return value


def slope(formula: Formula, leaf: Formula, lookup: Lookup, known: dict[Formula, Any]) -> Any:
    """Differentiate a formula in one of its leaves, point by point. None stands for zero."""
    name, *operands = formula
    if name == "c" or name in LEAVES:
        return 1.0 if formula == leaf else None
    slopes = [slope(each, leaf, lookup, known) for each in operands]
    if all(each is None for each in slopes):
        return None
    values = [evaluate(each, lookup, known) for each in operands]
    if name == "conditional":  # Select, since the branch not taken may be NaN.
        return np.where(values[0], *(0.0 if each is None else each for each in slopes[1:]))
    result = evaluate(formula, lookup, known)
    parts = [
        partial(result, *values) * inner
        for partial, inner in zip(OPERATIONS[name][1:], slopes, strict=False)
        if inner is not None
    ]
    return sum(parts[1:], parts[0]) if parts else None


def leaves_in(formula: Formula) -> list[Formula]:
    """Return a formula's distinct leaves, in order."""
    name, *operands = formula
    if name in LEAVES:
        return [formula]
    if name == "c":
        return []
    return sorted({leaf for each in operands for leaf in leaves_in(each)})


def is_uniform(formula: Formula) -> bool:
    """Tell whether a formula holds only Constants, and so is the same in every cell."""
    return all(kind == "mu" for kind, _ in leaves_in(formula))


def scaled(formula: Formula, factor: float) -> Formula:
    """Return a multiple of a formula."""
    if formula == UNIT:
        return ("c", factor)
    return formula if factor == 1 else ("mul", ("c", factor), formula)


def product(left: Formula, right: Formula) -> Formula:
    """Return the product of two formulas, which is the same in either order."""
    if UNIT in (left, right):
        return right if left == UNIT else left
    return ("mul", *sorted((left, right), key=repr))


def reciprocal(formula: Formula) -> Formula:
    """Return one over a formula."""
    return UNIT if formula == UNIT else ("div", UNIT, formula)


def describe(formula: Formula, name_of: Callable[[Formula], str]) -> str:
    """Write a formula for a message."""
    name, *operands = formula
    if name in LEAVES:
        return name_of(formula)
    if name == "c":
        return f"{operands[0]:g}"
    if name in QUADRATURES:
        return describe(operands[0], name_of)
    texts = [describe(each, name_of) for each in operands]
    symbol = {"add": " + ", "mul": " * ", "div": " / ", "pow": "**"}.get(name)
    return f"({symbol.join(texts)})" if symbol else f"{name}({', '.join(texts)})"


def from_lists(formula: Sequence[Any]) -> Formula:
    """Restore a formula that JSON has turned into lists."""
    return tuple(from_lists(each) if isinstance(each, list | tuple) else each for each in formula)
