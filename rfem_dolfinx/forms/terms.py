"""From the user's forms to a few weighted terms, each with a matrix or a load in every cell."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.discrete.expressions import Formula, evaluate
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.affine_decomposition import UNIT, quote, scaled, separate
from rfem_dolfinx.forms.blame import blame
from rfem_dolfinx.forms.definiteness import ROUNDING, multiple, pack_symmetric, survey
from rfem_dolfinx.forms.element_tensors import cell_tensors
from rfem_dolfinx.forms.spaces import Cells
from rfem_dolfinx.forms.validate import is_zero
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Term:
    """One weight and what it multiplies.

    Attributes:
        weight: The function of the coefficient.
        tensors: The packed cell matrices, or the cell vectors of a load.
        support: The cells in which they are not zero.
        definite: Whether every cell matrix is positive semidefinite.
        ignores_constants: Whether every cell matrix is zero on constants, as for diffusion.
        flipped: Whether the term was negative, and has had its sign moved into the weight.
    """

    weight: Formula
    tensors: np.ndarray
    support: np.ndarray
    definite: bool = False
    ignores_constants: bool = False
    flipped: bool = False


@dataclass(frozen=True)
class Operator:
    """The bilinear form, cell by cell.

    Attributes:
        terms: The terms that the coefficient weights.
        fixed: The one that it does not, if any.
        equal: Pairs of formulas that must agree for the form to be symmetric.
    """

    terms: tuple[Term, ...]
    fixed: Term | None
    equal: tuple[tuple[Formula, Formula], ...]


def read_operator(a: ufl.Form, coefficient: fem.Function, cells: Cells, ranks: Ranks) -> Operator:
    """Extract the operator from the user's form, or say which term is not supported."""
    space = a.arguments()[0].ufl_function_space()
    try:
        ufl.algorithms.compute_form_data(a)
    except (ufl.algorithms.check_arities.ArityMismatch, ValueError) as error:
        raise UnsupportedFormError(
            f"a = {quote(a)} is not bilinear; split a residual with ufl.lhs and ufl.rhs. {error}"
        ) from None
    parts = _in_order(separate(a, coefficient), cells)
    packed: dict[Formula, np.ndarray] = {}
    unpaired: dict[Formula, np.ndarray] = {}
    equal = []
    for weight, matrices in zip(
        parts, cell_tensors(list(parts.values()), space, cells), strict=True
    ):
        if ranks.any(not np.isfinite(matrices).all()):
            raise UnsupportedFormError(
                f"a = {quote(a)} is not finite: "
                "a fixed factor is NaN or infinite, or a cell is flat"
            )
        symmetric, skew = pack_symmetric(np.ascontiguousarray(matrices))
        if not ranks.any(skew):
            if ranks.any(symmetric.any()):
                packed[weight] = symmetric
        elif (partner := _partner(matrices, unpaired, ranks)) is None:
            unpaired[weight] = matrices.copy()
        else:  # Mirror entries of a tensor that is stored whole.
            equal.append((partner, weight))
            packed[scaled(("add", partner, weight), 0.5)] = 2 * symmetric
            del unpaired[partner]
    if unpaired:
        raise blame(a, coefficient, cells, ranks, "symmetric")
    terms = [
        _classified(w, matrices, space, ranks) for w, matrices in _merged(packed, ranks).items()
    ]
    fixed = next((term for term in terms if term.weight[0] == "c"), None)
    weighted = tuple(term for term in terms if term is not fixed)
    if not weighted:
        raise UnsupportedFormError(
            f"the coefficient '{coefficient.name}' has no effect in a = {quote(a)}: "
            "its terms are zero, or their subdomains are empty"
        )
    return Operator(weighted, fixed, tuple(equal))


def read_load(
    L: Any, coefficient: fem.Function, space: fem.FunctionSpace, cells: Cells, ranks: Ranks
) -> tuple[np.ndarray, tuple[Term, ...]]:
    """Return the fixed load, unassembled, and the load's terms that the coefficient weights."""
    fixed, terms = np.zeros_like(fem.Function(space).x.array), []
    integrals = [] if is_zero(L) else L.integrals()
    weighted = [each for each in integrals if coefficient in ufl.Form([each]).coefficients()]
    plain = [each for each in integrals if not any(each is other for other in weighted)]
    parts = _in_order(separate(ufl.Form(weighted), coefficient), cells) if weighted else {}
    for group in (plain, parts.pop(UNIT, [])):
        if group:
            fixed += fem.assemble_vector(fem.form(ufl.Form(group))).array
    if parts:
        for weight, vectors in zip(
            parts, cell_tensors(list(parts.values()), space, cells), strict=True
        ):
            if ranks.any(vectors.any()):
                terms.append(Term(weight, vectors, vectors.any(axis=1)))
    if ranks.any(not all(np.isfinite(x).all() for x in (fixed, *(t.tensors for t in terms)))):
        raise ValueError(f"the load L = {quote(L)} has values that are NaN or infinite")
    return fixed, tuple(terms)


def _in_order(parts: dict[Formula, Any], cells: Cells) -> dict[Formula, Any]:
    """Order weights by their values, not by how the form was spelled, with no weight last."""
    point = 0.37 + 0.013 * np.arange(cells.components)[None]

    def key(weight: Formula) -> tuple[bool, float]:
        with np.errstate(all="ignore"):
            return weight == UNIT, float(np.nan_to_num(np.abs(evaluate(weight, point, {}))).sum())

    return {weight: parts[weight] for weight in sorted(parts, key=key)}


def _partner(
    matrices: np.ndarray, others: dict[Formula, np.ndarray], ranks: Ranks
) -> Formula | None:
    """Find the weight whose matrices are the transposes of these."""
    size = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0.0)
    for weight, other in others.items():
        if not ranks.any((np.abs(other - matrices.transpose(0, 2, 1)) > ROUNDING * size).any()):
            return weight
    return None


def _merged(packed: dict[Formula, np.ndarray], ranks: Ranks) -> dict[Formula, np.ndarray]:
    """Join terms that are multiples of one another, as in ``eps * K + m**3 * K``."""
    merged: dict[Formula, np.ndarray] = {}
    for weight, matrices in packed.items():
        for earlier in merged:
            if (factor := multiple(merged[earlier], matrices, ranks)) is not None:
                merged["add", earlier, scaled(weight, factor)] = merged.pop(earlier)
                break
        else:
            merged[weight] = matrices
    return merged


def _classified(
    weight: Formula, packed: np.ndarray, space: fem.FunctionSpace, ranks: Ranks
) -> Term:
    largest, counts = survey(packed, space.element.space_dimension, space.dofmap.bs)
    not_positive, not_negative, feels_constants = ranks.sum(counts)
    term = Term(
        weight, packed, largest > 0, not (not_positive and not_negative), not feels_constants
    )
    if not_positive and not not_negative:
        return replace(term, weight=scaled(weight, -1.0), tensors=-packed, flipped=True)
    return term
