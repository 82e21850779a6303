"""The assembler from weights: each matrix is a weighted sum of stored cell matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import override

import numpy as np

from rfem_dolfinx.assembly.cell_shape import cell_anisotropy
from rfem_dolfinx.assembly.outputs import OutputAssembler, OutputSystems
from rfem_dolfinx.assembly.protocol import Slopes
from rfem_dolfinx.assembly.stencil import Stencil
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.linear_forms import LinearForms
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.discrete.weights import Slope, push_forward
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of
from rfem_dolfinx.kernels.pair_products import ADD, SCATTER, STORE, pair_products
from rfem_dolfinx.linalg import products
from rfem_dolfinx.linalg.layout import Layout

_ROUNDING = float(np.finfo(np.float64).epsneg)
# The cells that were not sampled may be so many times thinner than those that were.
_UNSEEN = 10.0


class WeightedAssembler(OutputAssembler):
    """See `Assembler`.

    Attributes:
        system: The arrays, which are the layout too.
        stencil: The map from weights to a matrix's values.
        loads: What each of several loads adds to L, if there are several.
        outputs: The outputs, if there are any.
    """

    def __init__(
        self,
        system: FullSystem,
        loads: LinearForms | None = None,
        outputs: LinearForms | None = None,
    ) -> None:
        """Find the pattern. Collective."""
        self.system, self.loads, self.outputs = system, loads, outputs
        self.stencil = Stencil(system)
        self.layout: Layout = system
        self.pattern, self.lifted = self.stencil.pattern, system.lifted
        self.load_count = 1 if loads is None else len(loads)
        self.output_count = len(outputs or ())
        self.loads_change = bool(system.terms.loads or (loads and loads.weighted))
        weighted = len(outputs.weighted) if outputs else 0
        self.numbers = system.admissible.support.size + weighted * self.pattern.size
        given = system.lifted is not None or system.ranks.any(system.boundary.any())
        held = system.ranks.max(np.array([(~system.free).reshape(-1, system.block).any(axis=0)]))
        self.has_levels = bool(given or (self.pattern.row_sums == "stored" and not held.all()))
        self.is_reciprocal = False
        if loads and outputs and len(loads) == len(outputs):
            others = given or self.loads_change or weighted or system.given_load.any()
            self.is_reciprocal = not system.ranks.any(
                others or (loads.matrix != outputs.matrix).nnz
            )

    def at(self, block: Block) -> "WeightedSystems":
        """See `Assembler`."""
        system = self.system
        weights = system.admissible.check(block.data, block.numbers, system.ranks)
        return WeightedSystems(self, block, weights)

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """See `Assembler`. No dof is tied."""
        return rows

    @cached_property
    def anisotropy(self) -> float:
        """See `cell_anisotropy`. Collective."""
        return float(self.system.ranks.max(cell_anisotropy(self.system.terms, self.system.block)))

    @cached_property
    def first_guess(self) -> np.ndarray:
        """The fixed Dirichlet values, and elsewhere each component's that is nearest to zero."""
        system = self.system
        given = ~system.free
        if system.lifted is not None:
            given[system.lifted[0]] = False
        guess = system.boundary.reshape(-1, system.block).copy()
        for values, held, free in zip(
            guess.T, *(e.reshape(guess.shape).T for e in (given, system.free))
        ):
            ends = values[held].max(initial=-np.inf), -values[held].min(initial=np.inf)
            high, low = system.ranks.max(np.array(ends))
            if np.isfinite(high):
                values[free] = np.clip(0.0, -low, high)
        return guess.ravel()


class WeightedSystems(OutputSystems, Slopes):
    """The systems of a block's weights."""

    _assembler: WeightedAssembler

    def __init__(
        self, assembler: WeightedAssembler, block: Block, weights: list[np.ndarray]
    ) -> None:
        self._assembler, self._system = assembler, assembler.system
        self._block, self._weights = block, weights
        self.data, self.numbers = block.data, block.numbers

    @override
    def take(self, rows: np.ndarray) -> "WeightedSystems":
        weights = [each[rows] for each in self._weights]
        return WeightedSystems(self._assembler, self._block.take(rows), weights)

    @override
    def moved(self, block: Block) -> "WeightedSystems":
        return WeightedSystems(self._assembler, block, self._weights)

    @override
    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        self._assembler.stencil.fill(self._weights, rows, values)

    @override
    def matrix_data(self) -> list[np.ndarray]:
        terms = self._system.terms
        return [each[:, : len(terms.dofs)] for each in self._weights[: len(terms.matrices)]]

    @override
    def loads(self) -> np.ndarray:
        system, loads, block = self._system, self._assembler.loads, self._block
        sides = system.given_load[None, None]
        if system.terms.loads:
            sides = sides + system.terms.loads_of(self._weights, len(system.free))[:, None]
        if loads is not None:
            with system.ranks.together():
                sides = sides + loads.vectors(block.data, block.numbers)
        return sides

    @override
    def start(self, rows: np.ndarray, guessed: bool) -> None:
        system = self._system
        if guessed:
            rows[:, :, system.held] = system.boundary[system.held]
        else:
            rows[:] = self._assembler.first_guess
        if system.lifted is not None:
            dofs, places = system.lifted
            rows[:, :, dofs] = self._block.data[:, None, places]
            if not guessed:
                np.copyto(rows, system.nearest_zero(rows[:, :1], system.held), where=system.free)

    @override
    def row_sums(self) -> np.ndarray | None:
        pattern = self._assembler.pattern
        if pattern.row_sums == "zero":
            return None
        sums = self._assembler.stencil.row_sums(self._weights)
        return sums.reshape(len(sums), pattern.size, pattern.block).mT

    @override
    def rounding(self, rows: np.ndarray, rtol: float) -> np.ndarray | float:
        """A cell matrix is rounded relative to its largest entry.

        Along a thin cell that may outweigh the true stiffness. So the error is the rounding, times
        the energy that the rows would have if each cell were as stiff in all directions, over their
        true energy.
        """
        system, assembler = self._system, self._assembler
        dofs = system.terms.dofs
        if _ROUNDING * _UNSEEN * assembler.anisotropy < rtol:
            return 0.0
        stiffness = np.zeros((len(self), len(dofs)))
        terms = list(zip(system.terms.matrices, self.matrix_data()))
        if system.fixed is not None:
            terms.append((system.fixed, np.ones(1)))
        for matrices, weights in terms:
            sizes = np.abs(matrices[:, diagonal_of(dofs.shape[1])]).max(axis=1)
            stiffness += np.where(sizes > 0, np.abs(weights), 0.0) * sizes
        even = np.empty(rows.shape[:2])
        for field, load in np.ndindex(even.shape):
            nodes = rows[field, load][dofs].reshape(len(dofs), dofs.shape[1] // system.block, -1)
            rises = np.abs(nodes - nodes[:, :1]).max(axis=(1, 2))
            even[field, load] = stiffness[field] @ np.square(rises) / 2
        true = products.energies(assembler.pattern, self, rows)
        even, true = system.ranks.sum(np.array([even, true]))
        with np.errstate(all="ignore"):
            shares = np.where((even > 0) & (even < np.inf), even / np.abs(true), 0.0)
        return np.asarray(_ROUNDING * shares.max(axis=1))

    @property
    @override
    def reads_points(self) -> bool:
        return bool(self._system.admissible.weights.leaves.interpolants)

    @override
    def pull_back(self, states: np.ndarray, adjoints: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        system, loads = self._system, self._assembler.loads
        result = np.empty((len(adjoints), system.admissible.weights.leaves.length))
        for field, adjoint in enumerate(adjoints):
            state, row = states[field % len(self)], self._block.data[field % len(self)]
            by_weight = system.terms.sensitivity(adjoint, state)
            result[field] = system.admissible.weights.pull_back(row, by_weight)
            for form in self._outputs.weighted if self._assembler.outputs else ():
                result[field] += form.pull_back(
                    row, mixes[field % len(mixes), :, form.index] @ state
                )
            for form in loads.weighted if loads else ():
                result[field] += form.pull_back(row, adjoint[form.index])
        return result

    @override
    def push_forward(
        self, states: np.ndarray, direction: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        system, loads, row = self._system, self._assembler.loads, self._block.data[0]
        size = states.shape[2]
        weights = push_forward(self._slopes, direction, len(system.volumes))
        sides = np.ascontiguousarray(-system.terms.apply(weights, states[0].T).T)
        if system.terms.loads:
            sides += system.terms.load(weights, size)
        for form in loads.weighted if loads else ():
            sides[form.index] += form.change(row, direction, size)
        values = np.zeros((len(sides), len(self._outputs)))
        for form in self._outputs.weighted:
            values[:, form.index] += states[0] @ form.change(row, direction, size)
        return sides[None], values[None]

    @override
    def jacobian(
        self,
        states: np.ndarray,
        adjoints: np.ndarray,
        of_loads: np.ndarray | None,
        of_outputs: np.ndarray,
        out: np.ndarray,
    ) -> None:
        system, loads, row = self._system, self._assembler.loads, self._block.data[0]
        terms, mixes = system.terms, np.eye(len(states)) if of_loads is None else of_loads
        states, mode = states if of_loads is None else of_loads @ states, STORE
        for matrices, slopes in zip(terms.matrices, self._slopes):
            for places, values in slopes:
                if not np.array_equal(places, np.arange(len(places))[:, None]):
                    mode = SCATTER
                arrays = states, adjoints, np.ascontiguousarray(places, dtype=np.int32), -values
                pair_products(terms.dofs, matrices, *arrays, mode, out)
                mode = ADD
        zeros = [np.zeros(len(terms.dofs))] * len(terms.matrices)
        shares_of_l = mixes.sum(axis=1)
        for column, adjoint in enumerate(adjoints):
            if any(self._slopes[len(zeros) :]):
                by_load = [(vectors * adjoint[terms.dofs]).sum(axis=1) for vectors in terms.loads]
                by_value = system.admissible.weights.pull_back(row, zeros + by_load)
                out[:, column] += np.outer(shares_of_l, by_value)
            for form in loads.weighted if loads else ():
                shares = mixes[:, form.index]
                out[:, column] += np.outer(shares, form.pull_back(row, adjoint))
        for form in self._outputs.weighted:
            if (shares := of_outputs[:, form.index]).any():
                for part, state in zip(out, states):
                    part += np.outer(shares, form.pull_back(row, state))

    @cached_property
    def _varying_outputs(self) -> list[tuple[int, np.ndarray]]:
        block, size = self._block, len(self._system.free)
        if not self._outputs.weighted:
            return []
        with self._system.ranks.together():
            forms = self._outputs.weighted
            return [(form.index, form.vectors(block.data, block.numbers, size)) for form in forms]

    @cached_property
    def _slopes(self) -> list[list[Slope]]:
        return self._system.admissible.weights.slopes(self._block.data[0])
