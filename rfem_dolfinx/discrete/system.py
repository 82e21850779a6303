"""The full linear system as plain arrays: its matrix, loads and norms."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.linalg.layout import Layout


@dataclass(frozen=True, eq=False)
class FullSystem(Layout):
    """This rank's part of ``A(p) u = b(p)``. Vectors run over its dofs, ghosts included.

    The sketch takes out a constant ``offset`` that the weighted terms ignore, so that a large one
    costs no digits: it applies the operator to ``u - offset``.

    Attributes:
        terms: The cell matrices and loads that the field weights.
        fixed: The packed cell matrices that it does not, or None.
        given_load: The fixed load, unassembled.
        load: That load, less the fixed matrices' product with the offset.
        offset: That constant, at each dof.
        boundary: The Dirichlet values on their dofs, and the offset elsewhere.
        volumes: The size of each cell.
        cell_mass: The mass matrix of an undistorted cell of size 1.
        admissible: The weights, and the conditions on them.
        ignores_constants: Whether each term's cell matrices are zero on constants, as in diffusion.
        fixed_ignores_constants: The same for the fixed matrices.
        lifted: The Dirichlet dofs, ghosts included, whose values a parameter gives, and the places
            of those values in a query's data. On them ``boundary`` holds the offset.
    """

    terms: AffineOperator
    fixed: np.ndarray | None
    given_load: np.ndarray
    load: np.ndarray
    offset: np.ndarray
    boundary: np.ndarray
    volumes: np.ndarray
    cell_mass: np.ndarray
    admissible: Admissible
    ignores_constants: tuple[bool, ...]
    fixed_ignores_constants: bool
    lifted: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def mean(self) -> np.ndarray | None:
        """For a pure Neumann problem, ``mean @ u`` is this rank's part of u's mean. Else None."""
        return None if self.null is None else self.null.weights[:, 0]

    def right_side(self, weights: np.ndarray) -> np.ndarray:
        """Return the unassembled load of ``u - offset``."""
        return (
            self.load + self.terms.load(weights, len(self.load)) if self.terms.loads else self.load
        )

    def norm(self, vector: np.ndarray) -> float:
        """Return the L2 norm. It is approximate on distorted cells."""
        scale = float(self.ranks.max(np.abs(vector).max(initial=0.0))) or 1.0
        square = _mass_norm(self.terms.dofs, self.volumes, self.cell_mass, vector / scale)
        return scale * float(np.sqrt(self.ranks.sum(square)))


@kernel
def _mass_norm(dofs: np.ndarray, volumes: np.ndarray, mass: np.ndarray, x: np.ndarray) -> float:
    total, local = 0.0, np.empty(dofs.shape[1])
    for cell in range(len(dofs)):
        square = 0.0
        for i in range(len(local)):
            local[i] = x[np.uint32(dofs[cell, i])]
            row = 0.5 * mass[i, i] * local[i]
            for j in range(i):
                row += mass[i, j] * local[j]
            square += row * local[i]
        total += 2.0 * volumes[cell] * square
    return total
