"""Splits a form into a sum of (function of the coefficient) x (form without the coefficient)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.transformer import strip_variables

from rfem_dolfinx.discrete.expressions import OPERATIONS, Formula, evaluate
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compat import stored_at

UNIT: Formula = ("c", 1.0)
# A function of the coefficient alone is a sum of multiples of formulas.
Combination = dict[Formula, float]
# Any other expression is a sum of formulas times UFL expressions that lack the coefficient.
Separated = dict[Formula, Any]
_MOST_TERMS = 32


def quote(expression: Any, limit: int = 200) -> str:
    """Write a UFL expression for a message."""
    text = " ".join(str(expression).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def separate(form: ufl.Form, coefficient: fem.Function) -> dict[Formula, list[ufl.Integral]]:
    """Return the integrals that each weight multiplies. Those under `UNIT` have no weight.

    Each keeps the quadrature rule that FFCx would choose for the user's own integral, so that the
    parts add up to the user's matrix on curved cells too.
    """
    grouped = group_form_integrals(
        preprocess_form(form, False), form.ufl_domains(), do_append_everywhere_integrals=False
    )
    separator, parts = _Separator(coefficient), dict[Formula, list[ufl.Integral]]()
    data = {kind: each[0] for kind, each in form.subdomain_data()[form.ufl_domain()].items()}
    for integral in attach_estimated_degrees(grouped).integrals():
        metadata = dict(apply_integral_scaling(integral).metadata())
        estimate = int(np.max(metadata.pop("estimated_polynomial_degree")))
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = estimate
        scalar = expand_indices(strip_variables(integral.integrand()))
        for weight, integrand in separator.split(scalar).items():
            parts.setdefault(weight, []).extend(
                integral.reconstruct(
                    integrand=integrand,
                    metadata=metadata,
                    subdomain_id="everywhere" if tag == "otherwise" else tag,
                    subdomain_data=data[integral.integral_type()],
                )
                for tag in integral.subdomain_id()
            )
    return parts


def scaled(formula: Formula, factor: float) -> Formula:
    """Return a multiple of a formula."""
    if formula == UNIT:
        return ("c", factor)
    return formula if factor == 1 else ("mul", ("c", factor), formula)


def _formula(combination: Combination) -> Formula:
    terms = [scaled(atom, combination[atom]) for atom in sorted(combination, key=repr)]
    total = terms[0] if terms else ("c", 0.0)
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


def _product(left: Formula, right: Formula) -> Formula:
    if UNIT in (left, right):
        return right if left == UNIT else left
    return ("mul", *sorted((left, right), key=repr))


def _reciprocal(formula: Formula) -> Formula:
    return UNIT if formula == UNIT else ("div", UNIT, formula)


class _Separator:
    """Walks a scalar expression whose indices have been expanded."""

    def __init__(self, coefficient: fem.Function) -> None:
        self._coefficient = coefficient
        self._kinds: dict[Any, tuple[bool, bool]] = {}
        self._splits: dict[Any, Separated] = {}
        self._constants: dict[float, Any] = {1.0: ufl.as_ufl(1.0)}

    def split(self, node: Any) -> Separated:
        if node not in self._splits:
            has_coefficient, has_other = self._kind(node)
            if not has_coefficient:
                result = {UNIT: node}
            elif not has_other:
                weight, factor = _normalised(self._combination(node))
                result = {weight: self._constant(factor)}
            else:
                result = self._mixed(node)
            if len(result) > _MOST_TERMS:
                raise UnsupportedFormError(
                    f"the term {quote(node)} needs more than {_MOST_TERMS} weights in each cell"
                )
            self._splits[node] = result
        return self._splits[node]

    def _kind(self, node: Any) -> tuple[bool, bool]:
        """Tell whether a node holds the coefficient, and whether anything else that varies."""
        if node not in self._kinds:
            if not node._ufl_is_terminal_:
                below = [self._kind(each) for each in node.ufl_operands]
                kind = any(k[0] for k in below), any(k[1] for k in below)
            elif isinstance(node, classes.ConstantValue | classes.Constant | classes.MultiIndex):
                kind = False, False
            else:
                kind = node is self._coefficient, node is not self._coefficient
            self._kinds[node] = kind
        return self._kinds[node]

    def _constant(self, value: float) -> Any:
        # A Constant, not a literal: another value then reuses the compiled form.
        if value not in self._constants:
            mesh = self._coefficient.function_space.mesh
            self._constants[value] = fem.Constant(mesh, np.float64(value))
        return self._constants[value]

    def _mixed(self, node: Any) -> Separated:
        operands = node.ufl_operands
        if isinstance(node, classes.Sum):
            return _collect(item for each in operands for item in self.split(each).items())
        if isinstance(node, classes.Product):
            left, right = (self.split(each).items() for each in operands)
            return _collect((_product(v, w), f * g) for v, f in left for w, g in right)
        if isinstance(node, classes.Division) and len(self.split(operands[1])) == 1:
            ((w, g),) = self.split(operands[1]).items()
            top = self.split(operands[0]).items()
            return _collect((_product(v, _reciprocal(w)), f / g) for v, f in top)
        if isinstance(node, classes.Conditional):
            if (result := self._conditional(*operands)) is not None:
                return result
        elif isinstance(node, classes.Exp | classes.Power | classes.Sqrt | classes.Abs):
            if (result := self._power(node)) is not None:
                return result
        raise UnsupportedFormError(
            f"the term {quote(node)} is not a function of the coefficient times a fixed factor, so "
            "a cell's matrix is not a weighted sum of fixed ones. Compute that expression in each "
            "cell yourself, and make it the coefficient"
        )

    def _conditional(self, condition: Any, *branches: Any) -> Separated | None:
        has_coefficient, has_other = self._kind(condition)
        yes, no = (self.split(branch) for branch in branches)
        if not has_coefficient:
            zero = ufl.as_ufl(0.0)
            return {
                w: ufl.conditional(condition, yes.get(w, zero), no.get(w, zero)) for w in yes | no
            }
        if has_other:
            return None
        test, never = _formula(self._combination(condition)), ("c", 0.0)
        when_yes = [(("conditional", test, w, never), f) for w, f in yes.items()]
        return _collect(when_yes + [(("conditional", test, never, w), f) for w, f in no.items()])

    def _power(self, node: Any) -> Separated | None:
        """Split powers of a product, and exponentials of a sum."""
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        if isinstance(node, classes.Exp) or self._kind(first) == (False, False):
            base = () if isinstance(node, classes.Exp) else (first,)
            if not isinstance(last, classes.Sum):
                return None
            left, right = (node._ufl_expr_reconstruct_(*base, each) for each in last.ufl_operands)
            return self.split(left * right)
        if isinstance(node, classes.Power) and self._kind(last) != (False, False):
            return None
        rest = (last,) if isinstance(node, classes.Power) else ()
        parts = self.split(first)
        if len(parts) == 1:
            ((weight, factor),) = parts.items()
            numbers = (_formula(self._combination(each)) for each in rest)
            name = "pow" if rest else node._ufl_handler_name_
            return {(name, weight, *numbers): node._ufl_expr_reconstruct_(factor, *rest)}
        if rest and isinstance(last, classes.IntValue) and 1 < int(last) <= 4:
            return self.split(first ** (int(last) - 1) * first)
        return None

    def _combination(self, node: Any) -> Combination:
        """Translate a function of the coefficient and of constants, at their present values."""
        if isinstance(node, classes.Indexed) or node._ufl_is_terminal_:
            return self._leaf(node)
        parts = [self._combination(each) for each in node.ufl_operands]
        name = {"sum": "add", "product": "mul", "division": "div", "power": "pow"}.get(
            node._ufl_handler_name_, node._ufl_handler_name_
        )
        if name not in OPERATIONS:
            raise UnsupportedFormError(
                f"the function of the coefficient in {quote(node)} is unknown"
            )
        formulas = [_formula(part) for part in parts]
        if all(formula[0] == "c" for formula in formulas):
            with np.errstate(all="ignore"):
                return {UNIT: float(evaluate((name, *formulas), np.empty((0, 0)), {}))}
        if name == "add":
            total = {a: parts[0].get(a, 0.0) + parts[1].get(a, 0.0) for a in parts[0] | parts[1]}
            return {atom: factor for atom, factor in total.items() if factor}
        if name in ("mul", "div"):
            (left, a), (right, b) = map(_normalised, parts)
            if name == "div":
                right, b = _reciprocal(right), 1 / b if b else math.inf
            if a * b == 0:
                return {}
            if right == UNIT or (left == UNIT and name == "mul"):
                rest, factor = (parts[0], b) if right == UNIT else (parts[1], a)
                return {atom: factor * value for atom, value in rest.items()}
            return {_product(left, right): a * b}
        if name == "pow" and formulas[0][0] == "c" and formulas[0][1] > 0:
            return {("exp", scaled(formulas[1], math.log(formulas[0][1]))): 1.0}
        return {(name, *formulas): 1.0}

    def _leaf(self, node: Any) -> Combination:
        terminal, index = node, tuple[int, ...]()
        if isinstance(node, classes.Indexed):
            terminal, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        if terminal is self._coefficient:
            return {("p", stored_at(terminal.function_space, index)): 1.0}
        if isinstance(terminal, classes.Constant):
            return {UNIT: float(terminal.value[index])}
        if isinstance(terminal, classes.ConstantValue):
            return {UNIT: float(node(()))}
        raise UnsupportedFormError(f"the term {quote(node)} differentiates the coefficient")


def _collect(items: Iterable[tuple[Formula, Any]]) -> Separated:
    result: Separated = {}
    for weight, expression in items:
        result[weight] = result[weight] + expression if weight in result else expression
    return {weight: each for weight, each in result.items() if not isinstance(each, classes.Zero)}
