"""The operator's final terms, with one weight for each cell, and the sign that each may take."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from rfem_dolfinx.discrete.pencils import CellPencils
from rfem_dolfinx.forms.blame import blame
from rfem_dolfinx.forms.coupling import couple
from rfem_dolfinx.forms.definiteness import pack_symmetric
from rfem_dolfinx.forms.element_tensors import CellTensors
from rfem_dolfinx.forms.leaf_tables import LeafTables
from rfem_dolfinx.forms.point_terms import Budget, group_points
from rfem_dolfinx.forms.terms import Operator, Term, folded, integrated_operator
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Signs:
    """What the operator asks of its weights. `Admissible` explains the words.

    Attributes:
        coupled: The coupled terms, in groups of ``len(pencil)``.
        pencil: Their matrices in a typical cell.
        pencils: Their matrices in every cell, if none is typical.
        positive: Whether each term's weight is positive in every admissible field.
        optional: The terms whose weight may be zero.
    """

    coupled: tuple[int, ...]
    pencil: np.ndarray
    pencils: CellPencils | None
    positive: tuple[bool, ...]
    optional: tuple[int, ...] = ()


def read_operator(tables: LeafTables, symmetric: bool = True) -> tuple[Operator, Signs]:
    """Extract the operator from the user's form, or say which term is not supported. Collective."""
    operator, source = integrated_operator(tables, keep_sums=True, symmetric=symmetric)
    operator, signs = expanded_operator(folded(operator, tables), source, tables)
    optional = _optional(operator, signs.coupled, tables.setting.ranks)
    positive = tuple(each and t not in optional for t, each in enumerate(signs.positive))
    return operator, replace(signs, optional=optional, positive=positive)


def expanded_operator(
    operator: Operator, source: CellTensors, tables: LeafTables
) -> tuple[Operator, Signs]:
    """Expand the terms whose weights vary inside a cell to their points. Collective.

    Definiteness is judged first, on whole integrals, since one quadrature point's matrices have too
    low a rank to tell.
    """
    setting = tables.setting
    found = couple(operator, setting.forms.space.element.space_dimension, setting.ranks)
    if found is None:
        raise blame(setting, "definite")
    operator, coupling = found
    budget = Budget("a", setting.ranks)
    for term in operator.terms:
        budget.take(term.tensors)
    rules = [tables.rule_of(term.weight) for term in operator.terms]
    # Coupled terms that share a rule are expanded together, so that their points pair up.
    families: dict[object, list[int]] = {}
    for t, rule in enumerate(rules):
        families.setdefault(rule if rule and t in coupling.terms else t, []).append(t)
    terms: list[Term] = []
    parents: list[int] = []
    choices: list[list[dict[int, int]]] = []
    for family in families.values():
        members = [operator.terms[t] for t in family]
        positive = [t not in coupling.any_sign for t in family]
        places = []
        for group in _expanded(members, positive, source, tables, budget):
            places.append({t: len(terms) + k for k, t in enumerate(family)})
            terms += group
            parents += family
        if family[0] in coupling.terms:
            choices.append(places)
    positive = [t not in coupling.any_sign for t in parents]
    if coupling.pencil is None:
        coupled = [index for index, t in enumerate(parents) if t in coupling.terms]
        pencil, chosen = np.empty((len(coupled), 0, 0)), [terms[t] for t in coupled]
        pencils = CellPencils(tuple(t.tensors for t in chosen), tuple(t.definite for t in chosen))
    else:
        coupled, pencil, pencils = [], coupling.pencil, None
        for choice in product(*choices):
            place = {t: index for each in choice for t, index in each.items()}
            coupled += [place[t] for t in coupling.terms]
    signs = Signs(tuple(coupled), pencil, pencils, tuple(positive))
    return replace(operator, terms=tuple(terms)), signs


def _optional(operator: Operator, coupled: tuple[int, ...], ranks: Ranks) -> tuple[int, ...]:
    """Find the reaction and Robin terms: those that feel constants, in cells that others cover."""
    covers = [term.support for term in operator.terms if term.ignores_constants]
    if operator.fixed is not None:
        covers.append(operator.fixed.support)
    if not covers:
        return ()
    bare = ~np.any(covers, axis=0)
    return tuple(
        t
        for t, term in enumerate(operator.terms)
        if not (term.ignores_constants or t in coupled or ranks.any((term.support & bare).any()))
    )


def _expanded(
    family: list[Term],
    positive: list[bool],
    source: CellTensors,
    tables: LeafTables,
    budget: Budget,
) -> list[list[Term]]:
    """Return a copy of some terms for each group of their quadrature points."""
    if (rule := tables.rule_of(family[0].weight)) is None:
        return [family]
    result = []
    for group in group_points(partial(_matrices_at, family, source), rule, tables, budget):
        parts = map(np.ascontiguousarray, np.hsplit(group.tensors, len(family)))
        result.append(
            [
                replace(
                    term, weight=group.weight(term.weight, sign), tensors=part, support=part.any(1)
                )
                for term, sign, part in zip(family, positive, parts, strict=True)
            ]
        )
    return result


def _matrices_at(family: list[Term], source: CellTensors, point: tuple[float, ...]) -> np.ndarray:
    """Return what one point adds to each term's packed matrices, side by side."""
    origins = [term.origin for term in family]
    return np.hstack([factor * pack_symmetric(source.of(i, point))[0] for i, factor in origins])
