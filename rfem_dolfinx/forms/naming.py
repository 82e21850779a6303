"""What messages call the user's expressions, Functions and Constants."""

import re
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.measure import integral_type_to_measure_name

# How tightly each kind of operation binds. An operand that binds less tightly gets brackets.
_TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_CALLS = {"deviatoric": "dev", "determinant": "det", "inverse": "inv", "trace": "tr"}
_CALLS |= {"and_condition": "And", "or_condition": "Or", "not_condition": "Not"}
_SUFFIXES = {"transposed": ".T", "positive_restricted": "('+')", "negative_restricted": "('-')"}


def quote(expression: Any, sources: Any = None, limit: int = 200) -> str:
    """Write a form, an integral or an expression for a message, much as a script would.

    Args:
        expression: What to write. Its trial and test functions are called u and v.
        sources: The `Sources`, after whose arguments unnamed Functions and Constants are called.
        limit: The most characters.
    """
    try:
        text = _Writer(expression, sources, limit).write(expression)
    except RecursionError:
        text = "..."
    return text if len(text) <= limit else text[: limit - 3] + "..."


def has_name(thing: Any) -> bool:
    """Tell whether the user has named a Function or a Constant. DOLFINx's are f, f_0 and so on."""
    is_view = hasattr(thing, "function_space") and thing.function_space.component()
    return not re.fullmatch(r"f(_\d+)*" if is_view else "f", getattr(thing, "name", "f"))


def describe(thing: Any, forms: dict[str, ufl.Form] | None = None, sources: Any = None) -> str:
    """Describe a Function by its space, or a Constant by its value, and by a term that holds it."""
    shape = f" of shape {thing.ufl_shape}" if thing.ufl_shape else ""
    name = f" '{thing.name}'" if has_name(thing) else ""
    if isinstance(thing, fem.Function):
        text = f"the {element_name(thing.ufl_element())} Function{name}{shape}"
    else:
        text = f"the Constant{name or ' ' + _value(thing)}{shape}"
    for name, form in (forms or {}).items():
        for integral in form.integrals():
            for term in summands(integral.integrand()):
                if any(each is thing for each in terminals(term)):
                    return f"{text} in the term {quote(term, sources, 100)} of {name}"
    return text


def element_name(element: Any) -> str:
    """Return an element's short name, such as P2 or RT1."""
    if element.is_mixed:
        return "mixed"
    if element.is_quadrature:
        return "quadrature"
    if element.is_real:
        return "Real"
    family = "DG" if element.discontinuous and element.family_name == "P" else element.family_name
    return f"{family}{element.degree}"


def measure_name(integral_type: str) -> str:
    """Return UFL's name for a kind of measure, such as ds."""
    return str(integral_type_to_measure_name[integral_type])


def terminals(expression: Any) -> list[Any]:
    """Return the Functions and Constants in an expression, an integral or a form."""
    analysis = ufl.algorithms.analysis
    return [*analysis.extract_coefficients(expression), *analysis.extract_constants(expression)]


def summands(expression: Any) -> list[Any]:
    """Return the terms of a sum, as the user wrote them."""
    return _operands(expression, classes.Sum)


def _operands(expression: Any, kind: type) -> list[Any]:
    """Return the operands of a chain of one operation."""
    found, waiting = [], [expression]
    while waiting:
        each = waiting.pop()
        if isinstance(each, kind):
            waiting += reversed(each.ufl_operands)  # type: ignore[attr-defined]
        else:
            found.append(each)
    return found


def _value(constant: Any) -> str:
    values = [f"{each:g}" for each in np.ravel(constant.value)]
    text = ", ".join(values[:4] + ["..."] * (len(values) > 4))
    return f"[{text}]" if constant.ufl_shape else text


class _Writer:
    """Writes UFL without the nodes that it adds for itself: conjugates, and sums over indices."""

    def __init__(self, expression: Any, sources: Any, limit: int) -> None:
        self._sources = sources
        self._limit = limit
        self._functions = [each for each in terminals(expression) if isinstance(each, fem.Function)]
        self._letters: dict[Any, str] = {}
        self._known: dict[tuple[Any, bool], tuple[str, int]] = {}

    def write(self, node: Any, least: int = _TEST, implicit: bool = False) -> str:
        """Write a node. If ``implicit``, its free indices are those of a product of tensors."""
        if isinstance(node, ufl.Form):
            return _joined([self.write(each) for each in node.integrals()]) or "0"
        if isinstance(node, ufl.Integral):
            tag = "" if node.subdomain_id() == "everywhere" else f"({node.subdomain_id()})"
            integrand = self.write(node.integrand(), _PRODUCT)
            return f"{integrand} * {measure_name(node.integral_type())}{tag}"
        if (node, implicit) not in self._known:
            text, level = self._parts(node, implicit)
            self._known[node, implicit] = text[: self._limit + 1], level
        text, level = self._known[node, implicit]
        return text if level >= least else f"({text})"

    def _parts(self, node: Any, implicit: bool) -> tuple[str, int]:
        if node._ufl_is_terminal_:
            return self._terminal(node), _ATOM
        if isinstance(node, classes.CoefficientDerivative):
            integrand, functions, *_ = node.ufl_operands
            listed = ", ".join(map(self.write, (integrand, *functions.ufl_operands)))
            return f"derivative({listed})", _ATOM
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        name = node._ufl_handler_name_

        def write(operand: Any, least: int = _TEST) -> str:
            return self.write(operand, least, implicit)

        if isinstance(node, classes.Conj | classes.Variable | classes.IndexSum):
            return self._parts(first, implicit)
        if isinstance(node, classes.ComponentTensor):
            return self._parts(first, True)
        if isinstance(node, classes.Indexed):
            if implicit and not any(isinstance(each, classes.FixedIndex) for each in last):
                return self._parts(first, False)
            return f"{self.write(first, _ATOM)}[{self._terminal(last)}]", _ATOM
        if isinstance(node, classes.Sum):
            return _joined([write(each, _SUM) for each in summands(node)]), _SUM
        if isinstance(node, classes.Product):
            # UFL sorts the factors. A script has its data first, and its arguments last.
            factors = sorted(_operands(node, classes.Product), key=_place)
            texts = [write(each, _PRODUCT) for each in factors]
            bare = [each.removeprefix("-") for each in texts]
            sign = "-" * (sum(each != text for each, text in zip(bare, texts)) % 2)
            return sign + " * ".join(each for each in bare if each != "1"), _PRODUCT
        if isinstance(node, classes.Division):
            return f"{write(first, _PRODUCT)} / {write(last, _POWER)}", _PRODUCT
        if isinstance(node, classes.Power):
            return f"{write(first, _ATOM)}**{write(last, _ATOM)}", _POWER
        if name in _SUFFIXES:
            return write(first, _ATOM) + _SUFFIXES[name], _ATOM
        if isinstance(node, classes.BinaryCondition) and name not in _CALLS:
            return f"{write(first, _SUM)} {node._name} {write(last, _SUM)}", _TEST
        operands = node.ufl_operands
        if isinstance(node, classes.Inner):
            operands = sorted(operands, key=_place)
        listed = ", ".join(map(write, operands))
        if isinstance(node, classes.ListTensor):
            return f"[{listed}]", _ATOM
        return f"{_CALLS.get(name, name)}({listed})", _ATOM

    def _terminal(self, node: Any) -> str:
        if isinstance(node, classes.Argument):
            return "u" if node.number() else "v"
        if isinstance(node, classes.MultiIndex):
            return ", ".join(map(self._index, node))
        if isinstance(node, classes.RealValue):
            return f"{float(node):g}"
        if isinstance(node, classes.Zero):
            return "0"
        if not isinstance(node, fem.Function | fem.Constant):
            return str(node)
        if has_name(node):
            return str(node.name)
        if self._sources is not None and (index := self._sources.find(node)) is not None:
            name = self._sources.names[index]
            if index < self._sources.coefficients:
                name = "coefficient" + name.removeprefix("p")
            path = node.function_space.component() if isinstance(node, fem.Function) else ()
            return str(name + "".join(f".sub({each})" for each in path))
        if isinstance(node, fem.Constant):
            return f"Constant({_value(node)})"
        kind = element_name(node.ufl_element())
        alike = [
            each
            for each in self._functions
            if element_name(each.ufl_element()) == kind
            and not has_name(each)
            and (self._sources is None or self._sources.find(each) is None)
        ]
        number = f" {[each is node for each in alike].index(True) + 1}" if len(alike) > 1 else ""
        return f"<{kind} Function{number}>"

    def _index(self, index: Any) -> str:
        if isinstance(index, classes.FixedIndex):
            return str(int(index))
        return self._letters.setdefault(index, "ijklmnrs"[len(self._letters) % 8])


def _place(factor: Any) -> int:
    """Rank a factor: numbers, then other data, then the trial function, then the test function."""
    numbers = [each.number() for each in ufl.algorithms.extract_type(factor, ufl.Argument)]
    return 3 - min(numbers) if numbers else int(not isinstance(factor, classes.ScalarValue))


def _joined(terms: list[str]) -> str:
    terms = sorted(terms, key=lambda each: each.startswith("-"))
    rest = (f" - {each[1:]}" if each.startswith("-") else f" + {each}" for each in terms[1:])
    return "".join([*terms[:1], *rest])
