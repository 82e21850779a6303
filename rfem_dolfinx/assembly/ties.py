"""Constraints ``u = P u``, by which some *tied* dofs are sums of multiples of others.

The system becomes ``(P' A P + C' D C) u = P' b``, where ``C = I - P`` and D is diagonal. P has no
column for a tied dof, so their rows say that ``C u = 0``, whatever D is: this is no penalty. The
matrix keeps its size, symmetry and null space, and a solution leaves the solver with every dof set.
"""

import numpy as np
from scipy import sparse

from rfem_dolfinx.assembly.entries import coordinates, pattern_of, slots_in
from rfem_dolfinx.linalg.pattern import Pattern


class Ties:
    """Turns the matrices without constraints into those with them.

    Attributes:
        spread: P, on this rank's dofs.
        pattern: That of the constrained matrices.
    """

    def __init__(self, spread: sparse.csr_array, loose: Pattern) -> None:
        """``loose`` is the pattern without constraints. It must not be symmetric."""
        self.spread, size = spread, loose.size
        tied = np.flatnonzero(spread.diagonal() == 0)
        rows, columns = coordinates(loose)
        gaps = sparse.csr_array(sparse.eye_array(size) - spread)
        terms = [_outer_products(spread, rows, columns), _outer_products(gaps, tied, tied)]
        links = [sparse.coo_array((np.ones(len(i)), (i, j)), (size, size)) for _, i, j, _ in terms]
        self.pattern = pattern_of(links[0] + links[1], loose.block)
        slots = slots_in(self.pattern)
        self._fold, self._tie = (
            sparse.csr_array((factors, (slots(i, j), source)), (self.pattern.length, count))
            for (source, i, j, factors), count in zip(terms, (loose.length, len(tied)))
        )
        self._own = loose.diagonal.start + tied
        self._beside = np.flatnonzero(np.isin(rows, tied))
        self._theirs = loose.diagonal.start + columns[self._beside]
        entries = np.searchsorted(tied, rows[self._beside]), np.arange(len(self._beside))
        self._sums = sparse.csr_array(
            (np.ones(len(entries[0])), entries), (len(tied), len(entries[0]))
        )

    def constrained(self, values: np.ndarray) -> np.ndarray:
        """Return the constrained matrices' values, in columns, given those without constraints."""
        # D is what elimination would leave on the diagonal, so that it cancels no digits of others.
        own, theirs = np.abs(values[self._own]), np.abs(values[self._theirs])
        left = np.divide(values[self._beside] ** 2, theirs, out=0 * theirs, where=theirs > 0)
        scales = np.where(own > 0, own, self._sums @ left)
        return np.asarray(self._fold @ values + self._tie @ scales)

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """Return ``P' b`` for unassembled vectors b, which run along the last axis."""
        flat = rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1])
        return np.ascontiguousarray(flat @ self.spread).reshape(rows.shape)


def _outer_products(
    matrix: sparse.csr_array, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return ``k, i, j, value`` for each entry of ``outer(matrix[left[k]], matrix[right[k]])``."""
    first = matrix[left].tocoo()
    second = matrix[right[first.row]].tocoo()
    at = second.row
    return first.row[at], first.col[at], second.col, first.data[at] * second.data
