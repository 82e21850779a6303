"""From the user's forms to a few weighted terms, each with a matrix or a load in every cell."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import extract_type

from rfem_dolfinx.discrete.expressions import (
    UNIT,
    Formula,
    evaluate,
    is_uniform,
    leaves_in,
    product,
    scaled,
)
from rfem_dolfinx.discrete.transport import Transport
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.affine_decomposition import separate
from rfem_dolfinx.forms.blame import blame
from rfem_dolfinx.forms.definiteness import ROUNDING, cell_ratios, multiple, pack_symmetric, survey
from rfem_dolfinx.forms.element_tensors import CellTensors
from rfem_dolfinx.forms.leaf_tables import LeafTables, Setting
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.forms.point_terms import Budget, group_points
from rfem_dolfinx.forms.quadrature import pinned_integrals
from rfem_dolfinx.forms.spaces import lengths, unrolled_dofs
from rfem_dolfinx.forms.validate import require_linear
from rfem_dolfinx.parallel.comm import Ranks

# Ratios between two terms are rounded to this many digits, so that equal ones are the same number.
_RATIO_DIGITS = 13
# A definite term joins the fixed one only if its ratio to it takes at most this many values. Each
# is another table in the reduced model.
_MOST_LEVELS = 4


@dataclass(frozen=True)
class Term:
    """One weight and what it multiplies.

    Attributes:
        weight: The function of the coefficient and the parameters.
        tensors: The packed cell matrices, or the cell vectors of a load.
        support: The cells in which they are not zero.
        definite: Whether every cell matrix is positive semidefinite. For a quadrature point's
            term, this and the next describe the integral that it is part of.
        ignores_constants: Whether every cell matrix is zero on constants, as for diffusion.
        flipped: Whether the term was negative, and has had its sign moved into the weight.
        origin: The part of the form that it comes from, and the multiple of that part that it is.
        uniform: Whether that part covers one subdomain, and has no factor that varies in space.
    """

    weight: Formula
    tensors: np.ndarray
    support: np.ndarray
    definite: bool = False
    ignores_constants: bool = False
    flipped: bool = False
    origin: tuple[int, float] = (0, 1.0)
    uniform: bool = True


@dataclass(frozen=True)
class Operator:
    """The bilinear form, cell by cell.

    Attributes:
        terms: The terms that have weights. There is at least one.
        fixed: The one that has none, if any.
        equal: Pairs of formulas that must agree for the form to be symmetric.
        transport: The terms that are not symmetric, if there are any.
    """

    terms: tuple[Term, ...]
    fixed: Term | None
    equal: tuple[tuple[Formula, Formula], ...]
    transport: Transport | None = None


def integrated_operator(
    tables: LeafTables, keep_sums: bool, symmetric: bool = True
) -> tuple[Operator, CellTensors]:
    """Return the terms of a as if no weight varied inside a cell, and their source. Collective.

    `separate` explains ``keep_sums``. A form that need not be ``symmetric`` may have a `Transport`.
    """
    setting = tables.setting
    a, ranks = setting.forms.a, setting.ranks
    budget = Budget("a", ranks)
    require_linear(a, "a", setting.sources)
    parts = _in_order(separate(pinned_integrals(a), tables, keep_sums))
    source = _cell_tensors(parts, tables)
    found: list[Term] = []
    unpaired: dict[Formula, np.ndarray] = {}
    equal = []
    for index, (weight, integrals) in enumerate(parts.items()):
        matrices = source.of(index)
        if ranks.any(not np.isfinite(matrices).all()):
            raise UnsupportedFormError(
                f"a = {quote(a, setting.sources)} is not finite: "
                "a fixed factor is NaN or infinite, or a cell is flat"
            )
        packed, skew = pack_symmetric(matrices)
        factor = 1.0
        if ranks.any(skew):
            if (partner := _partner(matrices, unpaired, ranks)) is None:
                unpaired[weight] = matrices.copy()
                continue
            # These are mirror entries of a tensor that is stored whole.
            del unpaired[partner]
            equal.append((partner, weight))
            weight = scaled(("add", partner, weight), 0.5)
            factor = 2.0
            packed *= factor
        if ranks.any(packed.any()):
            budget.take(packed)
            term = Term(weight, packed, np.empty(0, bool), origin=(index, factor))
            found.append(replace(term, uniform=_is_uniform(integrals)))
    if unpaired and (symmetric or not found or not all(_is_given(x, tables) for x in unpaired)):
        raise blame(setting, "symmetric")
    transport = _transport(unpaired, setting) if unpaired else None
    if not found:
        raise UnsupportedFormError(
            f"a = {quote(a, setting.sources)} is zero, or its subdomains are empty"
        )
    terms = [_classified(term, setting.forms.space, ranks) for term in _merged(found, tables)]
    fixed = next((term for term in terms if term.weight[0] == "c"), None)
    weighted = tuple(term for term in terms if term is not fixed)
    if not weighted and fixed is not None:
        if fixed.flipped or not fixed.definite:
            raise blame(setting, "definite")
        return Operator((fixed,), None, (), transport), source
    return Operator(weighted, fixed, tuple(equal), transport), source


def read_linear(
    form: ufl.Form, name: str, tables: LeafTables
) -> tuple[np.ndarray, tuple[Term, ...]]:
    """Return a linear form's part that has no weight, unassembled, and its terms. Collective."""
    forms, ranks = tables.setting.forms, tables.setting.ranks
    parts, plain = {}, form.integrals()
    if tables.setting.sources.held_by(form):
        parts = _in_order(separate(pinned_integrals(form), tables, keep_sums=False))
        plain = parts.pop(UNIT, [])
    fixed = forms.assemble(ufl.Form(plain)) if plain else np.zeros(lengths(forms.space)[1])
    _require_finite(fixed, form, name, tables.setting)
    if not parts:
        return fixed, ()
    source, budget = _cell_tensors(parts, tables), Budget(name, ranks)
    found: list[tuple[Formula, np.ndarray]] = []
    for index, weight in enumerate(parts):
        vectors = source.of(index)
        _require_finite(vectors, form, name, tables.setting)
        if (rule := tables.rule_of(weight)) is not None:
            groups = group_points(partial(source.of, index), rule, tables, budget)
            found += [(group.weight(weight), group.tensors) for group in groups]
        elif ranks.any(vectors.any()):
            budget.take(vectors)
            found.append((weight, vectors))
    return fixed, tuple(Term(weight, each, each.any(axis=1)) for weight, each in found)


def _is_given(weight: Formula, tables: LeafTables) -> bool:
    """Tell whether a weight holds nothing but Constants that are parameters."""
    coefficient = range(tables.setting.sources.coefficients)
    return is_uniform(weight) and not any(
        tables.source_of(leaf) in coefficient for leaf in leaves_in(weight)
    )


def _transport(parts: dict[Formula, np.ndarray], setting: Setting) -> Transport:
    """Add up each weight's cell matrices."""
    dofs = unrolled_dofs(setting.forms.space)[setting.cells.index]
    at = tuple(each.ravel() for each in np.broadcast_arrays(dofs[:, :, None], dofs[:, None]))
    shape = (lengths(setting.forms.space)[1],) * 2
    matrices = tuple(sparse.csr_array((each.ravel(), at), shape) for each in parts.values())
    return Transport(tuple(parts), matrices, setting.sources.constants)


def _require_finite(values: np.ndarray, form: ufl.Form, name: str, setting: Setting) -> None:
    if setting.ranks.any(not np.isfinite(values).all()):
        text = quote(form, setting.sources)
        raise ValueError(f"{name} has values that are NaN or infinite: {text}")


def _is_uniform(integrals: list[ufl.Integral]) -> bool:
    spatial = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    varies = any(extract_type(each, kind) for each in integrals for kind in spatial)
    return (
        not varies and len({(each.integral_type(), each.subdomain_id()) for each in integrals}) == 1
    )


def _cell_tensors(parts: dict[Formula, Any], tables: LeafTables) -> CellTensors:
    by_point = any(tables.rule_of(weight) is not None for weight in parts)
    return CellTensors(list(parts.values()), tables.setting, by_point)


def _in_order(parts: dict[Formula, Any]) -> dict[Formula, Any]:
    """Order weights by their values, not by how the form was spelled, with no weight last.

    The order is part of the file format.
    """

    def probe(leaf: Formula) -> np.ndarray:
        first = {"p": 0.37, "mu": 0.41, "at": 0.43, "fixed": 0.47}[leaf[0]]
        return np.array([first + 0.013 * leaf[1]])

    def key(weight: Formula) -> tuple[bool, float]:
        with np.errstate(all="ignore"):
            return weight == UNIT, float(np.nan_to_num(np.abs(evaluate(weight, probe, {}))).sum())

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


def _merged(terms: Iterable[Term], tables: LeafTables) -> list[Term]:
    """Join terms that are multiples of one another, as in ``eps * K + m**3 * K``."""
    merged: list[Term] = []
    for term in terms:
        rule = tables.rule_of(term.weight)
        for index, earlier in enumerate(merged):
            other = tables.rule_of(earlier.weight)
            if rule is not None and other not in (None, rule):
                continue
            # The tensors that are kept must be those of a weight that varies inside the cell.
            kept, added = (term, earlier) if rule and not other else (earlier, term)
            if (factor := multiple(kept.tensors, added.tensors, tables.setting.ranks)) is not None:
                del merged[index]
                total = ("add", kept.weight, scaled(added.weight, factor))
                merged.append(replace(kept, weight=total))
                break
        else:
            merged.append(term)
    return merged


def folded(operator: Operator, tables: LeafTables) -> Operator:
    """Join the fixed term and those in which a Constant only rescales it, cell by cell.

    In ``K * dx + y * K * dx(1)`` it is then ``1 + y`` that must be positive, and not y.
    """
    if (fixed := operator.fixed) is None:
        return operator
    ranks = tables.setting.ranks
    weight, others = fixed.weight, []
    for term in operator.terms:
        if is_uniform(term.weight) and fixed.definite and not fixed.flipped:
            fractions, exponents = np.frexp(cell_ratios(fixed.tensors, term.tensors))
            ratios = np.ldexp(fractions.round(_RATIO_DIGITS), exponents)
            if not ranks.any(not np.isfinite(ratios).all()):
                levels = set().union(*ranks.gather(np.unique(ratios)[: _MOST_LEVELS + 1].tolist()))
                if len(levels) <= _MOST_LEVELS or not term.definite:
                    weight = ("add", weight, product(term.weight, tables.array(ratios[None])))
                    continue
        others.append(term)
    if weight == fixed.weight:
        return operator
    return replace(operator, terms=(*others, replace(fixed, weight=weight)), fixed=None)


def _classified(term: Term, space: fem.FunctionSpace, ranks: Ranks) -> Term:
    largest, counts = survey(term.tensors, space.element.space_dimension, space.dofmap.bs)
    not_positive, not_negative, feels_constants = ranks.sum(counts)
    term = replace(
        term,
        support=largest > 0,
        definite=not (not_positive and not_negative),
        ignores_constants=not feels_constants,
    )
    if not_positive and not not_negative:
        part, factor = term.origin
        weight = scaled(term.weight, -1.0)
        return replace(
            term, weight=weight, tensors=-term.tensors, flipped=True, origin=(part, -factor)
        )
    return term
