"""Finds the terms that need only be positive definite together, such as a tensor's entries."""

from dataclasses import dataclass, replace

import numpy as np

from rfem_dolfinx.forms.terms import Operator, Term
from rfem_dolfinx.kernels.dense_cholesky import unpack
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Coupling:
    """The coupled terms.

    Attributes:
        terms: Their indices.
        pencil: Shape ``(len(terms), m, m)``: their matrices in one cell, without the common kernel.
            Every cell's are congruent to these, so these decide definiteness for all. It is None
            where fixed factors vary in space, and each cell must be judged by its own.
        any_sign: Those whose weight may be zero or negative in an admissible field.
    """

    terms: tuple[int, ...]
    pencil: np.ndarray | None
    any_sign: tuple[int, ...]


def couple(operator: Operator, nd: int, ranks: Ranks) -> tuple[Operator, Coupling] | None:
    """Return the operator with its coupling, or None if no field makes its terms definite.

    Where a tensor has fixed entries beside those that vary, they become a term of weight 1.
    """
    fixed = operator.fixed
    if fixed is not None and fixed.flipped:
        return None
    if fixed is None or fixed.definite:
        if (coupling := _find_coupling(operator.terms, nd, ranks)) is not None:
            return operator, coupling
    if fixed is not None and fixed.ignores_constants:
        operator = replace(operator, terms=(*operator.terms, fixed), fixed=None)
        if (coupling := _find_coupling(operator.terms, nd, ranks)) is not None:
            return operator, coupling
    elif fixed is not None and not fixed.definite:
        return None
    coupling = _without_typical_cell(operator.terms, ranks)
    return None if coupling is None else (operator, coupling)


def _without_typical_cell(terms: tuple[Term, ...], ranks: Ranks) -> Coupling | None:
    """Couple a tensor's entries though some vanish in places, as in fibres along an axis."""
    group = tuple(t for t, term in enumerate(terms) if term.ignores_constants)
    covered = np.any(
        [each.support & (each.definite and each.ignores_constants) for each in terms], 0
    )
    for term in terms:
        if not term.definite and (
            not term.ignores_constants or ranks.any((term.support & ~covered).any())
        ):
            return None
    return Coupling(group, None, group)


def _find_coupling(terms: tuple[Term, ...], nd: int, ranks: Ranks) -> Coupling | None:
    """Return the coupling, which may be empty, or None if no weights make the terms definite."""
    indefinite = [t for t, term in enumerate(terms) if not term.definite]
    everything = any(not terms[t].ignores_constants for t in indefinite)
    group = [t for t, term in enumerate(terms) if everything or term.ignores_constants]
    if group:
        support = terms[(indefinite or group)[0]].support
        group = [t for t in group if not ranks.any((terms[t].support != support).any())]
    definite = np.array([terms[t].definite for t in group], dtype=bool)
    if len(group) < 2 or not definite.any() or not set(indefinite) <= set(group):
        return None if indefinite else Coupling((), np.empty((0, 0, 0)), ())
    matrices = _typical_cell([terms[t] for t in group], nd, ranks)
    units = matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(units[definite].sum(axis=0))
    kept = values > 1e-10 * values[-1]
    if np.abs(units @ vectors[:, ~kept]).max(initial=0.0) > 1e-4:
        return None
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    pencil, units = whiten.T @ matrices @ whiten, whiten.T @ units @ whiten
    any_sign = []
    for place, term in enumerate(group):
        # A weight must be positive if some direction feels no other term.
        values, vectors = np.linalg.eigh(units[place])
        alone = vectors[:, values > 1 - 1e-8]
        felt = np.abs(alone.T @ units[~definite] @ alone).max(initial=0.0) > 1e-8
        if not definite[place] or not alone.size or felt:
            any_sign.append(term)
    uniform = all(terms[t].uniform for t in group)
    return Coupling(
        tuple(group), pencil / np.abs(pencil).max() if uniform else None, tuple(any_sign)
    )


def _typical_cell(terms: list[Term], nd: int, ranks: Ranks) -> np.ndarray:
    """Return the terms' matrices in the cell where they are most alike in size: no sliver."""
    cells = np.flatnonzero(terms[0].support)
    cells = cells[:: max(1, len(cells) // 256)]
    sizes = np.array([np.abs(term.tensors[cells]).max(axis=1) for term in terms])
    offer = None
    if len(cells):
        evenness = sizes.min(axis=0) / sizes.max(axis=0)
        best = cells[evenness.argmax()]
        offer = evenness.max(), np.array([term.tensors[best] for term in terms])
    offers = [each for each in ranks.gather(offer) if each is not None]
    return unpack(max(offers, key=lambda each: each[0])[1], nd)
