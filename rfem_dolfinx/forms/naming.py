"""What messages call the user's expressions, Functions and Constants."""

from typing import Any

import ufl
from dolfinx import fem


def quote(expression: Any, limit: int = 200) -> str:
    """Write a UFL expression for a message."""
    text = " ".join(str(expression).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def has_name(thing: Any) -> bool:
    """Tell whether the user has named a Function or a Constant. DOLFINx calls them all "f"."""
    return getattr(thing, "name", "f") != "f"


def describe(thing: Any, forms: dict[str, ufl.Form] | None = None) -> str:
    """Describe a Function by its space, or a Constant by its shape, and by a term that holds it."""
    shape = f" of shape {thing.ufl_shape}" if thing.ufl_shape else ""
    if isinstance(thing, fem.Function):
        name = f" '{thing.name}'" if has_name(thing) else ""
        text = f"the {_family(thing.ufl_element())} Function{name}{shape}"
    else:
        text = f"the Constant {thing}{shape}"
    for name, form in (forms or {}).items():
        for integral in form.integrals():
            for term in summands(integral.integrand()):
                if any(each is thing for each in terminals(term)):
                    return f"{text} in the term {quote(term, 100)} of {name}"
    return text


def terminals(expression: Any) -> list[Any]:
    """Return the Functions and Constants in an expression, an integral or a form."""
    analysis = ufl.algorithms.analysis
    return [*analysis.extract_coefficients(expression), *analysis.extract_constants(expression)]


def summands(expression: Any) -> list[Any]:
    """Return the terms of a sum, as the user wrote them."""
    found, waiting = [], [expression]
    while waiting:
        each = waiting.pop()
        if isinstance(each, ufl.classes.Sum):
            waiting += reversed(each.ufl_operands)
        else:
            found.append(each)
    return found


def _family(element: Any) -> str:
    if element.is_mixed:
        return "mixed"
    if element.is_quadrature:
        return "quadrature"
    family = "DG" if element.discontinuous and element.family_name == "P" else element.family_name
    return f"{family}{element.degree}"
