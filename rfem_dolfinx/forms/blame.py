"""Finds the term to name when a form is not symmetric or not definite."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.affine_decomposition import quote
from rfem_dolfinx.forms.definiteness import pack_symmetric, survey
from rfem_dolfinx.forms.element_tensors import cell_tensors
from rfem_dolfinx.forms.spaces import Cells
from rfem_dolfinx.parallel.comm import Ranks

_REASONS = {
    "symmetric": "is not symmetric, as with convection. Only symmetric positive definite problems "
    "are supported",
    "definite": "is negative or indefinite in some cells, so the operator is not positive definite "
    "for every field. Only symmetric positive definite problems are supported",
}


def blame(
    a: ufl.Form, coefficient: fem.Function, cells: Cells, ranks: Ranks, quality: str
) -> UnsupportedFormError:
    """Return the error that names the first term, as the user wrote it, that lacks a quality."""
    space = a.arguments()[0].ufl_function_space()
    terms = [
        integral.reconstruct(integrand=summand)
        for integral in a.integrals()
        for summand in _summands(integral.integrand())
    ]
    probe = fem.Function(coefficient.function_space)
    probe.x.array[:] = 0.3
    parts = [ufl.replace(ufl.Form([term]), {coefficient: probe}).integrals() for term in terms]
    culprit = a
    for term, matrices in zip(terms, cell_tensors(parts, space, cells), strict=True):
        packed, skew = pack_symmetric(np.ascontiguousarray(matrices))
        negative = survey(packed, matrices.shape[1], space.dofmap.bs)[1][0]
        if ranks.any(skew if quality == "symmetric" else negative):
            culprit = term.integrand()
            break
    return UnsupportedFormError(f"the term {quote(culprit)} of a {_REASONS[quality]}")


def _summands(expression: Any) -> Iterator[Any]:
    if isinstance(expression, ufl.classes.Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    else:
        yield expression
