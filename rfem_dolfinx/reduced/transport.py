"""The part of the reduced systems that is not symmetric, and the dense solve that takes it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expressions import leaves_in
from rfem_dolfinx.discrete.transport import Transport
from rfem_dolfinx.kernels import dense_cholesky
from rfem_dolfinx.parallel.comm import Ranks

# So many whole matrices stay in the cache.
_AT_ONCE = 16


@dataclass(frozen=True)
class ProjectedTransport:
    """A `Transport`, projected exactly. It is the same on every rank.

    Attributes:
        terms: Each matrix has a row for each basis vector, and a column for each of those, for each
            prescribed one, and for the lift.
    """

    terms: Transport

    @classmethod
    def of(
        cls, transport: Transport, columns: np.ndarray, size: int, ranks: Ranks
    ) -> "ProjectedTransport":
        """Project on a subspace's columns, of which ``size`` are free. Collective."""
        tables = (ranks.sum(columns[:, :size].T @ (each @ columns)) for each in transport.matrices)
        return cls(replace(transport, matrices=tuple(tables)))

    def forces(self, weights: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Return each query's product with the lift and with some prescribed coordinates."""
        held = np.column_stack([given, np.ones(len(given))])
        tables = self._tables[:, :, self._tables.shape[1] :]
        return np.asarray(np.einsum("ft,tij,fj->fi", weights, tables, held))

    def solve_in_place(
        self, systems: np.ndarray, weights: np.ndarray, rights: np.ndarray, transpose: bool = False
    ) -> None:
        """Do as `dense_cholesky.solve_in_place`, with NaN where the sum is not coercive."""
        size = rights.shape[2]
        squares = np.ascontiguousarray(self._tables[:, :, :size])
        halves = (squares + squares.mT)[:, *dense_cholesky.triangle(size)] / 2
        for first in range(0, len(rights), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            trial = rights[part, :1].copy()
            symmetric = systems[part, : halves.shape[1]] + weights[part] @ halves
            dense_cholesky.solve_in_place(symmetric, trial)
            matrices = np.tensordot(weights[part], squares, 1)
            matrices += dense_cholesky.unpack(systems[part], size)
            failed = ~np.isfinite(trial).all(axis=(1, 2))
            matrices[failed], rights[part][failed] = np.eye(size), np.nan
            rights[part] = np.linalg.solve(
                matrices.mT if transpose else matrices, rights[part].mT
            ).mT

    def peclet_numbers(self, block: Block) -> np.ndarray:
        """Return, for each query, the strength against the reference of each term that varies."""
        varies = [bool(leaves_in(each)) for each in self.terms.formulas]
        return np.asarray((self.terms.weights(block) * self._norms)[:, varies])

    @cached_property
    def _tables(self) -> np.ndarray:
        return np.array(self.terms.matrices)

    @cached_property
    def _norms(self) -> np.ndarray:
        """They are relative ones, since the basis is orthonormal in the reference's energy."""
        return np.array([np.linalg.norm(each[:, : len(each)], 2) for each in self._tables])
