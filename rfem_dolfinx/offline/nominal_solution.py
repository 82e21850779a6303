"""The problem at the reference field, around which everything else is built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.forms import verify
from rfem_dolfinx.forms.discretise import Discretisation


@dataclass(frozen=True)
class NominalSolution:
    """The reference field and its solution, ``offset + lift + response``.

    Attributes:
        model: The full problem. Its solver holds the reference matrix.
        weights: Shape ``(terms, cells)``.
        values: The matrix's values.
        direct: Whether it is factorised, or left to multigrid.
        lift: The harmonic extension of the Dirichlet data, less the offset.
        response: The response to the load, with zero Dirichlet data.
        scales: Shape ``(terms, cells)``: what each weight is measured against. It is the reference
            weight, unless that may be zero or change sign, as a tensor's off-diagonal entry does.
        anchors: For each such term, the positive term that lends it a scale, or -1 if none can.
    """

    model: Discretisation
    weights: np.ndarray
    values: np.ndarray
    direct: bool
    lift: np.ndarray
    response: np.ndarray
    scales: np.ndarray
    anchors: dict[int, int]

    @property
    def whole_lift(self) -> np.ndarray:
        """The lift with its offset, and with the Dirichlet values exactly as given."""
        system = self.model.system
        return np.where(system.free, system.offset + self.lift, system.boundary)

    @cached_property
    def materials(self) -> np.ndarray:
        """Each cell's material, if the field has a few values. Else all are 0. Collective."""
        weights = np.arcsinh(1e200 * np.clip(self.weights, -1e100, 1e100))
        keys = np.linspace(1.0, 2.0, len(weights)) @ weights
        values = np.unique(np.concatenate(self.model.system.ranks.gather(np.unique(keys)[:17])))
        return np.searchsorted(values, keys) if len(values) <= 16 else np.zeros(len(keys), int)

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """Multiply columns by the reference matrix. The result is unassembled."""
        system, columns = self.model.system, np.ascontiguousarray(columns)
        result = system.terms.apply(self.weights, columns)
        if system.fixed is not None:
            add_product(
                system.terms.dofs, system.fixed, np.ones(len(system.fixed)), columns, result
            )
        return result

    def solve(self, loads: np.ndarray, rtol: float = 1e-4) -> np.ndarray:
        """Overwrite columns of unassembled loads with their solutions, a few at a time."""
        for first in range(0, loads.shape[1], 48):
            part = np.ascontiguousarray(loads[:, first : first + 48])
            loads[:, first : first + 48] = self.model.solver.solve(part, rtol)
        return loads


def solve_reference(model: Discretisation, field: np.ndarray) -> NominalSolution:
    """Check the problem at the reference field, and solve it."""
    system, solver = model.system, model.solver
    verify.check_assembly(model, field)
    weights = np.where(system.admissible.support, system.admissible.weights.of(field), 0.0)
    values = system.values(weights)
    verify.check_rigid_motions(model, values)
    few = model.outputs is None or model.outputs.matrix.shape[0] < 4  # Each has an adjoint load.
    direct = solver.set_for_loads(values, few)
    verify.check_definite(model, values)
    verify.check_balance(model, weights)
    state = np.column_stack([system.boundary - system.offset, np.zeros(len(system.free))])
    loads = np.column_stack([np.zeros(len(state)), system.right_side(weights)])
    reference = NominalSolution(
        model, weights, values, direct, state[:, 0], state[:, 1], *_scales(model, weights)
    )
    state += reference.solve(loads - reference.apply(state), 1e-12)
    return reference


def _scales(model: Discretisation, weights: np.ndarray) -> tuple[np.ndarray, dict[int, int]]:
    support, ranks = model.system.admissible.support, model.system.ranks
    scales, anchors = weights.copy(), {}
    for term, mine in enumerate(support):
        is_load = term >= len(model.operator.terms)
        if model.positive[term]:
            continue
        if is_load or model.operator.terms[term].definite:
            if not ranks.any((weights[term, mine] <= 0).any()):
                continue
        covers = [
            other
            for other, positive in enumerate(model.positive)
            if positive and not ranks.any((mine & ~support[other]).any())
        ]
        anchors[term] = covers[0] if covers else -1
        largest = np.abs(weights).max(axis=0)
        scales[term] = weights[covers[0]] if covers else np.where(largest > 0, largest, 1.0)
    return scales, anchors
