"""Checks a residual, and differentiates it in the solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.blocks import joined_linear
from rfem_dolfinx.forms.lane_compiler import derivative, integrals_of
from rfem_dolfinx.forms.naming import quote, terminals
from rfem_dolfinx.forms.validate import check_linear_form
from rfem_dolfinx.forms.variables import Sources


def read_residual(F: Any, unknowns: Sequence[Any]) -> tuple[ufl.Form, ufl.Form]:
    """Return the residual as one form, and its tangent, or say why they are not supported.

    The tangent keeps the residual's quadrature rules, so it is the exact derivative of the vector.
    """
    for each in unknowns or [None]:
        is_real = isinstance(each, fem.Function) and each.dtype == np.float64
        if not is_real or each.function_space.component():
            raise ValueError(
                "u must be a whole, real Function in double precision, or a list with one for "
                f"each block, not a {type(each).__name__}"
            )
    sources, spaces = Sources(None, unknowns), tuple(each.function_space for each in unknowns)
    F = joined_linear(F, "F", spaces)
    check_linear_form(F, "F", spaces, sources)
    held = [each for each in terminals(F) if sources.find(each) is not None]
    if any(all(each is not u for u in unknowns) for each in held):
        raise UnsupportedFormError(
            "F holds a view of u, such as u.sub(0), in which UFL does not differentiate: use "
            "ufl.split(u)"
        )
    parts = range(len(spaces)) if len(spaces) > 1 else [None]
    trials = {u: ufl.Argument(u.function_space, 1, part) for u, part in zip(unknowns, parts)}
    if not (slopes := derivative(integrals_of(F), trials)):
        raise UnsupportedFormError(
            f"F = {quote(F)} does not depend on u: pass the very Function that it holds"
        )
    return F, ufl.Form(slopes)
