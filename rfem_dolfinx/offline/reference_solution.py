"""The problem at the reference field, around which everything else is built."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.linalg import products
from rfem_dolfinx.offline.column_solver import ColumnSolver

# A field with more distinct values than this is taken to vary smoothly, not by material.
_MOST_MATERIALS = 16
# The reference solution is to be exact, beside the float32 in which the sketch keeps it.
_EXACT = 1e-9
# Solutions that only join a basis need be no better than a sketch ever is.
_NEAR = 1e-3
# The least scale of a weight, as a share of its peak: float32's precision, in which the sketch sums
# ratios. The tail of a narrow source is no measure for it once it has moved.
_FAINTEST = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class ReferenceSolution:
    """The reference field and its solution for each load, ``offset + lift + response``.

    Attributes:
        model: The full problem.
        row: The data: the reference field, then the parameters' values.
        weights: Shape ``(terms, cells)``.
        solver: That of the reference matrix.
        lift: The harmonic extension of the Dirichlet data, less the offset.
        responses: A column for each load: the response to it, with zero Dirichlet data.
        prescribed: A column for each of ``places``: the lift of a unit boundary value.
        places: Where the entries of the Constants that are boundary values stand in the data.
        scales: Shape ``(terms, cells)``: what each weight is measured against. It is the reference
            weight, unless that is faint, or may be zero or change sign, as an off-diagonal entry.
        anchors: For each such term, the positive term that lends it a scale, or -1 if none can.
    """

    model: Discretisation
    row: np.ndarray
    weights: np.ndarray
    solver: ColumnSolver
    lift: np.ndarray
    responses: np.ndarray
    prescribed: np.ndarray
    places: tuple[int, ...]
    scales: np.ndarray
    anchors: dict[int, int]

    @property
    def whole_lift(self) -> np.ndarray:
        """The lift with its offset, and with the Dirichlet values exactly as given."""
        system = self.model.system
        lift = np.where(system.free, system.offset + self.lift, system.boundary)
        if system.lifted is not None:
            lift[system.lifted[0]] = self.row[system.lifted[1]]
        return lift

    @cached_property
    def materials(self) -> np.ndarray:
        """Each cell's material, if the field has a few values. Else all are 0. Collective."""
        weights = np.arcsinh(1e200 * np.clip(self.weights, -1e100, 1e100))
        keys = np.linspace(1.0, 2.0, len(weights)) @ weights
        mine = np.unique(keys)[: _MOST_MATERIALS + 1]
        values = np.unique(np.concatenate(self.model.system.ranks.gather(mine)))
        few = len(values) <= _MOST_MATERIALS
        return np.searchsorted(values, keys) if few else np.zeros(len(keys), int)

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """Multiply columns by the reference matrix's symmetric part. The result is unassembled."""
        system, columns = self.model.system, np.ascontiguousarray(columns)
        result = system.terms.apply(self.weights, columns)
        if system.fixed is not None:
            add_product(
                system.terms.dofs, system.fixed, np.ones(len(system.fixed)), columns, result
            )
        if self.transport is not None:
            result += (self.transport + self.transport.T) / 2 @ columns
        return result

    @cached_property
    def transport(self) -> Any:
        """The sparse matrix of the terms that are not symmetric, or None."""
        transport = self.model.operator.transport
        return None if transport is None else transport.at(self.row)

    @property
    def states(self) -> np.ndarray:
        """The lift, the responses and the prescribed columns."""
        return np.column_stack([self.lift, self.responses, self.prescribed])

    def skewed(self, factor: float) -> "ReferenceSolution":
        """Return the solutions at a multiple of the Péclet number. Collective."""
        solver, states, whole = self.solver.skewed(factor), self.states, self.states
        whole[:, 0] += self.model.system.offset
        forces = (1 - factor) / 2 * (self.transport - self.transport.T) @ whole
        states += solver.solve(forces, _NEAR)
        lift, responses, prescribed = np.hsplit(states, [1, 1 + self.responses.shape[1]])
        return replace(
            self, solver=solver, lift=lift[:, 0], responses=responses, prescribed=prescribed
        )

    def solve(self, loads: np.ndarray, rtol: float = 1e-4, transpose: bool = False) -> np.ndarray:
        """Overwrite columns of unassembled loads with their solutions."""
        return self.solver.solve(loads, rtol, transpose)


def solve_reference(model: Discretisation, full: FullModel, row: np.ndarray) -> ReferenceSolution:
    """Solve the problem at the reference field."""
    system, block = model.system, Block.of(row[None])
    weights = _weights(model, row)
    systems, start = full.assembler.at(block), np.tile(system.boundary, (1, 1, 1))
    systems.start(start, True)
    places, units = _unit_boundary_values(model)
    shifted = systems.loads() + (system.load - system.given_load)
    loads, lift = full.factors.solvable(shifted)[0].T, start[0, 0] - system.offset
    states = np.column_stack([lift, units, np.zeros_like(loads)])
    first = 1 + len(places)
    reference = ReferenceSolution(
        model,
        row,
        weights,
        ColumnSolver(full, products.column_of(full.assembler.pattern, systems, 0)),
        states[:, 0],
        states[:, first:],
        states[:, 1:first],
        places,
        *_scales(model, weights),
    )
    left = np.pad(loads, ((0, 0), (first, 0))) - reference.apply(states)
    if (transport := reference.transport) is not None:
        left -= (transport - transport.T) / 2 @ states
        left[:, 0] -= transport @ system.offset
    states += reference.solve(left, _EXACT)
    return reference


def _weights(model: Discretisation, row: np.ndarray) -> np.ndarray:
    admissible = model.system.admissible
    return np.where(admissible.support, admissible.weights.of(row), 0.0)


def _unit_boundary_values(model: Discretisation) -> tuple[tuple[int, ...], np.ndarray]:
    """Return the places of the Constants in conditions, and a column that marks each one's dofs."""
    system, starts = model.system, model.variables.starts
    if system.lifted is None:
        return (), np.zeros((len(system.free), 0))
    dofs, sources = system.lifted
    places = [
        place
        for parameter, start, stop in zip(model.variables.parameters, starts, starts[1:])
        if parameter.reader.shape is not None
        for place in range(start, stop)
        if system.ranks.any((sources == place).any())
    ]
    units = np.zeros((len(system.free), len(places)))
    units[dofs] = sources[:, None] == np.array(places)
    return tuple(places), units


def _scales(model: Discretisation, weights: np.ndarray) -> tuple[np.ndarray, dict[int, int]]:
    support, ranks = model.system.admissible.support, model.system.ranks
    scales, anchors = weights.copy(), {}
    for term, mine in enumerate(support):
        is_load = term >= len(model.operator.terms)
        if model.positive[term]:
            continue
        covers = [
            other
            for other, positive in enumerate(model.positive)
            if positive and not ranks.any((mine & ~support[other]).any())
        ]
        largest = np.abs(weights).max(axis=0)
        lent = weights[covers[0]] if covers else np.where(largest > 0, largest, 1.0)
        own = weights[term, mine]
        if (is_load or model.operator.terms[term].definite) and not ranks.any((own <= 0).any()):
            # A weight is faint if it is so both by itself and beside the one that covers it.
            peak, share = ranks.max(np.max([own, own / lent[mine]], axis=1, initial=0.0))
            floor = _FAINTEST * np.minimum(peak, share * lent if covers else np.inf)
            if not ranks.any((weights[term] < floor)[mine].any()):
                continue
            lent = np.maximum(weights[term], floor)
        scales[term], anchors[term] = lent, covers[0] if covers else -1
    return scales, anchors
