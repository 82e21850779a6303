"""All that the factorisations of a pattern's matrices share."""

from functools import cached_property

import numpy as np

from rfem_dolfinx.kernels.native import Record
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.ordering import Entries, Ordering, best_ordering, places
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.pivots import scales_of, with_pivots
from rfem_dolfinx.linalg.products import record_of
from rfem_dolfinx.linalg.protocol import Matrices
from rfem_dolfinx.linalg.symbolic import Fronts


class Analysis:
    """A pattern's order of elimination, and its fronts.

    Attributes:
        pattern: The pattern.
        layout: Its dofs, all on this process.
        sides: One for Cholesky's factorisation, and two for LU.
        unknown: Whether each dof is neither held nor pinned.
        ordering: That of the unknowns, before any pivoting, or nothing if the factor is too large.
    """

    def __init__(
        self, pattern: Pattern, layout: Layout, most: int, reference: Matrices | None = None
    ) -> None:
        """Order the unknowns, unless the factor would have over ``most`` entries."""
        self.pattern, self.layout = pattern, layout
        self.sides = 1 if pattern.symmetric and pattern.definite else 2
        self.unknown = layout.free & ~layout.pinned
        self._entries = entries = Entries.of(pattern, self.unknown, self.sides == 2)
        self._most = most // self.sides
        self.ordering = best_ordering(entries, self._most)
        self._reference = None
        if reference is not None and self.sides == 2:
            self._reference = aligned(pattern.length, 1)
            reference.fill([0], self._reference)
        self._systems: dict[int, Record] = {}

    def system(self, tall: int) -> Record:
        """Return the ``system`` of ``kernels/direct.c``, for registers of ``tall`` rows."""
        if tall not in self._systems:
            pattern, layout, null = self.pattern, self.layout, self.layout.null
            ordering, scales = self._pivoted
            fronts = Fronts(self._entries, ordering, tall)
            none = np.empty((pattern.size, 0))
            vectors, weights = (none, none) if null is None else (null.vectors, null.weights)
            self._systems[tall] = Record(
                plan=fronts.plan(self.sides),
                pattern=record_of(pattern),
                couplings=len(self._coupled),
                nulls=vectors.shape[1],
                free=np.ascontiguousarray(layout.free, bool),
                coupled=self._coupled,
                places=places(np.flatnonzero(self.unknown)[fronts.order], pattern.size),
                mass=np.ascontiguousarray(layout.mass / layout.mass.max(initial=0.0), np.float64),
                shares=self._shares,
                scales=scales,
                null_vectors=np.ascontiguousarray(vectors.T, np.float64),
                null_weights=np.ascontiguousarray(weights.T, np.float64),
                tallest=fronts.tallest,
            )
        return self._systems[tall]

    @cached_property
    def _pivoted(self) -> tuple[Ordering, np.ndarray]:
        """The ordering with the reference's pivots, and the scales of the unknowns, else zero."""
        assert self.ordering is not None
        scales = np.ones((2, 1)) * self.unknown
        if self._reference is None:
            return self.ordering, scales
        values = np.nan_to_num(self._reference[:, 0], nan=0.0, posinf=0.0, neginf=0.0)
        scales[:, self.unknown] = found = scales_of(self._entries, values)
        return with_pivots(self._entries, self.ordering, values, found, self._most), scales

    @cached_property
    def _coupled(self) -> np.ndarray:
        """List each pair of a free dof and a held one: the two, their entry, and its mirror."""
        rows, columns, free = self.pattern.rows(), self.pattern.columns, self.layout.free
        below = np.flatnonzero(free[rows] != free[columns])
        rows, columns, above = rows[below], columns[below], self.pattern.above.start + below
        pairs = np.where(free[rows], [rows, columns, below, above], [columns, rows, above, below])
        return np.ascontiguousarray(pairs.T, np.int32)

    @cached_property
    def _shares(self) -> np.ndarray:
        """The probe, over the size of each row."""
        shares = 1.0 * self.unknown
        if self.pattern.block > 1 or self.pattern.row_sums is None or self.sides == 2:
            # A constant would miss a rotation, or a wave.
            shares *= 1 + np.random.default_rng(0).standard_normal(len(shares))
        return shares
