"""What errors are measured against. A constant that is added to a solution changes none of it."""

from functools import cached_property

import numpy as np

from rfem_dolfinx.assembly.protocol import Assembler, Systems
from rfem_dolfinx.full.outputs import Outputs
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg import products
from rfem_dolfinx.linalg.protocol import Norm

# An output's size is at least this share of the sum of its terms' magnitudes, if those cancel,
CANCELLATION_FLOOR = 1e-4
# and this share of the most that it could be for a solution of that size, if it is zero.
ZERO_FLOOR = 1e-12
# An error below this share of a solution's norm is rounding, however little the solution varies.
_ROUNDING = 1e-13


def least_variation(rtol: float) -> float:
    """Return the share of a solution's norm that its variation counts as, at least."""
    return min(1.0, _ROUNDING / rtol)


class Sizes:
    """Measures rows of shape ``(fields, loads, dofs)``. Every method is collective."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._layout = assembler, assembler.layout

    def norms(self, systems: Systems, rows: np.ndarray, norm: Norm) -> np.ndarray:
        """Return shape ``(fields, loads)``. The energy is that of each field's own matrix."""
        if norm == "L2":
            return self._layout.norms(rows)
        energies = products.energies(self._assembler.pattern, systems, rows)
        return np.asarray(np.sqrt(np.abs(self._layout.ranks.sum(energies))))

    def of_solutions(
        self,
        systems: Systems,
        rows: np.ndarray,
        norm: Norm,
        rtol: float,
        norms: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return their norms, or those of their variation about the offset if that is smaller."""
        norms = self.norms(systems, rows, norm) if norms is None else norms
        if not self._assembler.has_levels:
            return norms
        varying = self.norms(systems, rows - self._layout.offsets(rows), norm)
        return np.asarray(np.clip(varying, least_variation(rtol) * norms, norms))

    def are_within(
        self, systems: Systems, rows: np.ndarray, errors: np.ndarray, tolerance: Tolerance
    ) -> bool:
        """Tell whether errors relative to the solutions' norms meet a tolerance on their sizes."""
        worst, norm = float(errors.max()), tolerance.norm
        if not worst <= tolerance.aim:
            return False
        if norm == "L2":  # The two extremes alone give a solution some variation.
            low, high = self._layout.ranges(rows)
            peaks, spans = np.maximum(high, -low).max(axis=2), (high - low).max(axis=2)
            if (worst * self._spike * peaks <= tolerance.aim * spans).all():
                return True
        norms = self.norms(systems, rows, norm)
        sizes = self.of_solutions(systems, rows, norm, tolerance.aim, norms)
        return bool((errors[:, None] * norms <= tolerance.aim * sizes).all())

    @cached_property
    def _spike(self) -> float:
        """The norm of 1, over the least variation of a vector whose range is 1."""
        mass, ranks = self._layout.mass[: self._layout.owned], self._layout.ranks
        return float(np.sqrt(2 * ranks.sum(mass.sum()) / ranks.min(mass.min(initial=np.inf))))

    def of_outputs(
        self, systems: Systems, outputs: Outputs, rows: np.ndarray, values: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs' sizes, and the sums of their terms' magnitudes."""
        ranks = self._layout.ranks
        gross = ranks.sum(outputs.of(rows, absolute=True))
        floors = CANCELLATION_FLOOR * gross
        if self._assembler.has_levels:
            varying = ranks.sum(outputs.of(rows - self._layout.offsets(rows), absolute=True))
            floors = np.maximum(CANCELLATION_FLOOR * varying, least_variation(rtol) * floors)
            floors = np.minimum(floors, CANCELLATION_FLOOR * gross)
            gross = np.minimum(gross, varying)
        most = self.of_solutions(systems, rows, "L2", rtol)[:, :, None] * outputs.norms
        floors = np.maximum(np.maximum(floors, ZERO_FLOOR * most), np.finfo(float).tiny)
        return np.maximum(np.abs(values), floors), gross
