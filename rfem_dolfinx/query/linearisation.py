"""The full model's derivatives at one field, by the adjoint method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.weights import Slope, push_forward
from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.kernels.pair_products import ADD, SCATTER, STORE, pair_products
from rfem_dolfinx.solvers.full_model import FullModel, require_accuracy
from rfem_dolfinx.solvers.protocol import CoarseSpace

# The most bytes that a Jacobian may take on a rank.
JACOBIAN_LIMIT = 4 * 2**30
# With no more outputs than this, or than twice the loads, every adjoint is solved for once. A few
# products with the Jacobian would take as many solves.
_FEW_OUTPUTS = 32


@dataclass(frozen=True)
class Linearisation:
    """One field and its solutions. Every method is collective.

    Derivatives are in the coefficient's values, and are this rank's unassembled part.

    Attributes:
        full: The full model.
        block: The one query.
        states: Shape ``(loads, dofs)``.
        coarse: The field's coarse space, if there is one.
        aim: The tolerance of the adjoints.
        limit: The error beyond which one is refused.
    """

    full: FullModel
    block: Block
    states: np.ndarray
    coarse: CoarseSpace | None
    aim: float
    limit: float

    def gradient(self, weights: np.ndarray, repeated: bool = False) -> np.ndarray:
        """Differentiate the outputs' weighted sum. Say if many such calls are to come."""
        full, system, row = self.full, self.full.system, self._row
        assert full.outputs is not None
        if self._reciprocal or (repeated and self._few_outputs):
            adjoints = weights @ self._adjoints
        else:
            adjoints = self._respond(full.outputs.combined(weights, row))
        by_weight = system.terms.sensitivity(adjoints, self._shifted)
        result = system.admissible.weights.pull_back(row, by_weight)
        for form in full.outputs.weighted:
            result += form.pull_back(row, weights[:, form.index] @ self.states)
        for form in full.loads.weighted if full.loads else ():
            result += form.pull_back(row, adjoints[form.index])
        return result

    def change(self, direction: np.ndarray) -> np.ndarray:
        """Return the outputs' change, ``(loads, m)``, under a change in the coefficient."""
        full, system, row, size = self.full, self.full.system, self._row, self.states.shape[1]
        assert full.outputs is not None
        weights = push_forward(self._slopes, direction, len(system.volumes))
        sides = -system.terms.apply(weights, self._shifted.T).T
        if system.terms.loads:
            sides += system.terms.load(weights, size)
        for form in full.loads.weighted if full.loads else ():
            sides[form.index] += form.change(row, direction, size)
        result = np.zeros((len(sides), len(full.outputs)))
        for form in full.outputs.weighted:
            result[:, form.index] += self.states @ form.change(row, direction, size)
        if self._few_outputs:
            return np.asarray(system.ranks.sum(result + sides @ self._adjoints.T))
        responses = self._respond(np.ascontiguousarray(sides))
        return np.asarray(system.ranks.sum(result) + full.output(self.block, responses[None])[0])

    def jacobian(self, of_loads: np.ndarray, of_outputs: np.ndarray) -> np.ndarray:
        """Differentiate mixtures of the outputs, for mixtures of the loads: a row for each."""
        full, system, row = self.full, self.full.system, self._row
        assert full.outputs is not None
        terms, weights = system.terms, system.admissible.weights
        if self._reciprocal or len(of_outputs) >= len(full.outputs):
            adjoints = _mixed(of_outputs, self._adjoints)
        else:
            adjoints = self._respond(full.outputs.combined(of_outputs, row))
        states = _mixed(of_loads, self._shifted)
        result = np.zeros((len(states), len(adjoints), weights.leaves.length))
        mode = STORE
        for matrices, slopes in zip(terms.matrices, self._slopes):
            for places, values in slopes:
                if not np.array_equal(places, np.arange(len(places))[:, None]):
                    mode = SCATTER
                arrays = states, adjoints, np.ascontiguousarray(places, dtype=np.int32), -values
                pair_products(terms.dofs, matrices, *arrays, mode, result)
                mode = ADD
        zeros = [np.zeros(len(terms.dofs))] * len(terms.matrices)
        for column, adjoint in enumerate(adjoints):
            if any(self._slopes[len(zeros) :]):
                by_load = [(vectors * adjoint[terms.dofs]).sum(axis=1) for vectors in terms.loads]
                by_value = weights.pull_back(row, zeros + by_load)
                result[:, column] += np.outer(of_loads.sum(axis=1), by_value)
            for form in full.loads.weighted if full.loads else ():
                result[:, column] += np.outer(of_loads[:, form.index], form.pull_back(row, adjoint))
        for form in full.outputs.weighted:
            for part, state in zip(result, _mixed(of_loads, self.states)):
                part += np.outer(of_outputs[:, form.index], form.pull_back(row, state))
        return result

    @property
    def _row(self) -> np.ndarray:
        return np.asarray(self.block.data[0])

    @cached_property
    def _shifted(self) -> np.ndarray:
        return np.asarray(self.states - self.full.system.offset)

    @cached_property
    def _slopes(self) -> list[list[Slope]]:
        return self.full.system.admissible.weights.slopes(self._row)

    @property
    def _few_outputs(self) -> bool:
        return len(self.full.outputs or ()) <= max(_FEW_OUTPUTS, 2 * len(self.states))

    @cached_property
    def _reciprocal(self) -> bool:
        """Whether the loads are the outputs' own vectors, so that the states are the adjoints."""
        full, system = self.full, self.full.system
        loads, outputs = full.loads, full.outputs
        if loads is None or outputs is None or len(loads) != len(outputs):
            return False
        if full.loads_change or outputs.weighted or system.lifted is not None:
            return False
        others = system.load.any() or system.boundary.any()
        return not system.ranks.any(others or (loads.matrix != outputs.matrix).nnz)

    @cached_property
    def _adjoints(self) -> np.ndarray:
        """A row for each output."""
        outputs = self.full.outputs
        assert outputs is not None
        if self._reciprocal:
            return self.states
        return self._respond(outputs.combined(np.eye(len(outputs)), self._row))

    def _respond(self, loads: np.ndarray) -> np.ndarray:
        rows = np.zeros((1, *loads.shape))
        outcome = self.full.respond(self.block, loads[None], rows, self.aim, self.coarse)
        require_accuracy(outcome, self.block.numbers, self.limit, "the adjoint of field")
        return np.asarray(rows[0])


def require_room(full: FullModel, loads: int, outputs: int) -> None:
    """Refuse a Jacobian above the limit, before anything is solved. Collective."""
    system = full.system
    values = int(system.ranks.max(system.admissible.weights.leaves.length))
    if (
        size := 8 * outputs * (loads * values + 2 * system.ranks.max(len(system.free)))
    ) > JACOBIAN_LIMIT:
        raise TooLargeError(
            f"a Jacobian of shape ({loads}, {outputs}, {values}) would take {size / 2**30:.1f} GiB "
            f"with its adjoints, and the limit is {JACOBIAN_LIMIT // 2**30} GiB on a rank: "
            "use linearise, which multiplies by it and never forms it"
        )


def _mixed(mixes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows if np.array_equal(mixes, np.eye(len(rows))) else np.asarray(mixes @ rows)
