"""Audits: which queries to check, and the warning when one is found wanting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rfem_dolfinx.errors import AccuracyWarning, warn_caller
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.reduced.solver import ReducedSolution

_LIMIT = 0.2
# How far each trait of a field may exceed that of an audited one: a share of it, plus a constant.
# The traits are those of `RegionMeans.summarise`, and last the weight of the basis's tail.
_SHARE = np.array([0.0, 0.0, 0.4, 0.15, 0.15, 0.15, 0.0, 0.8])
_SLACK = np.array([1.2, 1.2, 0.05, 0.4, 0.4, 0.05, 1.0, 0.01])


class Auditor:
    """Audits the 1st, 2nd, 4th, 8th... query, and any field unlike those audited so far.

    An audited field vouches for those that are no wilder than itself in any trait, with a margin
    that shrinks as its own error nears the limit. All ranks see the same traits, so they agree.
    """

    def __init__(self) -> None:
        """Start with no queries seen."""
        self._queries = 0
        self._bounds = np.empty((0, 0, 0))
        self._warned = self._paused = False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Skip the audits, for a caller that corrects the sketch's error itself."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def review(
        self, answers: ReducedSolution, first: int, error_of: Callable[[int], float]
    ) -> None:
        """Audit what needs it in a block. ``error_of(row)`` estimates a row's error."""
        if self._warned or self._paused:
            return
        traits = _traits(answers.traits, answers.coordinates)
        before, self._queries = self._queries, self._queries + len(traits)
        unlike = _uncovered(traits, self._bounds)
        if before.bit_length() == self._queries.bit_length() and not unlike.any():
            return
        numbers = np.arange(before + 1, self._queries + 1)
        due = numbers & (numbers - 1) == 0
        while due.any() or unlike.any():
            row = int(due.argmax() if due.any() else _wildest(traits, np.flatnonzero(unlike)))
            error = error_of(row)
            if not error <= _LIMIT:
                # A warning that is raised as an error ends no audits, and must come again.
                self._bounds = self._bounds[~_covering(self._bounds, traits[row])]
                name = f"field {first + row}"
                if first == 0 and len(traits) == 1 and before:  # One call among many.
                    name = f"this field (number {before} of the problem's queries, from 0)"
                warn_caller(_message(name, error), AccuracyWarning)
                self._warned = True
                return
            due[row] = unlike[row] = False
            if np.isfinite(traits[row]).all():
                margin = np.clip(np.log(0.3 / max(error, 1e-9)) / np.log(5.0), 0.25, 1.0)
                bound = _reach(traits[row : row + 1], margin)
                unlike &= _uncovered(traits, bound)
                others = self._bounds[_uncovered(self._bounds, bound)]
                self._bounds = np.concatenate([others, bound]) if len(others) else bound


def _reach(traits: np.ndarray, margin: float) -> np.ndarray:
    """Return the bounds within which these fields, once audited, vouch for others."""
    return np.asarray(traits + margin * (_SHARE * np.abs(traits) + _SLACK))


def _covering(bounds: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """Tell which bounds vouch for one field."""
    return np.array([(traits <= bound).all() for bound in bounds], dtype=bool)


def _wildest(traits: np.ndarray, rows: np.ndarray) -> int:
    """Return the one of these rows that would vouch for most of the others."""
    mine = traits[rows]
    bounds = _reach(np.nan_to_num(mine, posinf=1e30, neginf=-1e30), 0.75)
    # A few dozen candidates are enough: those with the greatest traits.
    best = np.argsort(-(bounds / _SLACK).sum(axis=(1, 2)), kind="stable")[:32]
    return int(rows[min(best, key=lambda k: _uncovered(mine, bounds[k : k + 1]).sum())])


@kernel
def _traits(by_term: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return the traits by field, term and kind."""
    terms, count, kinds = by_term.shape
    traits = np.empty((count, terms, kinds + 1))
    for row in range(count):
        sizes = np.abs(coordinates[row])
        for term in range(terms):
            for kind in range(kinds):
                traits[row, term, kind] = by_term[term, row, kind]
            traits[row, term, kinds] = sizes[len(sizes) // 2 :].sum() / (sizes.sum() + 1e-300)
    return traits


@kernel
def _uncovered(traits: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Tell which fields exceed every one of the bounds, in some trait."""
    result = np.ones(len(traits), dtype=np.bool_)
    for row in range(len(traits)):
        for bound in bounds:
            within = True
            for term in range(len(bound)):
                for kind in range(bound.shape[1]):
                    within &= traits[row, term, kind] <= bound[term, kind]
            if within:
                result[row] = False
                break
    return result


def _message(name: str, error: float) -> str:
    return (
        f"the sketched solution of {name} has an estimated error of {error:.0%} of the "
        "solution's variation. Pass rtol to solve to a tolerance, or build the problem with "
        "training fields or a reference field like this one. Other fields may be as wrong: "
        "unless this warning is raised as an error, this problem will not warn again."
    )
