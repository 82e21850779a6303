"""The direct route: a batch of matrices, factorised in blocks, on threads."""

import weakref
from functools import cached_property

import numpy as np

from rfem_dolfinx.kernels.native import Record
from rfem_dolfinx.linalg import block as blocks
from rfem_dolfinx.linalg import workers
from rfem_dolfinx.linalg.analysis import Analysis
from rfem_dolfinx.linalg.block import Block
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices, Norm, Outcome
from rfem_dolfinx.linalg.symbolic import Shape, register_bytes
from rfem_dolfinx.linalg.workers import Workers
from rfem_dolfinx.parallel.threads import thread_count

# Float32 halves the time of a factorisation. That pays for the steps of refinement, and for
# compiling more kernels, with few loads, down to this tolerance, and from this many multiply-adds.
_SINGLE_LOADS = 2
_SINGLE_RTOL = 1e-8
_SINGLE_WORK = 2e6
# Past this condition number refinement is not sure to converge. Bending raises a vector problem's.
_SINGLE_CONDITION = 2e5
_VECTOR_CONDITION = 30.0
# The share of matrices that must succeed in float32, to pay for solving the others twice.
_SINGLE_SUCCESS = 0.7
_FAILURES = {
    1: "its Cholesky factorisation met a pivot that is not positive, or a number that is not "
    "finite: the matrix is singular or indefinite, at least to rounding",
    2: "its LU factorisation met a pivot that is zero to rounding, or a number that is not finite: "
    "the matrix is singular, or needs other pivots than the reference's",
}


class DirectSolver:
    """A `Solver` that factorises each matrix. The whole system must be on this process."""

    def __init__(
        self,
        pattern: Pattern,
        layout: Layout,
        reference: Matrices | None = None,
        register: int | None = None,
    ) -> None:
        """Order the unknowns. No factor is allocated yet.

        Args:
            pattern: The matrices' pattern.
            layout: Their dofs.
            reference: Its first is a typical matrix, at which an LU's pivots are chosen. Without
                one they are on the diagonal, which does not suit a saddle point.
            register: The bytes of the kernels' vectors, 32 or 64. By default, the processor's.
        """
        self._analysis = Analysis(pattern, layout, workers.MEMORY_LIMIT // 8, reference)
        register, sides = register or register_bytes(), self._analysis.sides
        self._alone = Shape(register, 8, 1, sides)
        self._double, self._single = (Shape(register, n, register // n, sides) for n in (8, 4))
        self._workers: Workers[tuple[Record, Block]] = Workers(layout.ranks)
        # The blocks that factors hold. Each is free again once its factor has been dropped.
        self._lent: list[tuple[Block, weakref.ref[DirectFactor]]] = []

    @cached_property
    def fits(self) -> bool:
        """Whether one matrix's factor is within the memory limit."""
        ordering = self._analysis.ordering
        if ordering is None:
            return False
        # The fronts and the padding take well under ten times the room of the entries.
        return Workers.fits(80 * self._analysis.sides * ordering.entries) or self._fits(self._alone)

    @cached_property
    def factor_work(self) -> float:
        """The multiply-adds of one factorisation."""
        ordering = self._analysis.ordering
        return np.inf if ordering is None else self._analysis.sides * ordering.work

    def work(self, loads: int) -> float:
        """Return the multiply-adds for one matrix: assembly, factorisation and substitutions."""
        ordering = self._analysis.ordering
        if ordering is None:
            return np.inf
        # Each value is the sum of a few cells' parts. An LU's solutions always get a second pass.
        passes = self._analysis.sides * loads + 1
        return (
            3.0 * self._analysis.pattern.length + self.factor_work + 2.0 * ordering.entries * passes
        )

    def factor(self, matrices: Matrices, hold: bool = False) -> "DirectFactor":
        """See `Solver.factor`."""
        return DirectFactor(self, matrices, hold)

    def release(self) -> None:
        """See `Solver.release`."""
        self._workers.release()
        self._lent = []

    def _fits(self, shape: Shape) -> bool:
        return Workers.fits(sum(blocks.sizes(self._analysis, shape)))

    def _suits_single(self, count: int, loads: int, rtol: float) -> bool:
        """Tell whether a factor in float32, with refinement, is likely to be the quicker way."""
        pattern, layout = self._analysis.pattern, self._analysis.layout
        # The square of the unknowns along a side is about the condition number of a Laplacian.
        condition = layout.unknowns ** (2 / layout.dimension)
        return (
            self._analysis.sides == 1
            and count > self._double.lanes
            and loads <= _SINGLE_LOADS
            and rtol >= _SINGLE_RTOL
            and self.factor_work > _SINGLE_WORK
            and condition * (_VECTOR_CONDITION if pattern.block > 1 else 1.0) < _SINGLE_CONDITION
            # A reaction makes the factor decay into subnormal numbers, which may be very slow.
            and pattern.row_sums == "zero"
            and self._fits(self._single)
        )

    def _worker(self, shape: Shape) -> tuple[Record, Block]:
        return blocks.scratch(self._analysis, shape), Block(self._analysis, shape)

    def _lend(self, factor: "DirectFactor", shape: Shape, count: int) -> list[Block]:
        """Return up to so many blocks for a factor to hold: those that it has, and then others."""
        taken = [each for each in self._lent if each[1]() is not None]
        mine = [block for block, owner in taken if owner() is factor and block.shape is shape]
        if len(mine) < count:
            # Free blocks are reused, since fresh memory is slower to touch than to factorise in.
            free = [
                block for block, owner in self._lent if owner() is None and block.shape is shape
            ]
            size, work = blocks.sizes(self._analysis, shape)
            room = min(workers.MEMORY_LIMIT // 2, workers.MEMORY_LIMIT - size - work)
            room -= sum(blocks.sizes(self._analysis, block.shape)[0] for block, _ in taken)
            for _ in range(min(count - len(mine), room // size)):
                mine.append(free.pop() if free else Block(self._analysis, shape))
                taken.append((mine[-1], weakref.ref(factor)))
            self._lent = taken
        return mine


class DirectFactor:
    """See `Factor`."""

    def __init__(self, solver: DirectSolver, matrices: Matrices, hold: bool) -> None:
        self._solver, self._matrices, self._hold = solver, matrices, hold
        self._name = object()

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        """See `Factor.solve`."""
        solver, count = self._solver, len(self._matrices)
        sides, size = solver._analysis.sides, solver._analysis.pattern.size
        _check(loads, solutions, count, size)
        if norm == "energy" and sides == 2:
            raise ValueError("a matrix that is not symmetric and definite has no energy norm")
        job = loads, solutions, rtol, norm == "energy", transpose
        errors = np.zeros(count)
        left = list(range(count)) if solutions.size else []
        # A factor that will solve again would have to refine again.
        may_refine = count > 1 and not self._hold and norm == "L2"
        if may_refine and left and solver._suits_single(count, solutions.shape[1], rtol):
            # Each thread tries a block in float32, and they go on so if most of those succeed.
            errors[:] = np.inf
            trial = solver._single.lanes * thread_count(solver._analysis.layout.ranks)
            self._run(solver._single, left[:trial], job, errors)
            if left[trial:] and np.mean(errors[:trial] <= rtol) > _SINGLE_SUCCESS:
                self._run(solver._single, left[trial:], job, errors)
            left = np.flatnonzero(~(errors <= rtol)).tolist()
        if left:
            in_lanes = len(left) > 1 and solver._fits(solver._double)
            self._run(solver._double if in_lanes else solver._alone, left, job, errors)
        failed = [row for row, error in enumerate(errors.tolist()) if error == np.inf]
        return Outcome(errors, np.ones(count, bool), dict.fromkeys(failed, _FAILURES[sides]))

    def _run(self, shape: Shape, rows: list[int], job: tuple, errors: np.ndarray) -> None:
        """Solve for some matrices, in blocks that the threads take in turn, and note the errors."""
        solver, firsts = self._solver, range(0, len(rows), shape.lanes)
        held = solver._lend(self, shape, len(firsts)) if self._hold else []

        def work(worker: tuple[Record, Block], first: int) -> None:
            scratch, block = worker
            at, some = first // shape.lanes, rows[first : first + shape.lanes]
            block = held[at] if at < len(held) else block
            if block.content != (self._name, some):
                block.factorise(scratch, self._matrices, some, (self._name, some))
            for row, error in zip(some, block.solve(scratch, *job).tolist()):
                errors[row] = error

        if len(firsts) == 1 and (worker := solver._workers.first(shape)):
            work(worker, 0)
        else:
            size = sum(blocks.sizes(solver._analysis, shape))
            solver._workers.run(shape, lambda: solver._worker(shape), size, firsts, work)


def _check(loads: np.ndarray, solutions: np.ndarray, count: int, size: int) -> None:
    """Refuse arrays that the kernels would read or write beyond."""
    rows = solutions.shape[1:]
    if solutions.shape[::2] != (count, size) or loads.shape not in ((1, *rows), (count, *rows)):
        raise ValueError(
            f"loads of shape {loads.shape} and solutions of shape {solutions.shape} do not suit "
            f"{count} matrices of {size} rows"
        )
    is_double = loads.dtype == solutions.dtype == np.float64
    if not (is_double and loads.flags.c_contiguous and solutions.flags.carray):
        raise ValueError(
            "loads and solutions must be C-contiguous float64, and the latter writable"
        )
