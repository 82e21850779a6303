"""Solves the same fields again and again, and redoes only what has changed since the last time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rfem_dolfinx.assembly.load_matrix import LoadMatrix
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.factors import Inverse, same_bits
from rfem_dolfinx.full.model import FullModel, Solved
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.select import Method


class Stepper:
    """Solves the steps of a time loop. No answer depends on an earlier one.

    The factors are kept while the matrices' data stay the same. So are the loads, but for the
    part that a `LoadMatrix` gives. Every method is collective.
    """

    def __init__(
        self, full: FullModel, reads: Sequence[slice], matrix: LoadMatrix | None, width: int
    ) -> None:
        """``reads`` are the parts of a row of data, of that ``width``, that the matrices hold."""
        self._full, self._reads, self._matrix = full, reads, matrix
        self._linear = matrix.parts if matrix else ()
        ends = [0, *(end for part in self._linear for end in (part.start, part.stop)), width]
        self._others = [slice(*each) for each in list(pairwise(ends))[::2] if each[0] < each[1]]
        self._inverse: Inverse | None = None
        self._rest = self._fixed = np.empty((0, 0))
        self._values: list[np.ndarray] = []
        # Whether a step of the present run has needed its level taken out. Later ones will too.
        self._rides = False

    def release(self) -> None:
        """Give up the factors."""
        self._inverse, self._values = None, []

    def solve(
        self,
        block: Block,
        method: Method,
        tolerance: Tolerance,
        rows: np.ndarray,
        guessed: bool = False,
        load: slice = slice(None),
        changed: Sequence[slice] | None = None,
    ) -> Solved:
        """Check a block, and solve it into rows.

        Args:
            block: The queries.
            method: How to solve them.
            tolerance: That of the solutions.
            rows: Where they go.
            guessed: Whether the rows hold the step before.
            load: The loads to solve for.
            changed: The only parts of the data that may differ from the last call's, if known.
        """
        full, inverse = self._full, self._advance(block, method, load, changed)
        self._rides = self._rides and guessed
        if method == "direct" and full.assembler.has_levels and not self._rides:
            # Most solutions vary enough that no level need be taken out of them.
            inverse.systems.start(rows, guessed)
            outcome = inverse.solve(inverse.loads, rows, tolerance.aim, tolerance.norm)
            if full.sizes.are_within(inverse.systems, rows, outcome.errors, tolerance):
                return Solved(inverse, rows, outcome, outcome)
            self._rides, guessed = guessed, bool(outcome.errors.max() < 1)
        return full.solve_with(inverse, rows, tolerance, False, guessed)

    def _advance(
        self, block: Block, method: Method, load: slice, changed: Sequence[slice] | None
    ) -> Inverse:
        data, matrix = np.ascontiguousarray(block.data, dtype=np.float64), self._matrix
        others = self._others if changed is None else [x for x in changed if x not in self._linear]
        latest = self._inverse
        is_new = latest is None or latest.method != method or len(data) != len(self._rest)
        del latest  # The next factors then take its warm arrays.
        if self._full.layout.ranks.any(is_new or self._has_changed(data, others)):
            try:
                self._assemble(block.numbers, data, method, is_new)
            except BaseException:
                self.release()
                raise
        assert self._inverse is not None
        loads, factors = self._fixed[:, load], self._full.factors
        if matrix is not None and loads.shape[1] == 1:
            loads = matrix.loads(self._values, data, np.ascontiguousarray(loads))
        elif matrix is not None:
            loads = loads + matrix.loads(self._values, data, np.zeros((1, 1, loads.shape[2])))
        systems, loads = self._inverse.systems.moved(block), np.ascontiguousarray(loads)
        self._inverse = self._inverse.moved(systems, factors.solvable(loads))
        return self._inverse

    def _assemble(self, numbers: np.ndarray, data: np.ndarray, method: Method, new: bool) -> None:
        full, matrix, rest = self._full, self._matrix, data.copy()
        for part in self._linear:
            rest[:, part] = 0.0
        block = Block(numbers, rest, is_private=True)
        if matrix is not None and (new or self._has_changed(data, matrix.reads)):
            self._values = matrix.values(rest)
        if full.layout.ranks.any(new or self._has_changed(data, self._reads)):
            self._inverse = None
            self._inverse = full.factors.of(block, method, True)
            systems = self._inverse.systems
        else:
            systems = full.assembler.at(block)
        self._rest, self._fixed = rest, systems.loads()

    def _has_changed(self, data: np.ndarray, parts: Sequence[slice]) -> bool:
        return not all(same_bits(data[:, part], self._rest[:, part]) for part in parts)
