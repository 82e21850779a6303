"""Splits a form into a sum of (function of the variables) x (form without them).

The *variables* are the coefficient and the parameters.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.transformer import strip_variables

from rfem_dolfinx.discrete.expressions import (
    OPERATIONS,
    UNIT,
    ZERO,
    Formula,
    evaluate,
    product,
    reciprocal,
    scaled,
)
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.leaf_tables import LeafTables
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.forms.quadrature import rule_of

# A function of the variables is a sum of multiples of formulas.
Combination = dict[Formula, float]
# Any other expression is a sum of formulas times UFL expressions that lack the variables.
Separated = dict[Formula, Any]
# A factor that would split into more terms than this stays one weight: each term costs memory.
_MOST_TERMS = 32
# exp(m - g) stays one weight if exp(-g) is beyond this or its inverse: exp(m) might overflow alone.
_HUGE = 1e100
# What a node holds, as bits: variables, fixed data that vary in space, and test or trial functions.
_VARIABLE, _SPATIAL, _ARGUMENT = 1, 2, 4
_NAMES = {"sum": "add", "product": "mul", "division": "div", "power": "pow"}


def separate(
    integrals: Sequence[ufl.Integral], tables: LeafTables, keep_sums: bool
) -> dict[Formula, list[ufl.Integral]]:
    """Return the integrals that each weight multiplies. Those under `UNIT` have no weight.

    Args:
        integrals: A form's integrals, from `pinned_integrals`.
        tables: Takes the weights' leaves.
        keep_sums: Whether a factor such as ``1 + y * sin(x)`` stays one weight. It is that sum,
            and not each of its terms, that must be positive in an operator.
    """
    try:
        parts = _separate(integrals, tables, keep_sums)
        # UFL's order of operands depends on what else a program has made. A file's must not.
        return _separate(integrals, tables, keep_sums) if tables.sort_new() else parts
    except RecursionError:
        raise UnsupportedFormError(
            "a form is nested too deeply, as a sum of some 200 terms is. Add the terms up in a "
            "Function, or pass them as a RandomField"
        ) from None


def _separate(
    integrals: Sequence[ufl.Integral], tables: LeafTables, keep_sums: bool
) -> dict[Formula, list[ufl.Integral]]:
    parts: dict[Formula, list[ufl.Integral]] = {}
    for integral in integrals:
        if not tables.setting.sources.held_by(integral):
            parts.setdefault(UNIT, []).append(integral)
            continue
        scalar = expand_indices(strip_variables(integral.integrand()))
        for weight, integrand in _Separator(integral, tables, keep_sums).split(scalar).items():
            parts.setdefault(weight, []).append(integral.reconstruct(integrand=integrand))
    return parts


def _formula(combination: Combination) -> Formula:
    terms = [scaled(atom, combination[atom]) for atom in sorted(combination, key=repr)]
    total = terms[0] if terms else ZERO
    for term in terms[1:]:
        total = ("add", total, term)
    return total


def _normalised(combination: Combination) -> tuple[Formula, float]:
    """Take out a factor, so that multiples of one weight get the same formula."""
    atoms = sorted((atom for atom in combination if atom != UNIT), key=repr)
    if not atoms:
        return UNIT, combination.get(UNIT, 0.0)
    factor = combination[atoms[0]]
    return _formula({a: float(f"{c / factor:.15g}") for a, c in combination.items()}), factor


class _Separator:
    """Walks one integral's scalar integrand, whose indices have been expanded."""

    def __init__(self, integral: ufl.Integral, tables: LeafTables, keep_sums: bool) -> None:
        self._integral = integral
        self._tables = tables
        self._mesh = tables.setting.forms.space.mesh
        self._rule = rule_of(integral, self._mesh)
        self._most = 1 if keep_sums else _MOST_TERMS
        self._kinds: dict[Any, int] = {}
        self._splits: dict[Any, Separated | None] = {}
        self._constants: dict[float, Any] = {1.0: ufl.as_ufl(1.0)}

    def split(self, node: Any) -> Separated:
        """Separate a node. A factor that will not separate becomes a weight as a whole."""
        result = self._separated(node)
        if result is not None:
            return result
        if self._kind(node) & _ARGUMENT:
            raise UnsupportedFormError(
                f"the term {self._quote(node)} is not a function of the coefficient and the "
                "parameters times a fixed factor"
            )
        return self._whole(node)

    def _separated(self, node: Any) -> Separated | None:
        """Separate a node without making leaves of its fixed factors, if that can be done."""
        if node not in self._splits:
            kind = self._kind(node)
            result: Separated | None
            if not kind & _VARIABLE:
                result = {UNIT: node}
            elif kind == _VARIABLE:
                result = self._whole(node)
            else:
                result = self._mixed(node)
                if result and not kind & _ARGUMENT and len(result) > self._most:
                    result = None
            self._splits[node] = result
        return self._splits[node]

    def _quote(self, node: Any) -> str:
        return quote(node, self._tables.setting.sources)

    def _whole(self, node: Any) -> Separated:
        weight, factor = _normalised(self._combination(node))
        return {weight: self._constant(factor)}

    def _kind(self, node: Any) -> int:
        if node not in self._kinds:
            kind = 0
            if not node._ufl_is_terminal_:
                for each in node.ufl_operands:
                    kind |= self._kind(each)
            elif isinstance(node, classes.Argument):
                kind = _ARGUMENT
            elif isinstance(node, fem.Function | fem.Constant):
                changes = self._tables.setting.sources.find(node) is not None
                kind = _VARIABLE if changes else _SPATIAL * isinstance(node, fem.Function)
            elif not isinstance(node, classes.ConstantValue | classes.MultiIndex):
                kind = _SPATIAL
            self._kinds[node] = kind
        return self._kinds[node]

    def _constant(self, value: float) -> Any:
        # A Constant, not a literal: another value then reuses the compiled form.
        if value not in self._constants:
            self._constants[value] = fem.Constant(self._mesh, np.float64(value))
        return self._constants[value]

    def _mixed(self, node: Any) -> Separated | None:
        if isinstance(node, classes.Exp | classes.Power | classes.Sqrt | classes.Abs):
            return self._power(node)
        is_conditional = isinstance(node, classes.Conditional)
        if not (
            is_conditional or isinstance(node, classes.Sum | classes.Product | classes.Division)
        ):
            return None
        has_argument = self._kind(node) & _ARGUMENT
        read = self.split if has_argument else self._separated
        left, right = map(read, node.ufl_operands[-2:])
        if left is None or right is None:
            return None
        if is_conditional:
            return self._conditional(node, left, right)
        if isinstance(node, classes.Sum):
            return _collect([*left.items(), *right.items()])
        if isinstance(node, classes.Product):
            pairs = [(v, f, w, g) for v, f in left.items() for w, g in right.items()]
            return _collect((product(v, w), f * g) for v, f, w, g in pairs)
        if len(right) != 1:
            if not has_argument:
                return None
            right = self._whole(node.ufl_operands[1])
        ((w, g),) = right.items()
        return _collect((product(v, reciprocal(w)), f / g) for v, f in left.items())

    def _conditional(self, node: Any, yes: Separated, no: Separated) -> Separated | None:
        condition = node.ufl_operands[0]
        kind = self._kind(condition)
        if not kind & _VARIABLE:
            zero = ufl.as_ufl(0.0)
            return {
                w: ufl.conditional(condition, yes.get(w, zero), no.get(w, zero)) for w in yes | no
            }
        if kind != _VARIABLE and not self._kind(node) & _ARGUMENT:
            return None
        test = _formula(self._combination(condition))
        when_yes = [(("conditional", test, w, ZERO), f) for w, f in yes.items()]
        return _collect(when_yes + [(("conditional", test, ZERO, w), f) for w, f in no.items()])

    def _power(self, node: Any) -> Separated | None:
        """Split powers of a product, and exponentials of a sum."""
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        if isinstance(node, classes.Exp) or not self._kind(first):
            base = () if isinstance(node, classes.Exp) else (first,)
            if not isinstance(last, classes.Sum):
                return None
            try:
                halves = [node._ufl_expr_reconstruct_(*base, each) for each in last.ufl_operands]
            except OverflowError:  # UFL works out the exponential of a number at once.
                return None
            peaks = [self._range(each)[1] for each in halves if not self._kind(each) & _VARIABLE]
            in_range = all(1 / _HUGE < peak < _HUGE for peak in peaks)
            return self._separated(halves[0] * halves[1]) if in_range else None
        if isinstance(node, classes.Power) and self._kind(last):
            return None
        rest = (last,) if isinstance(node, classes.Power) else ()
        if (parts := self._separated(first)) is None:
            return None
        if len(parts) == 1:
            ((weight, factor),) = parts.items()
            numbers = [_formula(self._combination(each)) for each in rest]
            name = "pow" if rest else node._ufl_handler_name_
            if name == "sqrt" or (rest and not float(numbers[0][1]).is_integer()):
                # A root of a product is the product of the roots only if neither is negative.
                low, high = self._range(factor)
                if low < 0 < high:
                    return None
                if low < 0:
                    weight, factor = scaled(weight, -1.0), -factor
            return {(name, weight, *numbers): node._ufl_expr_reconstruct_(factor, *rest)}
        if rest and isinstance(last, classes.IntValue) and 1 < int(last) <= 4:
            return self._separated(first ** (int(last) - 1) * first)
        return None

    def _range(self, node: Any) -> tuple[float, float]:
        """Return the least and the greatest value of a factor without variables. Collective."""
        if self._kind(node):
            return self._tables.extremes(node, self._rule, self._integral)
        value = self._combination(node).get(UNIT, 0.0)
        return value, value

    def _combination(self, node: Any) -> Combination:
        """Translate a factor. Constants that are not variables count at their present values."""
        if self._kind(node) == _SPATIAL:
            number = (
                ufl.conditional(node, 1.0, 0.0) if isinstance(node, classes.Condition) else node
            )
            return {self._tables.fixed(number, self._rule, self._integral): 1.0}
        if isinstance(node, classes.Indexed) or node._ufl_is_terminal_:
            return self._leaf(node)
        name = _NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        if name not in OPERATIONS:
            raise UnsupportedFormError(
                f"the function of the coefficient or of a parameter in {self._quote(node)} is "
                "unknown"
            )
        parts = [self._combination(each) for each in node.ufl_operands]
        formulas = [_formula(part) for part in parts]
        if all(formula[0] == "c" for formula in formulas):
            with np.errstate(all="ignore"):
                return {UNIT: float(evaluate((name, *formulas), lambda leaf: None, {}))}
        if name == "add":
            total = {a: parts[0].get(a, 0.0) + parts[1].get(a, 0.0) for a in parts[0] | parts[1]}
            return {atom: factor for atom, factor in total.items() if factor}
        if name in ("mul", "div"):
            (left, a), (right, b) = map(_normalised, parts)
            if name == "div":
                right, b = reciprocal(right), 1 / b if b else math.inf
            if a * b == 0:
                return {}
            if right == UNIT or (left == UNIT and name == "mul"):
                rest, factor = (parts[0], b) if right == UNIT else (parts[1], a)
                return {atom: factor * value for atom, value in rest.items()}
            return {product(left, right): a * b}
        if name == "pow" and formulas[0][0] == "c" and formulas[0][1] > 0:
            return {("exp", scaled(formulas[1], math.log(formulas[0][1]))): 1.0}
        return {(name, *formulas): 1.0}

    def _leaf(self, node: Any) -> Combination:
        if self._kind(node):
            return {self._tables.variable(node, self._rule): 1.0}
        terminal, index = node, tuple[int, ...]()
        if isinstance(node, classes.Indexed):
            terminal, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        is_constant = isinstance(terminal, classes.Constant)
        return {UNIT: float(terminal.value[index] if is_constant else node(()))}


def _collect(items: Iterable[tuple[Formula, Any]]) -> Separated:
    result: Separated = {}
    for weight, expression in items:
        result[weight] = result[weight] + expression if weight in result else expression
    return {weight: each for weight, each in result.items() if not isinstance(each, classes.Zero)}
