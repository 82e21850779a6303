"""Which fields give a symmetric positive definite problem, and what to say of one that does not."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.expressions import Formula, Weights, describe, evaluate
from rfem_dolfinx.kernels.simd import kernel


@dataclass(frozen=True)
class Admissible:
    """The conditions on each cell's weights.

    A term of the operator needs a positive weight, unless it is *coupled*: the entries of a tensor,
    or the two Lamé parameters, need only be positive definite together.

    Attributes:
        weights: The map from fields to weights: the operator's terms, then the load's.
        operator_terms: How many of the terms are the operator's.
        support: Shape ``(terms, cells)``: where each term is not zero.
        coupled: The indices of the coupled terms.
        pencil: Shape ``(len(coupled), m, m)``: their weighted sum must be positive definite.
        signed: Whether one of them is indefinite, so that positive weights are not enough.
        equal: Pairs of formulas that must agree for the form to be symmetric.
        midpoints: Shape ``(cells, gdim)``, to say where a fault is, or None.
        place: Words that name this rank in a message.
    """

    weights: Weights
    operator_terms: int
    support: np.ndarray
    coupled: tuple[int, ...]
    pencil: np.ndarray
    signed: bool
    equal: tuple[tuple[Formula, Formula], ...]
    midpoints: np.ndarray | None = None
    place: str = ""

    def faults(self, field: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return, for each condition, the cells that break it and what it asks."""
        values, weights = self.weights.by_cell(field), self.weights.of(field)
        count, plain = self.weights.components, self.weights.is_identity
        finite = "positive and finite" if plain else "finite"
        found = [(~np.isfinite(values).all(axis=1), f"coefficient must be {finite}")]
        for term, formula in enumerate(self.weights.formulas):
            name = "coefficient" if plain else f"the weight {describe(formula, count)}"
            good, need = np.isfinite(weights[term]), "finite"
            if term < self.operator_terms and term not in self.coupled:
                good, need = good & (weights[term] > 0), "positive and finite"
            found.append((self.support[term] & ~good, f"{name} must be {need}"))
        for pair in self.equal:
            with np.errstate(all="ignore"):
                first, second = (evaluate(formula, values, {}) for formula in pair)
                size = np.abs(weights[list(self.coupled)]).max(axis=0, initial=0.0)
                # Loose enough for a tensor that was rotated in float32.
                skew = (np.abs(first - second) > 1e-6 * size) & self.support.any(axis=0)
            found.append((skew, "coefficient must be a symmetric tensor"))
        if self.coupled:
            terms = list(self.coupled)
            indefinite = _indefinite(weights[terms], self.pencil, self.signed)
            need = "coefficient must give a positive definite tensor"
            found.append((indefinite & self.support[terms[0]], need))
        return found

    def complaint(self, field: np.ndarray, name: str) -> str | None:
        """Say what is wrong with this rank's part of a field, if anything is."""
        for broken, need in self.faults(field):
            if broken.any():
                cell = int(broken.argmax())
                values = ", ".join(f"{value:g}" for value in self.weights.by_cell(field)[cell])
                shown = values if self.weights.components == 1 else f"({values})"
                text = f"{need}: {name} has {shown} in cell {cell}{self.place}"
                if self.midpoints is None:
                    return text
                return f"{text}, near ({', '.join(f'{x:.3g}' for x in self.midpoints[cell])})"
        return None

    def require(self, field: np.ndarray, name: str) -> None:
        """Raise ValueError, on this rank, unless its part of the field is admissible."""
        if text := self.complaint(field, name):
            raise ValueError(text)

    def least_eigenvalue(self, weights: np.ndarray) -> np.ndarray:
        """Estimate the least eigenvalue of the coupled terms in each cell, by the least pivot."""
        return np.asarray(_least_pivots(weights[list(self.coupled)], self.pencil))


def _indefinite(weights: np.ndarray, pencil: np.ndarray, signed: bool) -> np.ndarray:
    if not signed and (weights > 0).all():
        return np.zeros(weights.shape[1], dtype=bool)
    definite = _least_pivots(weights, pencil) > 1e-14 * np.abs(weights).max(axis=0)
    return np.asarray(~definite if signed else ~(definite | (weights > 0).all(axis=0)))


@kernel
def _least_pivots(weights: np.ndarray, pencil: np.ndarray) -> np.ndarray:
    terms, size, _ = pencil.shape
    least, matrix = np.full(weights.shape[1], np.inf), np.empty((size, size))
    for cell in range(len(least)):
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for term in range(terms):
                    entry += weights[term, cell] * pencil[term, i, j]
                for k in range(j):
                    entry -= matrix[i, k] * matrix[j, k] / matrix[k, k]
                matrix[i, j] = entry
            if not matrix[i, i] >= least[cell]:
                least[cell] = matrix[i, i]
            if not least[cell] > 0:
                break
    return least
