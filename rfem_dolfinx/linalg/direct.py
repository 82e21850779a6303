"""The direct route: a batch of matrices, factorised in blocks, on threads."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from rfem_dolfinx.kernels.native import Record, register_bytes
from rfem_dolfinx.linalg import block as blocks
from rfem_dolfinx.linalg import workers
from rfem_dolfinx.linalg.analysis import Analysis
from rfem_dolfinx.linalg.block import Block
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices, Norm, Outcome
from rfem_dolfinx.linalg.symbolic import Shape
from rfem_dolfinx.linalg.workers import Loans, Workers
from rfem_dolfinx.parallel.threads import thread_count

# Float32 halves the time of a factorisation. That pays for the steps of refinement, and for
# compiling more kernels, with few loads, down to this tolerance, and from this many multiply-adds.
_SINGLE_LOADS = 2
_SINGLE_RTOL = 1e-10
_SINGLE_WORK = 2e6
# One step of refinement doubles float32's digits, at best to this tolerance.
_ONE_STEP_RTOL = 1e-8
# Past this condition number refinement is not sure to converge. Bending raises a vector problem's.
_SINGLE_CONDITION = 2e5
_VECTOR_CONDITION = 30.0
# The share of matrices that must succeed in float32, to pay for solving the others twice.
_SINGLE_SUCCESS = 0.7
# A substitution's multiply-adds take so many times as long, since each reads a new number.
_SUBSTITUTION_PACE = 4.0
_FAILURES = {
    1: "its Cholesky factorisation met a pivot that is not positive, or a number that is not "
    "finite: the matrix is singular or indefinite, at least to rounding",
    2: "its LU factorisation met a pivot that is zero to rounding, or a number that is not finite: "
    "the matrix is singular, or needs other pivots than the reference's",
}

# Works with a block's factors and a thread's scratch, and returns each lane's error.
type Job = Callable[[Block, Record], np.ndarray]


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
        self._loans: Loans[Block] = Loans()
        self._sizes = cache(partial(blocks.sizes, self._analysis))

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
        # Each value is the sum of a few cells' parts. An LU's solutions may get a second pass.
        passes = self._analysis.sides * loads + 1
        return (
            3.0 * self._analysis.pattern.length + self.factor_work + 2.0 * ordering.entries * passes
        )

    @property
    def solves_per_factor(self) -> float:
        """How many solves with a held factor take as long as the factorisation."""
        ordering = self._analysis.ordering
        assert ordering is not None
        return ordering.work / (_SUBSTITUTION_PACE * 2 * max(ordering.entries, 1))

    def factor(self, matrices: Matrices, hold: bool = False) -> "DirectFactor":
        """See `Solver.factor`."""
        return DirectFactor(self, matrices, hold)

    def solve(
        self,
        factor: "DirectFactor",
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm,
        transpose: bool,
    ) -> Outcome:
        """Do as `Factor.solve`, in the shape that suits the call."""
        count, sides = len(factor.matrices), self._analysis.sides
        _check(loads, solutions, count, self._analysis.pattern.size)
        if norm == "energy" and sides == 2:
            raise ValueError("a matrix that is not symmetric and definite has no energy norm")

        steps: list[int] = []

        def job(block: Block, work: Record) -> np.ndarray:
            found = block.solve(work, loads, solutions, rtol, norm == "energy", transpose)
            steps.append(block.steps)
            return found

        errors = np.zeros(count)
        left = list(range(count)) if solutions.size else []
        # A factor that will solve again would have to refine again.
        may_refine = len(left) > 1 and not factor.hold and norm == "L2"
        if may_refine and self._suits_single(count, solutions.shape[1], rtol):
            # Each thread tries a block in float32, and they go on so if that has paid.
            errors[:] = np.inf
            trial = self._single.lanes * thread_count(self._analysis.layout.ranks)
            self._run(factor, self._single, left[:trial], job, errors)
            succeeds = np.mean(errors[:trial] <= rtol) > _SINGLE_SUCCESS
            if left[trial:] and succeeds and self._pays(float(np.mean(steps))):
                self._run(factor, self._single, left[trial:], job, errors)
            left = np.flatnonzero(~(errors <= rtol)).tolist()
        if left:
            self.in_double(factor, left, job, errors)
        failed = [row for row, error in enumerate(errors.tolist()) if error == np.inf]
        return Outcome(errors, np.ones(count, bool), dict.fromkeys(failed, _FAILURES[sides]))

    def in_double(
        self, factor: "DirectFactor", rows: list[int], job: Job, errors: np.ndarray
    ) -> None:
        """Do a job with some matrices' factors in float64, and note the errors."""
        in_lanes = len(rows) > 1 and self._fits(self._double)
        self._run(factor, self._double if in_lanes else self._alone, rows, job, errors)

    def release(self) -> None:
        """See `Solver.release`."""
        self._workers.release()
        self._loans = Loans()

    def _fits(self, shape: Shape) -> bool:
        return Workers.fits(sum(self._sizes(shape)))

    def _pays(self, steps: float) -> bool:
        """Tell whether float32 saves more than so many steps of refinement cost.

        It saves half of a factorisation and of a solve. A step is half a solve, and a residual and
        norms in float64 that take about as long as a whole one.
        """
        return steps <= (self.solves_per_factor + 1) / 3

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
            and self._pays(1 + (rtol < _ONE_STEP_RTOL))
            and condition * (_VECTOR_CONDITION if pattern.block > 1 else 1.0) < _SINGLE_CONDITION
            # A reaction makes the factor decay into subnormal numbers, which may be very slow.
            and pattern.row_sums == "zero"
            and self._fits(self._single)
        )

    def _run(
        self, factor: "DirectFactor", shape: Shape, rows: list[int], job: Job, errors: np.ndarray
    ) -> None:
        """Solve for some matrices, in blocks that the threads take in turn, and note the errors."""
        analysis, firsts = self._analysis, range(0, len(rows), shape.lanes)
        held: list[Block] = []
        found = np.empty(len(rows))
        if factor.hold:
            size, scratch = self._sizes(shape)
            room = min(workers.MEMORY_LIMIT // 2, workers.MEMORY_LIMIT - size - scratch)
            held = self._loans.lend(
                factor, shape, lambda: Block(analysis, shape), size, len(firsts), room
            )

        def make() -> tuple[Record, Block]:
            return blocks.scratch(analysis, shape), Block(analysis, shape)

        def work(worker: tuple[Record, Block], first: int) -> None:
            at, some = first // shape.lanes, rows[first : first + shape.lanes]
            block = held[at] if at < len(held) else worker[1]
            if block.content != (factor.name, some):
                block.factorise(factor.matrices, some, (factor.name, some))
            found[first : first + len(some)] = job(block, worker[0])[: len(some)]

        if len(firsts) == 1 and (worker := self._workers.first(shape)):
            work(worker, 0)
        else:
            self._workers.run(shape, make, sum(self._sizes(shape)), firsts, work)
        errors[rows] = found


class DirectFactor:
    """See `Factor`. Its ``name`` marks the blocks that hold its numbers."""

    def __init__(self, solver: DirectSolver, matrices: Matrices, hold: bool) -> None:
        self._solver, self.matrices, self.hold, self.name = solver, matrices, hold, object()

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        """See `Factor.solve`."""
        return self._solver.solve(self, loads, solutions, rtol, norm, transpose)

    def each(self, job: Job) -> np.ndarray:
        """Do a job on each block of the factor, and return each matrix's error."""
        errors = np.empty(len(self.matrices))
        self._solver.in_double(self, list(range(len(errors))), job, errors)
        return errors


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
