"""Which fields give a symmetric positive definite problem, and what to say of one that does not."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rfem_dolfinx.discrete.expressions import Formula, describe, evaluate
from rfem_dolfinx.discrete.pencils import CellPencils, least_pivots
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.kernels.simd import kernel, read_only
from rfem_dolfinx.parallel.comm import Ranks

# Mirror entries of a tensor may differ by this share: enough for one that was rotated in float32.
_SKEW = 1e-6


@dataclass(frozen=True)
class Admissible:
    """The conditions on each cell's weights.

    A term of the operator needs a positive weight, unless it is *coupled*: the entries of a tensor,
    or the two Lamé parameters, need only be positive definite together. An *optional* term, such
    as a reaction beside diffusion, may be zero too.

    Attributes:
        weights: The map from data to weights: the operator's terms, then the load's.
        operator_terms: How many of the terms are the operator's.
        support: Shape ``(terms, cells)``: where each term is not zero.
        coupled: The coupled terms: one group of ``len(pencil)`` for each quadrature point.
        pencil: Shape ``(group, m, m)``: their sum, under a group's weights, must be definite.
        signed: Whether one of them is indefinite, so that positive weights are not enough.
        equal: Pairs of formulas that must agree for the form to be symmetric.
        midpoints: Shape ``(cells, gdim)``, to say where a fault is, or None.
        place: Words that name this rank in a message.
        optional: The optional terms.
        floating: Whether only those hold the solution's level, so that not all may be zero.
        labels: What a message calls each cell, unless that is its index.
        pencils: Each cell's own matrices, which take the place of ``pencil`` if fixed factors vary
            in space. All the coupled terms are then one group.
        finer: If each cell here stands for many that have its weights but other matrices: the same
            conditions on those, which judge a field that the signs of its weights do not clear.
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
    optional: tuple[int, ...] = ()
    floating: bool = False
    labels: np.ndarray | None = None
    pencils: CellPencils | None = None
    finer: "Admissible | None" = None

    @cached_property
    def groups(self) -> list[list[int]]:
        """The coupled terms of each quadrature point."""
        size = len(self.pencil) or 1
        return [list(self.coupled[at : at + size]) for at in range(0, len(self.coupled), size)]

    @cached_property
    def reads_all(self) -> bool:
        """Whether a value that is not finite is sure to show in the weights."""
        return self.weights.is_identity and bool(self.support.any(axis=0).all())

    def restricted(self, cells: np.ndarray) -> "Admissible":
        """Return the conditions on some of the cells."""
        return replace(
            self,
            weights=self.weights.restricted(cells),
            support=self.support.take(cells, axis=1),
            midpoints=None if self.midpoints is None else self.midpoints[cells],
            labels=cells if self.labels is None else self.labels[cells],
            pencils=self.pencils and self.pencils.restricted(cells),
        )

    def check(self, data: np.ndarray, numbers: np.ndarray, ranks: Ranks) -> list[np.ndarray]:
        """Return the weights of a block, or raise ValueError for a bad field. Collective."""
        with ranks.together():
            weights = self.weights(data)
            doubtful = self.unread_faults(data)
            for term, block in enumerate(weights):
                least = 0.0 if term < self.operator_terms else -np.inf
                least = np.nextafter(least, -1.0) if term in self.optional else least
                _mark(read_only(block), self.support[term], least, doubtful)
            for row in np.flatnonzero(doubtful):
                self.require(data[row], f"field {numbers[row]}")
        if self.floating:
            held = sum(
                (weights[term][:, : self.weights.cells][:, self.support[term]] > 0).sum(axis=1)
                for term in self.optional
            )
            self.require_held(ranks.sum(held) > 0, numbers)
        return weights

    def unread_faults(self, data: np.ndarray) -> np.ndarray:
        """Tell which rows may have a fault that the signs of their weights would not show."""
        doubtful = np.full(len(data), self.signed or bool(self.equal))
        if not self.reads_all:
            doubtful |= ~np.isfinite(self._own(data)).all(axis=1)
        return doubtful

    def skew(self, row: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Tell in which cells a row of data, with these weights, makes the form unsymmetric."""
        lookup = partial(self.weights.leaves.values, data=row[None])
        found = np.zeros(weights.shape[1], dtype=bool)
        for pair in self.equal:
            with np.errstate(all="ignore"):
                first, second = (evaluate(formula, lookup, {}) for formula in pair)
                size = np.abs(weights[list(self.coupled)]).max(axis=0, initial=0.0)
                found |= (np.abs(first - second) > _SKEW * size).any(axis=(0, 1))
        return np.asarray(found & self.support.any(axis=0))

    def require_held(self, held: np.ndarray, numbers: np.ndarray) -> None:
        """Raise unless, in each field, some optional weight holds the solution's level."""
        if not held.all():
            raise ValueError(
                f"field {numbers[held.argmin()]} makes every reaction and Robin weight zero, and "
                "there is no Dirichlet condition, so its solution is not unique"
            )

    def complaint(self, row: np.ndarray, name: str) -> str | None:
        """Say what is wrong with this rank's part of one query's data, if anything is."""
        if self.finer is not None:
            return self.finer.complaint(row, name)
        leaves = self.weights.leaves
        own = self._own(row[None])[0]
        if not leaves.components and not np.isfinite(own).all():
            at = int(np.isfinite(own).argmin())
            return f"coefficient must be finite: {name} has {own[at]:g} at entry {at}{self.place}"
        for broken, need, weight in self._faults(row):
            if broken.any():
                cell = int(broken.argmax())
                label = cell if self.labels is None else self.labels[cell]
                text = f"{need}: {name} has {self._shown(row, cell, weight)} in cell {label}"
                if self.midpoints is None:
                    return text + self.place
                near = ", ".join(f"{x:.3g}" for x in self.midpoints[cell])
                return f"{text}{self.place}, near ({near})"
        return None

    def require(self, row: np.ndarray, name: str) -> None:
        """Raise ValueError, on this rank, unless its part of one query's data is admissible."""
        if text := self.complaint(row, name):
            raise ValueError(text)

    def _indefinite(self, weights: np.ndarray, group: list[int]) -> np.ndarray:
        """Tell in which cells a group of coupled terms is not positive definite."""
        support = self.support[group]
        weights = np.where(support, weights[group], 0.0)
        positive = (weights > 0) | ~support
        if not self.signed and positive.all():
            return np.zeros(weights.shape[1], dtype=bool)
        own = self.pencils
        least = least_pivots(weights, self.pencil) if own is None else own.least_pivots(weights)
        definite = least > 1e-14 * np.abs(weights).max(axis=0)
        if not self.signed:
            definite |= positive.all(axis=0)
        # Such a mean is no longer the cell's weight once it is negative at a point.
        means = [self.weights.formulas[term][0] == "positive_mean" for term in group]
        return np.asarray(~(definite & positive[means].all(axis=0)) & support.any(axis=0))

    def _own(self, data: np.ndarray) -> np.ndarray:
        """Return the coefficient's values, without ghosts if no weight reads those."""
        leaves = self.weights.leaves
        in_order = leaves.components and leaves.starts is None
        return data[:, : leaves.cells * leaves.components if in_order else leaves.length]

    def _by_cell(self, row: np.ndarray) -> np.ndarray:
        """Return a piecewise constant coefficient's values, ``(components, cells)``."""
        leaves = self.weights.leaves
        values = [leaves.values(("p", k), row[None])[0, 0] for k in range(leaves.components)]
        return np.reshape(values, (leaves.components, leaves.cells))

    def _shown(self, row: np.ndarray, cell: int, weights: np.ndarray) -> str:
        """Write a cell's values of the coefficient if they alone set its weights, else those."""
        leaves = self.weights.leaves
        alone = leaves.components and not leaves.constants and not leaves.interpolants
        values = (self._by_cell(row) if alone else weights)[:, cell]
        text = ", ".join(f"{value:g}" for value in values)
        return text if len(values) == 1 else f"({text})"

    def _faults(self, row: np.ndarray) -> list[tuple[np.ndarray, str, np.ndarray]]:
        """Return, for each condition, the cells that break it, what it asks, and of what."""
        leaves = self.weights.leaves
        values = self._by_cell(row)
        weights = self.weights.of(row)
        plain = leaves.components == 1 and set(self.weights.formulas) == {("p", 0)}
        finite = "positive and finite" if plain else "finite"
        found = [(~np.isfinite(values).all(axis=0), f"coefficient must be {finite}", values)]
        for term, formula in enumerate(self.weights.formulas):
            good = np.isfinite(weights[term])
            need = "finite"
            if term in self.optional:
                good &= weights[term] >= 0
                need = "positive or zero, and finite"
            elif term < self.operator_terms and term not in self.coupled:
                good &= weights[term] > 0
                need = "positive and finite"
            if (broken := self.support[term] & ~good).any():
                name = "coefficient" if plain else f"the weight {describe(formula, leaves.name)}"
                found.append((broken, f"{name} must be {need}", weights[term, None]))
        if self.equal:
            found.append(
                (self.skew(row, weights), "coefficient must be a symmetric tensor", weights)
            )
        for group in self.groups:
            need = "coefficient must give a positive definite tensor"
            found.append((self._indefinite(weights, group), need, weights[group]))
        return found


@kernel
def _mark(weights: np.ndarray, support: np.ndarray, least: float, doubtful: np.ndarray) -> None:
    """Mark the rows in which a weight on the support is not finite and above ``least``."""
    for row in range(len(weights)):
        faults = 0
        for cell in range(len(support)):
            weight = weights[row, cell]
            faults += support[cell] & ~((weight > least) & (weight < np.inf))
        doubtful[row] |= faults > 0
