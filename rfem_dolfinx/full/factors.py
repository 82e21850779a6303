"""A block's systems, together with their factors."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.assembly.protocol import Assembler, Systems
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.linalg import products
from rfem_dolfinx.linalg.direct import DirectFactor
from rfem_dolfinx.linalg.protocol import Factor, Norm, Outcome
from rfem_dolfinx.linalg.select import Method, Solvers, local_factor

# What is left of a load once its null space is taken out is rounding, if it is below this share.
_ROUNDING = 1e-13
# Most batches' matrices differ within so many of their first numbers.
_GLANCE = 8


class Factors:
    """Makes an `Inverse` for each block. Every method is collective.

    The factor of one field serves again if the next has the same matrix, as in a time loop. That
    saves work, and changes no answer.
    """

    def __init__(self, assembler: Assembler, solvers: Solvers) -> None:
        self.assembler, self.solvers = assembler, solvers
        self._latest: tuple[Method, list[np.ndarray], Factor] | None = None
        self._fixed_loads: np.ndarray | None = None

    def of(self, block: Block, method: Method, hold: bool) -> "Inverse":
        """Check a block's fields, and return its systems with their factors."""
        if len(block) > 1 or method == "petsc":
            return Inverse(self, self.assembler.at(block), method, hold)
        # The factor outlives the call, and the user may refill the array.
        systems = self.assembler.at(block.copy())
        data, latest = systems.matrix_data(), self._latest
        same = latest is not None and latest[0] == method and all(map(same_bits, data, latest[1]))
        if self.assembler.layout.ranks.any(not same) or latest is None:
            latest = self._latest = None  # The next factor then takes its warm arrays.
            latest = self._latest = method, data, self.solvers.factor(method, systems, True)
        return Inverse(self, systems, method, hold, latest[2])

    def release(self) -> None:
        """Free the factors and the solvers' work arrays."""
        self._latest = None
        self.solvers.release()

    def loads(self, systems: Systems) -> np.ndarray:
        """Return the loads of some systems, made solvable."""
        if self.assembler.loads_change:
            return self.solvable(systems.loads())
        if self._fixed_loads is None:
            self._fixed_loads = self.solvable(systems.loads())
        return self._fixed_loads

    def solvable(self, loads: np.ndarray) -> np.ndarray:
        """Return loads, less any part that the null space cannot bear."""
        layout = self.assembler.layout
        if layout.null is None:
            return loads
        columns = np.array(loads.reshape(len(loads) * loads.shape[1], loads.shape[2]).T, order="C")
        before = layout.ranks.sum(np.abs(columns).sum(axis=0))
        layout.assembled(columns)
        columns *= layout.ranks.sum(np.abs(columns).sum(axis=0)) > _ROUNDING * before
        return np.ascontiguousarray(columns.T).reshape(loads.shape)


class Inverse:
    """Solves a block's systems, for their own loads or for others. Every method is collective.

    Attributes:
        systems: The systems.
        method: How they are solved.
    """

    def __init__(
        self,
        factors: Factors,
        systems: Systems,
        method: Method,
        hold: bool,
        factor: Factor | None = None,
    ) -> None:
        self._factors, self.systems, self.method = factors, systems, method
        self._hold, self._factor = hold, factor

    @cached_property
    def loads(self) -> np.ndarray:
        """The systems' own loads."""
        return self._factors.loads(self.systems)

    def solvable(self, loads: np.ndarray) -> np.ndarray:
        """See `Factors.solvable`."""
        return self._factors.solvable(loads)

    def take(self, rows: np.ndarray) -> "Inverse":
        """Return that of some of the fields."""
        if len(rows) == len(self.systems):
            return self
        taken = Inverse(self._factors, self.systems.take(rows), self.method, True)
        if "loads" in vars(self):
            taken.loads = self.loads if len(self.loads) == 1 else self.loads[rows]
        return taken

    def moved(self, systems: Systems, loads: np.ndarray) -> "Inverse":
        """Return one with the same factors, for systems of the same matrices, and given loads."""
        other = Inverse(self._factors, systems, self.method, self._hold, self._factor)
        other.loads = self.solvable(loads)
        if "_shared" in vars(self):
            other._shared = self._shared
        return other

    def solve(
        self, loads: np.ndarray, rows: np.ndarray, rtol: float, norm: Norm, transpose: bool = False
    ) -> Outcome:
        """Do as `Factor.solve`, and count the rounding of the assembly too."""
        outcome = None
        if len(rows) > 1 and self._shared is not None:
            groups, factor = self._shared
            each = len(rows) // groups
            shape = groups, each * rows.shape[1], rows.shape[2]
            every = np.ascontiguousarray(np.broadcast_to(loads, rows.shape)).reshape(shape)
            found = factor.solve(every, rows.reshape(shape), rtol, norm, transpose)
            if found.errors.max() <= rtol:  # Else each field must have its own verdict.
                outcome = Outcome(found.errors.repeat(each), found.direct.repeat(each), {})
        if outcome is None:
            outcome = self._own().solve(loads, rows, rtol, norm, transpose)
        floor = self.systems.rounding(rows, rtol)
        return (
            outcome if isinstance(floor, float) else replace(outcome, errors=outcome.errors + floor)
        )

    def in_lanes(self) -> DirectFactor | None:
        """Return the factorisation, if it is all on this rank and has a lane for each field."""
        if self.method != "direct" or (len(self.systems) > 1 and self._shared is not None):
            return None
        return local_factor(self._own())

    def respond(
        self, loads: np.ndarray, rtol: float, norm: Norm, transpose: bool = False
    ) -> tuple[np.ndarray, Outcome]:
        """Return the solutions for other loads, with zero Dirichlet values."""
        rows = np.zeros((len(self.systems), *loads.shape[1:]))
        return rows, self.solve(self.solvable(loads), rows, rtol, norm, transpose)

    def correct(
        self, loads: np.ndarray, rows: np.ndarray, rtol: float, norm: Norm, transpose: bool = False
    ) -> tuple[np.ndarray, Outcome]:
        """Add to some solutions the response to their residual, and return that step."""
        pattern = self._factors.assembler.pattern
        left = products.residuals(pattern, self.systems, loads, rows, transpose)
        steps, outcome = self.respond(left, rtol, norm, transpose)
        steps[~(outcome.errors < 1)] = 0.0
        rows += steps
        return steps, outcome

    def _own(self) -> Factor:
        if self._factor is None:
            self._factor = self._factors.solvers.factor(self.method, self.systems, self._hold)
        return self._factor

    @cached_property
    def _shared(self) -> tuple[int, Factor] | None:
        """If the fields have one matrix, a few copies for the ranks, whose loads fill the lanes."""
        data, ranks = self.systems.matrix_data(), self._factors.assembler.layout.ranks
        same = all(same_bits(each[0, :_GLANCE], each[-1, :_GLANCE]) for each in data) and all(
            same_bits(row, each[0]) for each in data for row in each[1:]
        )
        if ranks.any(not same):
            return None
        copies = self.systems.take(np.zeros(math.gcd(len(self.systems), ranks.size), dtype=int))
        return len(copies), self._factors.solvers.factor(self.method, copies, self._hold)


def same_bits(first: np.ndarray, second: np.ndarray) -> bool:
    """Compare bits, since a weight outside its term's cells may be NaN."""
    return first.dtype == second.dtype and first.tobytes() == second.tobytes()
