"""The full finite element model: from a block of queries to its solutions and outputs."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.linear_forms import LinearForms
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.solvers.petsc import PETScSolver
from rfem_dolfinx.solvers.protocol import CoarseSpace, Outcome, Systems
from rfem_dolfinx.solvers.select import FullSolvers

# The weights, loads and solutions of the fields that are solved in one call take about this much.
_CHUNK_BYTES = 2**26
# The widest vector register holds this many fields.
_LANES = 16
# What is left of a pure Neumann load once it is balanced is rounding, if it is below this share.
_ROUNDING = 1e-13


class FullModel:
    """Solves ``A(p) u = b(p)`` for each load. Every method is collective.

    Solutions have shape ``(fields, loads, dofs)``.

    Attributes:
        system: The system.
        loads: The loads that are added to L, if there are any.
        outputs: The outputs, if there are any.
        load_count: The number of loads, which is 1 without any.
        solvers: The routes.
    """

    def __init__(
        self,
        system: FullSystem,
        loads: LinearForms | None,
        outputs: LinearForms | None,
        petsc: Callable[[], PETScSolver],
    ) -> None:
        """Do no work yet. ``petsc`` returns the solver to fall back on."""
        self.system, self.loads, self.outputs = system, loads, outputs
        self.load_count = 1 if loads is None else len(loads)
        self.solvers, self._petsc = FullSolvers(system, petsc), petsc

    @property
    def loads_change(self) -> bool:
        """Whether the loads depend on a query's data."""
        return bool(self.system.terms.loads or (self.loads and self.loads.weighted))

    @cached_property
    def chunk(self) -> int:
        """How many fields to solve at once."""
        system = self.system
        numbers = system.admissible.support.size + 2 * self.load_count * len(system.free)
        groups = int(system.ranks.min(_CHUNK_BYTES // (8 * _LANES * numbers + 1)))
        return _LANES * max(
            groups, system.ranks.size, 2 * (8 * numbers * _LANES < _CHUNK_BYTES * 4)
        )

    def start(self, block: Block, rows: np.ndarray | None = None) -> np.ndarray:
        """Return a first guess for each solution, which holds its Dirichlet values."""
        system = self.system
        rows = np.empty((len(block), self.load_count, len(system.free))) if rows is None else rows
        rows[:] = system.boundary
        self._impose(block, rows)
        return rows

    def unbalanced_sides(self, block: Block, weights: list[np.ndarray]) -> np.ndarray:
        """Return the unassembled loads, with one field if the fields share them."""
        system = self.system
        sides = system.load[None, None]
        if system.terms.loads:
            sides = sides + system.terms.loads_of(weights, len(system.free))[:, None]
        if self.loads is not None:
            with system.ranks.together():
                data = block.data if self.loads.weighted else np.zeros((1, 0))
                sides = sides + self.loads.vectors(data, block.numbers)
        return sides

    def right_sides(self, block: Block, weights: list[np.ndarray]) -> np.ndarray:
        """Return the same loads, balanced if the problem is a pure Neumann one."""
        if not self.loads_change:
            return self._fixed_sides
        return self._balanced(self.unbalanced_sides(block, weights))

    def solve(
        self, block: Block, rows: np.ndarray, rtol: float, coarse: CoarseSpace | None = None
    ) -> Outcome:
        """Check some fields, and improve guesses of their solutions, in place."""
        return self.solvers.solve(self._systems(block, rows, coarse), rtol)

    def solve_by_petsc(self, block: Block, rows: np.ndarray, rtol: float) -> Outcome:
        """Do as `solve` does, with PETSc alone."""
        return self._petsc().solve_systems(self._systems(block, rows, None), rtol)

    def respond(
        self,
        block: Block,
        loads: np.ndarray,
        rows: np.ndarray,
        rtol: float,
        coarse: CoarseSpace | None = None,
    ) -> Outcome:
        """Solve for other unassembled loads, with zero Dirichlet data. The fields are checked."""
        weights = self.system.admissible.weights(block.data)[: len(self.system.terms.matrices)]
        systems = Systems(weights, self._balanced(loads), rows, np.zeros(rows.shape[2]), coarse)
        return self.solvers.solve(systems, rtol)

    def output(self, block: Block, rows: np.ndarray) -> np.ndarray:
        """Return the outputs of some solutions: shape ``(fields, loads, m)``."""
        outputs, ranks = self.outputs, self.system.ranks
        assert outputs is not None
        values = outputs.of_rows(rows)
        if outputs.weighted:
            with ranks.together():
                for form in outputs.weighted:
                    vectors = form.vectors(block.data, block.numbers, rows.shape[2])
                    values[:, :, form.index] += np.einsum("fkn,fn->fk", rows, vectors)
        return np.asarray(ranks.sum(values))

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """Return the norms of solutions in the diagonal mass matrix: shape ``(fields, loads)``."""
        squares = np.einsum("fkn,fkn,n->fk", rows, rows, self.system.mass)
        return np.asarray(np.sqrt(self.system.ranks.sum(squares)))

    def _systems(self, block: Block, rows: np.ndarray, coarse: CoarseSpace | None) -> Systems:
        system = self.system
        weights = system.admissible.check(block.data, block.numbers, system.ranks)
        self._impose(block, rows)
        sides = self.right_sides(block, weights)
        return Systems(weights[: len(system.terms.matrices)], sides, rows, system.offset, coarse)

    def _impose(self, block: Block, rows: np.ndarray) -> None:
        if self.system.lifted is not None:
            dofs, places = self.system.lifted
            rows[:, :, dofs] = block.data[:, None, places]

    @cached_property
    def _fixed_sides(self) -> np.ndarray:
        return self._balanced(self.unbalanced_sides(Block.of(np.zeros((1, 0))), []))

    def _balanced(self, sides: np.ndarray) -> np.ndarray:
        system = self.system
        if system.mean is None:
            return sides
        columns = np.array(
            sides.reshape(len(sides) * sides.shape[1], len(system.free)).T, order="C"
        )
        before = system.ranks.sum(np.abs(columns).sum(axis=0))
        system.assembled(columns)
        columns *= system.ranks.sum(np.abs(columns).sum(axis=0)) > _ROUNDING * before
        return np.ascontiguousarray(columns.T).reshape(sides.shape)


def require_accuracy(
    outcome: Outcome, numbers: np.ndarray, limit: float, word: str = "field", name: str = "rtol"
) -> None:
    """Raise ConvergenceError for the first field whose error is above the limit."""
    for row in np.flatnonzero(~(outcome.errors <= limit)).tolist():
        if row in outcome.reasons:
            raise ConvergenceError(
                f"the full solve of {word} {numbers[row]} failed: {outcome.reasons[row]}"
            )
        raise ConvergenceError(
            f"{word} {numbers[row]} did not reach {name}={limit:g}: the error reached is about "
            f"{outcome.errors[row]:.1e}, even with a full solve. Rounding sets this limit, at a "
            "high contrast or on thin cells; ask for a looser tolerance"
        )
