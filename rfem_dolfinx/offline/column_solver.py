"""Solves with one matrix, for the many loads of an offline stage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.linalg.protocol import Factor
from rfem_dolfinx.linalg.select import Method

# An offline stage does about the work of so many solves, to this tolerance.
_SOLVES, _USUAL_RTOL = 32, 1e-4
# A rank takes so many loads at once: enough to fill the lanes, in little memory.
_LOADS_AT_ONCE = 32


@dataclass(frozen=True)
class _Copies:
    """The `Matrices` that all have one column of values."""

    values: np.ndarray
    count: int

    def __len__(self) -> int:
        return self.count

    def take(self, rows: np.ndarray) -> "_Copies":
        return _Copies(self.values, len(rows))

    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        values[:] = self.values


class ColumnSolver:
    """Holds the factor of one column of values. Ranks that can each hold it share the loads."""

    def __init__(self, full: FullModel, values: np.ndarray) -> None:
        """Collective."""
        self._full, self._solvers, self._values = full, full.solvers, values
        self._use(full.solvers.cheapest(_USUAL_RTOL, _SOLVES + full.assembler.load_count))

    def skewed(self, factor: float) -> "ColumnSolver":
        """Return the solver of the matrix with a multiple of its skew part. Collective."""
        pattern, values = self._full.assembler.pattern, self._values.copy()
        below, above = values[: len(pattern.columns)], values[pattern.above]
        change = (factor - 1) * (below - above) / 2
        below += change
        above -= change
        return ColumnSolver(self._full, values)

    def solve(self, loads: np.ndarray, rtol: float, transpose: bool = False) -> np.ndarray:
        """Overwrite columns of unassembled loads with their solutions. Collective."""
        step = _LOADS_AT_ONCE * self._copies
        for first in range(0, loads.shape[1], step):
            part = loads[:, first : first + step]
            sides = np.zeros((self._copies, -(-part.shape[1] // self._copies), len(loads)))
            count = sides.shape[0] * sides.shape[1]
            sides.reshape(count, len(loads))[: part.shape[1]] = part.T
            rows = np.zeros_like(sides)
            outcome = self._factor.solve(sides, rows, rtol, transpose=transpose)
            for reason in outcome.reasons.values():
                raise ConvergenceError(f"the full solve of the reference field failed: {reason}")
            part[:] = rows.reshape(count, len(loads))[: part.shape[1]].T
            if self._method == "iterative" and outcome.direct.any():  # It has had to fall back.
                self._use("direct" if self._solvers.factor_fits else "petsc")
                loads[:, first + step :] = self.solve(loads[:, first + step :], rtol, transpose)
                break
        return loads

    def _use(self, method: Method) -> None:
        self._method, self._copies = method, self._solvers.sharers(method)
        self._factor: Factor = self._solvers.factor(
            method, _Copies(self._values, self._copies), True
        )
