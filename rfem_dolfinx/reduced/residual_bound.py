"""For Constants: bounds on a reduced solution's error from its residual, at no cost in the mesh."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.kernels import dense_cholesky
from rfem_dolfinx.reduced.linear_forms import ProjectedForms
from rfem_dolfinx.reduced.sketches.affine import AffineSum
from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver

# The residual's dual norm is estimated from its products with this many random vectors,
PROBES = 32
# and multiplied by this. The chance that it then falls short is 5e-6, by the chi-squared law.
_MARGIN = 2.0


@dataclass(frozen=True)
class ResidualBound:
    """The classical bounds of the reduced basis method. The same on every rank.

    With r the residual's dual norm in the reference energy, and alpha the least ratio of a weight
    to its reference, the error's energy norm is at most ``r / alpha``. An output's error is at most
    that times the dual norm of its adjoint's residual.

    Attributes:
        sketch: The exact sum.
        table: Shape ``(1 + Q, PROBES, columns)``: the fixed part of ``probes.T @ (load - A @
            columns)``, then each entry of theta's. The load counts with the last column, the lift.
        loads: The other loads, on the probes.
        outputs: The outputs, on the probes.
        greatest_alpha: 1 if a part of the matrix is fixed, else infinite.
        poincare: The greatest ratio of a vector's L2 norm to its reference energy norm.
    """

    sketch: AffineSum
    table: np.ndarray
    loads: ProjectedForms | None
    outputs: ProjectedForms | None
    greatest_alpha: float
    poincare: float

    def of_solutions(self, block: Block, found: ReducedSolution) -> np.ndarray:
        """Bound the L2 errors: shape ``(fields, loads)``."""
        return self.poincare * self._energy_errors(block, found)[0]

    def of_outputs(self, block: Block, solver: ReducedSolver, found: ReducedSolution) -> np.ndarray:
        """Bound the outputs' errors: shape ``(fields, loads, m)``."""
        assert solver.outputs is not None and self.outputs is not None
        errors, residuals = self._energy_errors(block, found)
        size, shape = solver.subspace.size, (len(block), len(self.outputs), solver.subspace.size)
        adjoints = np.array(
            np.broadcast_to(solver.outputs.project(block)[:, :, :size], shape), order="C"
        )
        dense_cholesky.solve_in_place(found.sketched.systems, adjoints)
        probed = self.outputs.project(block) + adjoints @ residuals[:, :, :size].mT
        with np.errstate(invalid="ignore"):
            return np.asarray(errors[:, :, None] * _dual_norms(probed)[:, None])

    def _energy_errors(self, block: Block, found: ReducedSolution) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds in the energy norm, and the probes of the columns' residuals."""
        sketch = self.sketch
        weights = sketch.weights(block)
        theta = np.column_stack([np.ones(len(block)), sketch.theta(weights)])
        residuals = np.tensordot(theta, self.table, 1)
        probed = found.coordinates @ residuals[:, :, :-1].mT + residuals[:, None, :, -1]
        if self.loads is not None:
            probed += self.loads.project(block)
        count = sketch.witnesses.operator_terms
        held = sketch.witnesses.support[:count]
        now, reference = weights[:count].transpose(1, 0, 2)[:, held], sketch.reference[:count][held]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(reference > 0, now / reference, np.where(now >= 0, np.inf, 0.0))
            alpha = ratios.min(axis=1, initial=self.greatest_alpha)[:, None]
            return np.where(alpha > 0, _dual_norms(probed) / alpha, np.inf), residuals


def _dual_norms(probed: np.ndarray) -> np.ndarray:
    return np.asarray(_MARGIN * np.sqrt(np.square(probed).mean(axis=-1)))
