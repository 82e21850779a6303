"""Time steps with one factor and a stored load, in one call of ``kernels/march.c``."""

import ctypes

import numpy as np

from rfem_dolfinx.full.sizes import least_variation
from rfem_dolfinx.kernels.native import Record, address
from rfem_dolfinx.linalg.block import Block
from rfem_dolfinx.linalg.direct import DirectFactor
from rfem_dolfinx.linalg.refinement import DOUBTFUL

NO_MOVES = np.empty((0, 2), dtype=np.int32)


class _Call(ctypes.Structure):
    _NAMES = "data solutions steps moves count"
    _fields_ = tuple((name, ctypes.c_int64) for name in _NAMES.split())


class March:
    """Solves ``A x = fixed + B data`` for each query, as long as no step needs refinement.

    Attributes:
        walls: Rows that hold the Dirichlet values, which the caller writes.
    """

    def __init__(
        self, factor: DirectFactor, b: Record, fixed: np.ndarray, levels: int, rtol: float
    ) -> None:
        """``b`` is a `LoadMatrix`'s, and the solutions ride on so many ``levels``: see `Sizes`."""
        self._factor, self._call, count = factor, _Call(), len(factor.matrices)
        self.walls = np.empty((count, 1, b.height))
        # If one block holds all the factors: it, a scratch, and the name of that content.
        self._only: tuple[Block, Record, object] | None = None
        self._rtol = rtol = float(min(rtol, DOUBTFUL))
        job = Record(
            matrix=b,
            fixed=np.ascontiguousarray(fixed),
            walls=self.walls,
            fixed_stride=b.height * (len(fixed) > 1),
            levels=levels,
            rtol=rtol,
            least_variation=least_variation(rtol),
        )
        self._arguments = job, ctypes.byref(self._call)

    def take(
        self, data: np.ndarray, rows: np.ndarray, steps: int = 1, moves: np.ndarray = NO_MOVES
    ) -> list[float] | None:
        """Take some steps and return the errors. If one is too large, leave the data alone.

        Args:
            data: The first step's rows of data. They become the last step's.
            rows: Where the last step's solutions go.
            steps: How many to take.
            moves: Pairs in int32: a column of B, and the column that it copies between two steps.
                The solution's dofs count as further columns.
        """
        call, ahead = self._call, data
        call.steps = steps
        if steps > 1:  # One block of lanes may fail after another has finished.
            ahead, call.moves, call.count = data.copy(), moves.ctypes.data, len(moves)
        call.data, call.solutions = address(ahead), address(rows)
        if self._only and self._only[0].content is self._only[2]:
            errors = self._only[0].march(self._only[1], *self._arguments).tolist()[: len(data)]
        else:
            errors = self._factor.each(self._march).tolist()
        if not all(map(self._rtol.__ge__, errors)):
            return None
        if steps > 1:
            data[:] = ahead
        return errors

    def _march(self, block: Block, work: Record) -> np.ndarray:
        if block.shape.lanes >= len(self.walls):
            self._only = block, work, block.content
        return block.march(work, *self._arguments)
