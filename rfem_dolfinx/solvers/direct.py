"""The direct route: a batch of fields, in blocks, on threads and ranks."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.kernels.simd import register_width
from rfem_dolfinx.linalg import workers
from rfem_dolfinx.linalg.workers import Workers
from rfem_dolfinx.parallel.threads import thread_count
from rfem_dolfinx.solvers.cholesky import Factor, Layout
from rfem_dolfinx.solvers.protocol import Outcome, Systems
from rfem_dolfinx.solvers.sharing import FieldSharing
from rfem_dolfinx.solvers.symbolic import Fronts, order_unknowns
from rfem_dolfinx.solvers.whole_system import condition_of_mesh

# Float32 halves the time of a factorisation. That pays for the steps of refinement, and for
# compiling more kernels, with few loads, down to this tolerance, and from this many multiply-adds.
_SINGLE_LOADS = 2
_SINGLE_RTOL = 1e-8
_SINGLE_WORK = 2e6
# Past this condition number refinement is not sure to converge. Bending raises a vector problem's.
_SINGLE_CONDITION = 2e5
_VECTOR_CONDITION = 30.0
# The share of fields that must succeed in float32, to pay for solving the others twice.
_SINGLE_SUCCESS = 0.7
_NOT_DEFINITE = (
    "its Cholesky factorisation met a pivot that is not positive, or a number that is not finite: "
    "the matrix is singular or indefinite, at least to rounding"
)


class DirectSolver:
    """Factorises each field's matrix, on the rank to which the field is dealt."""

    def __init__(self, system: FullSystem, sharing: FieldSharing) -> None:
        """Order the unknowns. No factor is allocated yet. Collective."""
        self._system, self._sharing, self._whole = system, sharing, sharing.whole
        self._pattern = self._whole.pattern()
        self._ordering = order_unknowns(self._pattern, workers.MEMORY_LIMIT // 8)
        self._layouts: dict[bool, Layout] = {}
        self._factors: Workers[Factor] = Workers(system.ranks)

    @cached_property
    def fits(self) -> bool:
        """Whether one field's factor is within the memory limit."""
        if self._ordering is None:
            return False
        # The fronts and the padding take well under ten times the room of the entries.
        return Workers.fits(80 * self._ordering.entries) or Workers.fits(self._bytes(1, np.float64))

    @property
    def factor_work(self) -> float:
        """The multiply-adds of one factorisation."""
        return np.inf if self._ordering is None else self._ordering.work

    def work(self, loads: int) -> float:
        """Return the multiply-adds for one field: assembly, factorisation and substitutions."""
        if self._ordering is None:
            return np.inf
        substitutions = 2.0 * self._ordering.entries * (loads + 1)
        return float(self._whole.assembly.nnz + self.factor_work + substitutions)

    def solve(self, systems: Systems, rtol: float) -> Outcome:
        """See `BatchSolver.solve`."""
        errors = self._sharing.solve(systems, lambda mine, _: self._solve_whole(mine, rtol))
        reasons = {
            row: _NOT_DEFINITE for row, error in enumerate(errors.tolist()) if error == np.inf
        }
        return Outcome(errors, np.ones(len(errors), dtype=bool), reasons)

    def release(self) -> None:
        """Free the factors."""
        self._factors.release()

    def _solve_whole(self, systems: Systems, rtol: float) -> np.ndarray:
        count, loads, size = systems.solutions.shape
        given = np.ascontiguousarray(systems.loads, dtype=np.float64)
        if given is not systems.loads:
            systems = replace(systems, loads=given)
        if count == 1 and (factor := self._factors.first((1, np.float64))):
            return factor.solve(systems, [0], rtol, keep=True)
        if count > 1 and self._share_a_matrix(systems):
            every = np.broadcast_to(systems.loads, systems.solutions.shape)
            shape = (1, count * loads, size)
            one = replace(
                systems, loads=every.reshape(shape), solutions=systems.solutions.reshape(shape)
            )
            error = self._solve_whole(one, rtol)
            if error[0] <= rtol:  # Else each field must have its own verdict.
                return np.repeat(error, count)
        errors = np.full(count, np.inf)
        left = list(range(count))
        if self._suits_single(count, loads, rtol):
            self._try_single(systems, rtol, errors)
            left = np.flatnonzero(~(errors <= rtol)).tolist()
        if left:
            lanes = len(register_width())
            if len(left) == 1 or not Workers.fits(self._bytes(lanes, np.float64)):
                lanes = 1
            self._run(systems, left, rtol, lanes, np.float64, errors)
        return errors

    def _suits_single(self, count: int, loads: int, rtol: float) -> bool:
        """Tell whether a factor in float32, with refinement, is likely to be the quicker way."""
        system = self._system
        condition = condition_of_mesh(system) * (_VECTOR_CONDITION if system.block > 1 else 1.0)
        return (
            count > len(register_width())
            and loads <= _SINGLE_LOADS
            and rtol >= _SINGLE_RTOL
            and self.factor_work > _SINGLE_WORK
            and condition < _SINGLE_CONDITION
            # A reaction makes the factor decay into subnormal numbers, which may be very slow.
            and not self._whole.has_row_sums
            and Workers.fits(self._bytes(len(register_width(np.float32)), np.float32))
        )

    def _try_single(self, systems: Systems, rtol: float, errors: np.ndarray) -> None:
        """Give each thread a block in float32, and go on so if most of those fields succeed."""
        lanes = len(register_width(np.float32))
        fields = list(range(len(errors)))
        trial = lanes * thread_count(self._system.ranks)
        self._run(systems, fields[:trial], rtol, lanes, np.float32, errors)
        if fields[trial:] and np.mean(errors[:trial] <= rtol) > _SINGLE_SUCCESS:
            self._run(systems, fields[trial:], rtol, lanes, np.float32, errors)

    def _share_a_matrix(self, systems: Systems) -> bool:
        blocks = systems.weights[: len(self._system.terms.matrices)]
        rows = [block[:, : self._whole.cells] for block in blocks]
        # Most batches differ in the first cells already.
        starts = all(each[0, :8].tobytes() == each[-1, :8].tobytes() for each in rows)
        return starts and all(np.array_equal(row, each[0]) for each in rows for row in each[1:])

    def _run(
        self,
        systems: Systems,
        fields: list[int],
        rtol: float,
        lanes: int,
        dtype: type,
        errors: np.ndarray,
    ) -> None:
        """Solve for some fields, in blocks that the threads take in turn, and note the errors."""
        blocks = [fields[first : first + lanes] for first in range(0, len(fields), lanes)]

        def make() -> Factor:
            return Factor(self._whole, self._layout(lanes), lanes, dtype)

        def work(factor: Factor, block: list[int]) -> None:
            errors[block] = factor.solve(systems, block, rtol, keep=len(blocks) == 1)

        self._factors.run((lanes, dtype), make, self._bytes(lanes, dtype), blocks, work)

    def _bytes(self, lanes: int, dtype: type) -> int:
        """Return the size of a `Factor`."""
        layout, size = self._layout(lanes), len(self._whole.free)
        own = (int(layout.plan.panels[-1]) + layout.stack) * np.dtype(dtype).itemsize
        vectors = 8 * (sum(self._whole.assembly.shape) + 4 * size)
        return int(lanes * (own + vectors) + 32 * len(register_width()) * size)

    def _layout(self, lanes: int) -> Layout:
        alone = lanes == 1
        if alone not in self._layouts:
            whole = self._whole
            plan, stack = self._fronts.plan(len(register_width()) if alone else 1)
            shares = 1.0 * whole.unknown
            if whole.block > 1:  # A constant would miss the rotations.
                shares *= 1 + np.random.default_rng(0).standard_normal(len(shares))
            self._layouts[alone] = Layout(plan, stack, whole.couplings(), shares)
        return self._layouts[alone]

    @cached_property
    def _fronts(self) -> Fronts:
        assert self._ordering is not None
        return Fronts(self._pattern, self._ordering, np.flatnonzero(self._whole.unknown))
