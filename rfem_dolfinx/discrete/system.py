"""The full linear system as plain arrays: its matrix, loads and norms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.assembly import AssemblyMap
from rfem_dolfinx.discrete.contrast import ContrastGauge
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.linalg.layout import Layout


@dataclass(frozen=True, eq=False)
class FullSystem(Layout):
    """This rank's part of ``A(p) u = b(p)``. Vectors run over its dofs, ghosts included.

    A constant ``offset`` that the weighted terms ignore is taken out of the problem, so that a
    large one costs no digits: the operator is applied to ``u - offset``.

    Attributes:
        terms: The cell matrices and loads that the field weights.
        fixed: The packed cell matrices that it does not, or None.
        load: The fixed load, less the fixed matrices' product with the offset. Unassembled.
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
    load: np.ndarray
    offset: np.ndarray
    boundary: np.ndarray
    volumes: np.ndarray
    cell_mass: np.ndarray
    admissible: Admissible
    ignores_constants: tuple[bool, ...]
    fixed_ignores_constants: bool
    lifted: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def stencil(self) -> AssemblyMap:
        """The map from weights to matrix entries."""
        return AssemblyMap(self.terms, self.fixed, len(self.free))

    @property
    def mean(self) -> np.ndarray | None:
        """For a pure Neumann problem, ``mean @ u`` is this rank's part of u's mean. Else None."""
        return None if self.null is None else self.null.weights[:, 0]

    def values(self, weights: np.ndarray) -> np.ndarray:
        """Return the matrix's values, in one column, for weights of shape ``(terms, cells)``."""
        values = np.empty((self.stencil.length, 1))
        self.stencil.assemble([row[None] for row in weights], values)
        return values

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

    def rough_norm(self, vector: np.ndarray, centred: bool = False) -> float:
        """Return the norm in the diagonal mass matrix, if asked about each component's mean."""
        values, mass = vector.reshape(-1, self.block), self.mass[:: self.block]
        if centred:
            values = values - self.ranks.sum(mass @ values) / self.ranks.sum(mass.sum())
        return float(np.sqrt(self.ranks.sum((mass @ np.square(values)).sum())))

    def contrast(self, weights: np.ndarray) -> float:
        """Return the overall contrast of one field's weights, of shape ``(terms, cells)``."""
        return float(self.contrasts([row[None] for row in weights])[0, 0])

    def contrasts(self, weights: list[np.ndarray]) -> np.ndarray:
        """Return each field's contrast, the same without lone soft cells, and its greatest jump."""
        mine = [self._gauge.measure(weights, row) for row in range(len(weights[0]))]
        high, *lows, jump = self.ranks.max(np.array(mine)).T
        return np.array([*(high / np.maximum(-low, 1e-30 * high) for low in lows), jump])

    @cached_property
    def _gauge(self) -> ContrastGauge:
        return ContrastGauge(self.terms, self.fixed, self.volumes, self.dimension, self.admissible)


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
