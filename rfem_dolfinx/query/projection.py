"""The exact solution and the exact reduced system, against which a sketch is measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from rfem_dolfinx.assembly.weights import WeightedAssembler
    from rfem_dolfinx.discrete.block import Block
    from rfem_dolfinx.reduced.subspace import Subspace


@dataclass(frozen=True)
class Projected:
    """One field's exact results, as coordinates in the orthonormal basis of a `Frame`.

    Attributes:
        gram: G, (rho, rho).
        galerkin: r, (rho,).
        nearest: The coordinates of Pi u, (rho,).
        outside: norm(u - Pi u).
        norm: norm(u).
        galerkin_norm: norm(Psi r).
    """

    gram: np.ndarray
    galerkin: np.ndarray
    nearest: np.ndarray
    outside: float
    norm: float
    galerkin_norm: float


class Frame:
    """A problem's subspace, with a basis that is orthonormal over the free dofs. Collective.

    Attributes:
        system: The full system.
        factor: R, such that the problem's own basis is the orthonormal one times R.
        inverse: The inverse of R.
    """

    def __init__(self, assembler: WeightedAssembler, subspace: Subspace) -> None:
        self._assembler, system = assembler, assembler.system
        self.system, self._lift = system, subspace.lift
        self._columns = np.column_stack([subspace.basis, subspace.lift - system.offset])
        self._basis = self._columns[:, :-1]
        # QR of each rank's rows and then of their factors: Psi' Psi would square the condition.
        mine = np.linalg.qr(self._basis[system.active > 0], mode="r")
        self.factor = np.linalg.qr(np.vstack(system.ranks.gather(mine)), mode="r")
        self.inverse = np.linalg.inv(self.factor)

    def norm(self, vector: np.ndarray) -> float:
        """Return the Euclidean norm over the free dofs."""
        return float(np.sqrt(self.system.ranks.sum(self.system.active @ vector**2)))

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the solution row that has these coordinates."""
        return self._lift + self._basis @ (self.inverse @ coordinates)

    def project(self, block: Block, solution: np.ndarray) -> Projected:
        """Project the system of one field, and its exact solution row."""
        # Imported here, so that the bounds can be used on plain matrices without Numba's kernels.
        from rfem_dolfinx.linalg import products

        system, pattern = self.system, self._assembler.pattern
        weights = system.admissible.weights.of(block.data[0])
        matrix = products.as_sparse(
            pattern, products.column_of(pattern, self._assembler.at(block), 0)
        )
        whole = system.ranks.sum(self._columns.T @ (matrix @ self._columns))
        load = system.ranks.sum(system.right_side(weights) @ self._basis) - whole[:-1, -1]
        inner = system.ranks.sum((system.active * (solution - self._lift)) @ self._basis)
        galerkin = self.factor @ np.linalg.solve(whole[:-1, :-1], load)
        nearest = inner @ self.inverse
        return Projected(
            self.inverse.T @ whole[:-1, :-1] @ self.inverse,
            galerkin,
            nearest,
            self.norm(solution - self.expand(nearest)),
            self.norm(solution),
            self.norm(self.expand(galerkin)),
        )
