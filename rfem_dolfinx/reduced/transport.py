"""The part of the reduced systems that is not symmetric, and the dense solve that takes it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expressions import leaves_in
from rfem_dolfinx.discrete.transport import Transport
from rfem_dolfinx.kernels import dense_cholesky, dense_lu
from rfem_dolfinx.parallel.comm import Ranks

# So many whole matrices stay in the cache.
_AT_ONCE = 8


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
        halves, skews = self._parts
        for first in range(0, len(rights), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            trial, skew = rights[part, :1].copy(), weights[part] @ skews
            symmetric = systems[part, : halves.shape[1]] + weights[part] @ halves
            dense_cholesky.solve_in_place(symmetric, trial)
            dense_lu.solve_in_place(symmetric, -skew if transpose else skew, rights[part])
            rights[part][~np.isfinite(trial).all(axis=(1, 2))] = np.nan

    def peclet_numbers(self, block: Block) -> np.ndarray:
        """Return, for each query, the strength against the reference of each term that varies."""
        varies = [bool(leaves_in(each)) for each in self.terms.formulas]
        return np.asarray((self.terms.weights(block) * self._norms)[:, varies])

    @cached_property
    def _tables(self) -> np.ndarray:
        return np.array(self.terms.matrices)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's symmetric part, and its skew part, packed."""
        i, j = dense_cholesky.triangle(self._tables.shape[1])
        below, above = self._tables[:, i, j], self._tables[:, j, i]
        return (below + above) / 2, (below - above) / 2

    @cached_property
    def _norms(self) -> np.ndarray:
        """They are relative ones, since the basis is orthonormal in the reference's energy."""
        return np.array([np.linalg.norm(each[:, : len(each)], 2) for each in self._tables])
