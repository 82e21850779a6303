"""Solves the same fields again and again, and redoes only what has changed since the last time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rfem_dolfinx.assembly.load_matrix import LoadMatrix
from rfem_dolfinx.assembly.protocol import Systems
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.factors import Inverse, same_bits
from rfem_dolfinx.full.march import March
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Outcome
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
        # Whether a step of the present run has needed more than a substitution. Later ones will.
        self._is_hard = False
        self.release()

    def release(self) -> None:
        """Give up the factors."""
        self._inverse: Inverse | None = None
        self._rest, self._fixed = np.empty((0, 0)), np.empty((0, 0, 0))
        self._b: Any = None
        self._bits = b""  # Those of the first row of the rest, to compare without a copy.
        self._march: tuple[tuple[Tolerance, slice], March | None] | None = None

    def systems(self, block: Block) -> Systems:
        """Return the systems of the block that has just been solved, to take its outputs."""
        assert self._inverse is not None
        return self._inverse.systems.moved(block)

    def in_columns(self, moves: np.ndarray) -> np.ndarray | None:
        """Turn a `Timeline`'s moves into a `March`'s, unless they change more than B's product."""
        matrix, lifted = self._matrix, self._full.assembler.lifted
        if matrix is None or not np.isin(moves[:, 0], matrix.places).all():
            return None
        if lifted is not None and np.isin(moves[:, 0], lifted[1]).any():
            return None
        columns = np.searchsorted(matrix.places, moves)
        return np.where(moves < 0, len(matrix.places) + ~moves, columns).astype(np.int32)

    def solve(
        self,
        block: Block,
        method: Method,
        tolerance: Tolerance,
        rows: np.ndarray,
        load: slice = slice(None),
        changed: Sequence[slice] | None = None,
        leap: tuple[int, np.ndarray] | tuple[()] = (),
    ) -> tuple[Outcome, int]:
        """Check a block, and solve it into rows. Return the number of steps taken too.

        Args:
            block: The queries, whose data are C-contiguous float64.
            method: How to solve them.
            tolerance: That of the solutions.
            rows: Where they go.
            load: The loads to solve for.
            changed: The only parts of the data that may differ from the last call's, if this is
                the next step of a run. The rows then hold the step before.
            leap: The steps and the moves of a `March`, to take in place of one step if it can.
        """
        full, guessed = self._full, changed is not None
        self._update(block, method, changed)
        self._is_hard = self._is_hard and guessed
        if not self._is_hard and (march := self._marcher(block, tolerance, load)):
            if errors := march.take(block.data, rows, *leap):
                outcome = Outcome(np.array(errors), np.ones(len(errors), dtype=bool), {})
                return outcome, leap[0] if leap else 1
            self._is_hard, guessed = True, False
        inverse = self._moved(block, load)
        if method == "direct" and full.assembler.has_levels and not self._is_hard:
            # Most solutions vary enough that no level need be taken out of them.
            inverse.systems.start(rows, guessed)
            outcome = inverse.solve(inverse.loads, rows, tolerance.aim, tolerance.norm)
            if full.sizes.are_within(inverse.systems, rows, outcome.errors, tolerance):
                return outcome, 1
            self._is_hard, guessed = True, bool(outcome.errors.max() < 1)
        return full.solve_with(inverse, rows, tolerance, False, guessed).outcome, 1

    def repeat(
        self, present: Sequence[tuple[slice, np.ndarray]], tolerance: Tolerance, rows: np.ndarray
    ) -> bool:
        """Do as the last `solve`, if only B's data have changed and one `March` will do.

        ``present`` holds each part of the one row of data, with its values.
        """
        way, march = self._march or (None, None)
        if march is None or self._is_hard or way != (tolerance, slice(None)):
            return False
        data = np.empty(self._rest.shape)  # The march reads only what B does.
        for part, values in present:
            if part in self._linear:
                data[0, part] = values
            elif not self._bits.startswith(values.data, 8 * part.start):
                return False
        if (lifted := self._full.assembler.lifted) is not None:
            row = np.concatenate([values for _, values in present])
            march.walls[0, 0, lifted[0]] = row[lifted[1]]
        return march.take(data, rows) is not None

    def _update(self, block: Block, method: Method, changed: Sequence[slice] | None) -> None:
        """Assemble again whatever the block's data have put out of date."""
        full, matrix, ranks, data = self._full, self._matrix, self._full.layout.ranks, block.data
        others = self._others if changed is None else [x for x in changed if x not in self._linear]
        new = not self._inverse or (self._inverse.method, len(self._rest)) != (method, len(data))
        if not ranks.any(new or self._has_changed(data, others)):
            return
        rest, self._march = data.copy(), None
        for part in self._linear:
            rest[:, part] = 0.0
        block = Block(block.numbers, rest, is_private=True)
        try:
            if matrix is not None and (new or self._has_changed(data, matrix.reads)):
                self._b = matrix.at(rest)
            if ranks.any(new or self._has_changed(data, self._reads)):
                self._inverse = None  # The next factors then take its warm arrays.
                self._inverse = full.factors.of(block, method, True)
                systems = self._inverse.systems
            else:
                systems = full.assembler.at(block)
            zero = np.zeros((1, 1, full.assembler.pattern.size))
            self._rest, self._fixed = rest, zero if matrix and matrix.is_all else systems.loads()
            self._bits = rest[0].tobytes()
        except BaseException:
            self.release()
            raise

    def _has_changed(self, data: np.ndarray, parts: Sequence[slice]) -> bool:
        return not all(same_bits(data[:, part], self._rest[:, part]) for part in parts)

    def _marcher(self, block: Block, tolerance: Tolerance, load: slice) -> March | None:
        """Return the `March` for a block's Dirichlet values, if one serves."""
        assembler, known = self._full.assembler, self._march
        if is_new := known is None or known[0] != (tolerance, load):
            known = self._march = (tolerance, load), self._new_march(tolerance, load)
        assert known is not None
        if (march := known[1]) and (is_new or assembler.lifted is not None):
            self.systems(block).start(march.walls, False)
        return march

    def _new_march(self, tolerance: Tolerance, load: slice) -> March | None:
        inverse, layout, fixed = self._inverse, self._full.layout, self._fixed[:, load]
        assert inverse is not None
        is_plain = fixed.shape[1] == 1 and tolerance.norm == "L2" and layout.null is None
        if not (is_plain and self._matrix and (factor := inverse.in_lanes())):
            return None
        rows = np.zeros((len(inverse.systems), *fixed.shape[1:]))
        if not isinstance(inverse.systems.rounding(rows, tolerance.aim), float):
            return None
        levels = layout.block * self._full.assembler.has_levels
        return March(factor, self._b, fixed, levels, tolerance.aim)

    def _moved(self, block: Block, load: slice) -> Inverse:
        """Return the factors, with the block's loads and Dirichlet values."""
        assert self._inverse is not None
        loads, matrix = self._fixed[:, load], self._matrix
        if matrix is not None and loads.shape[1] == 1:
            loads = matrix.loads(self._b, block.data, loads)
        elif matrix is not None:
            loads = loads + matrix.loads(self._b, block.data, np.zeros((1, 1, loads.shape[2])))
        self._inverse = self._inverse.moved(self.systems(block), np.ascontiguousarray(loads))
        return self._inverse
