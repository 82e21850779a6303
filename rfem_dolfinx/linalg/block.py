"""One block of matrices through the factorisation, one to each lane, and their errors."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.native import Record, address, argument
from rfem_dolfinx.kernels.simd import aligned
from rfem_dolfinx.linalg import refinement
from rfem_dolfinx.linalg.analysis import Analysis
from rfem_dolfinx.linalg.protocol import Matrices
from rfem_dolfinx.linalg.symbolic import Shape

# So many registers of loads go through the factor together, when there are many: SPAN in C.
_SPAN = 4
# Up to so many loads, one matrix takes them two at a time, down its columns, and not in registers.
_FEW_LOADS = 5
# Float32 ends at 1e-38. Above this, a residual that matters at any tolerance is in its range.
_LEAST_SINGLE = 1e-22
_DTYPES: dict[int, Any] = {4: np.float32, 8: np.float64}


class _Task(ctypes.Structure):
    """Some consecutive loads of each matrix, and their solutions. Strides go from one to the next.

    Each takes one of the ``slots`` of a substitution. That has four ``way``s to go, transposed or
    not, for few loads or many, and each rounds the probe its own way, so has its own contraction.
    If ``pinned``, any null space is ignored.
    """

    _NAMES = "loads solutions load_stride stride count slots transpose way energy pinned"
    _fields_ = tuple((name, ctypes.c_int64) for name in _NAMES.split())


def scratch(analysis: Analysis, shape: Shape) -> Record:
    """Allocate the work arrays that a thread needs for any `Block` of a shape."""
    system, lanes, dtype = analysis.system(shape.tall), shape.lanes, _DTYPES[shape.precision]
    slots = _SPAN * shape.tall
    return Record(
        # A register may be read from the last row of a front.
        stack=aligned(shape.sides * system.plan.stack_length + shape.tall, lanes, dtype),
        steps=aligned((system.plan.unknowns + 1) * slots, lanes, dtype),
        near=aligned(2 * (system.tallest + shape.tall), lanes, dtype),
        state=aligned(analysis.pattern.size, lanes),
        vector=aligned(analysis.pattern.size, lanes),
        errors=aligned(slots, lanes),
        sizes=aligned(slots, lanes),
        measures=aligned(slots * len(refinement.Step._fields), lanes),
    )


def sizes(analysis: Analysis, shape: Shape) -> tuple[int, int]:
    """Return the bytes of a `Block`, and of a `scratch`."""
    plan, pattern = analysis.system(shape.tall).plan, analysis.pattern
    numbers = shape.sides * shape.precision
    block = 8 * (pattern.length + 2 * (shape.sides - 1) * pattern.size) + numbers * (
        plan.factor_length + plan.unknowns
    )
    work = 16 * pattern.size + numbers * plan.stack_length
    return int(shape.lanes * block), int(shape.lanes * work + _SPAN * shape.register * pattern.size)


class Block:
    """Room for some matrices and their factors.

    Attributes:
        shape: The variant of the kernels.
        content: Whatever the caller has named the present ones by, or nothing.
        steps: The steps of refinement in the latest solve.
    """

    def __init__(self, analysis: Analysis, shape: Shape) -> None:
        self.shape, self._analysis, self._kernels = shape, analysis, shape.kernels()
        self._solve = self._kernels.solve
        self._solve.restype = ctypes.c_double
        self.content: Any = None
        self.steps = 0
        system, lanes, dtype = analysis.system(shape.tall), shape.lanes, _DTYPES[shape.precision]
        # A register's worth of columns may be read from the last column of a panel.
        length = shape.sides * system.plan.factor_length + shape.tall**2
        self._record = Record(
            system=system,
            rounding=refinement.GROWTH * float(np.finfo(dtype).epsneg),
            rows=np.zeros(lanes, np.int64),
            values=aligned(analysis.pattern.length, lanes),
            factor=aligned(length, lanes, dtype),
            inverses=aligned(shape.sides * system.plan.unknowns, lanes, dtype),
            contractions=np.zeros((4, lanes)),
            least=np.zeros(lanes),
            row_weights=aligned(2 * (shape.sides - 1) * analysis.pattern.size, lanes),
        )
        self._many = _SPAN * shape.tall
        self._few = _FEW_LOADS if lanes == 1 else 1

    def factorise(self, matrices: Matrices, rows: Sequence[int], name: Any) -> None:
        """Assemble some matrices, in rising order, and ``name`` them. The first solve goes on."""
        record, self.content = self._record, None
        record.rows[:] = padded = [*rows] + [rows[-1]] * (self.shape.lanes - len(rows))
        matrices.fill(padded, record.values)
        record.contractions.fill(0.0)
        self.content = name

    def solve(
        self,
        work: Record,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        energy: bool,
        transpose: bool,
    ) -> np.ndarray:
        """Do as `Factor.solve` for these matrices' rows, and return each lane's error."""
        record, (_, count, size) = self._record, solutions.shape
        transpose = transpose and not self._analysis.pattern.symmetric
        most = 2 if count <= self._few else self._many
        way = transpose + 2 * (most > 2)
        contraction = record.contractions[way]
        stride = count * size
        load_stride = stride if len(loads) > 1 else 0
        addresses = address(loads), address(solutions)
        task = _Task(*addresses, load_stride, stride, 0, 0, transpose, way, energy)
        # The first bounds are in L2, and know nothing of underflow.
        is_bounded = not energy and self.shape.precision == 8
        found: list[np.ndarray] = []
        self.steps = 0
        while count:
            # The probe's slot is left free even if it is not needed: loads that are refined
            # together take equally many steps, so the groups must not depend on earlier solves.
            task.count = taken = min(count, most - (not found))
            task.slots = self._slots(taken + (not contraction[0]), most)
            worst = self._solve(record, work, ctypes.byref(task))
            errors = work.errors[:taken].copy()
            if not (is_bounded and worst <= min(rtol, refinement.DOUBTFUL)):
                errors = self._refine(work, task, errors, rtol)
            found.append(errors)
            count -= taken
            task.loads += 8 * taken * size
            task.solutions += 8 * taken * size
        return errors[0] if stride == size else np.vstack(found).max(axis=0)

    def march(self, work: Record, *arguments: Any) -> np.ndarray:
        """Call ``kernels/march.c``, and return each lane's error, in the scratch."""
        self._kernels.march(self._record, work, *arguments)
        return np.asarray(work.errors[0])

    def _slots(self, needed: int, most: int) -> int:
        """Return the slots to use. One matrix keeps to its way, since each rounds differently."""
        return needed if needed <= 2 and (most <= 2 or self.shape.lanes > 1) else most

    def _refine(self, work: Record, task: _Task, errors: np.ndarray, rtol: float) -> np.ndarray:
        record, single = self._record, self.shape.precision == 4
        contraction = record.contractions[task.way]
        if single:
            errors[_underflows(record.least, work.sizes[: task.count])] = np.inf
        elif (contraction > refinement.DOUBTFUL).any():
            contraction = self._measure_contraction(work, task.transpose, task.way)
            errors = np.where(errors < np.inf, np.maximum(errors, contraction), np.inf)
        if task.energy:
            errors = np.maximum(errors, 1.0)
        measures = work.measures.reshape(self._many, -1, self.shape.lanes)[: task.count]
        task.slots = self._slots(task.count, task.slots)

        def step() -> refinement.Step:
            self.steps += 1
            self._kernels.refine(record, work, ctypes.byref(task))
            return refinement.Step(*measures.swapaxes(0, 1))

        return refinement.refine(step, errors, contraction, rtol, single)

    def _measure_contraction(self, work: Record, transpose: int, way: int) -> np.ndarray:
        """Return the contraction: its bound where that is small, and else as it is seen."""
        record, unknown = self._record, self._analysis.unknown
        self._kernels.probe(record, argument(transpose), argument(work.vector))
        probes = work.vector.T.copy()
        solutions = np.zeros_like(probes)
        size, rows = len(unknown), record.rows.copy()
        addresses = probes.ctypes.data, solutions.ctypes.data
        task = _Task(*addresses, size, size, 1, 1, transpose, way, pinned=True)
        record.rows[:] = range(len(rows))
        try:
            self._solve(record, work, ctypes.byref(task))
            first = solutions.T[unknown]
            self._kernels.refine(record, work, ctypes.byref(task))
        finally:
            record.rows[:] = rows
        scales = record.system.scales[1 - transpose, unknown, None]
        with np.errstate(all="ignore"):
            seen = refinement.contraction_seen(work.vector[unknown] / scales, first / scales)
        if self.shape.sides == 2:  # Its residual is rounded as its factor is, and mends nothing.
            seen[seen > refinement.DOUBTFUL] = np.inf
        bound = record.contractions[way]
        return np.where(bound > refinement.DOUBTFUL, np.fmin(seen, np.inf), bound)


def _underflows(diagonal: np.ndarray, solutions: np.ndarray) -> np.ndarray:
    """Tell where a matrix, a solution or its load escapes float32, given the first two's sizes."""
    with np.errstate(all="ignore"):
        least = np.minimum(np.minimum(diagonal, solutions), diagonal * solutions)
    return np.asarray(~(least > _LEAST_SINGLE))
