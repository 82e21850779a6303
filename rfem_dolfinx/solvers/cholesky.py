"""One block of fields through the factorisation, one to each lane, with an estimate of the error.

Rounding perturbs the matrix by about ``eps * D``, where D is its diagonal. So a solve is wrong by
a share of about ``eps * |inv(A) D|``, and each step of iterative refinement leaves that share of
the error. One more load, the *probe* ``D @ 1``, measures it: for an M-matrix the peak of its
solution is that very norm. It sees what a residual cannot, such as a stiff island that rounding
has tied to the ground. See Higham, "Accuracy and Stability of Numerical Algorithms", 10.1 and 12.
"""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.kernels import lanes as io
from rfem_dolfinx.kernels.differences import raise_to_cell_energy, subtract_product
from rfem_dolfinx.kernels.multifrontal import PANEL, Plan, factorise
from rfem_dolfinx.kernels.simd import Width, aligned, read_only, register_width
from rfem_dolfinx.kernels.substitution import substitute
from rfem_dolfinx.solvers import refinement
from rfem_dolfinx.solvers.protocol import Systems
from rfem_dolfinx.solvers.whole_system import WholeSystem

# So many registers of loads go through the factor together, when there are many.
_REGISTERS_OF_LOADS = 4


@dataclass(frozen=True)
class Layout:
    """What the factors of one shape share.

    Attributes:
        plan: The fronts.
        stack: The length of their stack.
        couplings: See `WholeSystem.couplings`.
        shares: The probe, over the diagonal.
    """

    plan: Plan
    stack: int
    couplings: np.ndarray
    shares: np.ndarray


class Factor:
    """The work arrays of one thread: the matrices and factors of ``lanes`` fields."""

    def __init__(self, system: WholeSystem, layout: Layout, lanes: int, dtype: type) -> None:
        self._system, self._layout, self._dtype = system, layout, dtype
        self._width, self._register = (0,) * lanes, register_width(dtype)
        self._rounding = float(np.finfo(dtype).epsneg)
        size, first = len(system.free), len(system.columns)
        # The fixed matrices have a weight of one in each cell.
        self._weights = aligned(system.sizes.size + 1, lanes)
        weighted = system.assembly.shape[1] - 1
        self._weights[weighted:] = 1.0
        self._terms = list(self._weights[:weighted].reshape(-1, system.cells, lanes))
        self._assembly = system.assembly.indptr, system.assembly.indices, system.assembly.data
        self._values = aligned(system.assembly.shape[0], lanes)
        self._diagonal, self._row_sums = np.split(self._values[first:], [size])
        # Tiles read up to four rows past the last panel.
        spare = 4 * PANEL * len(self._register) // lanes
        self._factor = aligned(int(layout.plan.panels[-1]) + spare, lanes, dtype)
        self._stack = aligned(layout.stack, lanes, dtype)
        self._state, self._residual = aligned(2 * size, lanes).reshape(2, size, lanes)
        self._steps: dict[int, np.ndarray] = {}
        self._near = aligned(PANEL * _REGISTERS_OF_LOADS, len(self._register), dtype)
        self._pinned = np.flatnonzero(system.free & ~system.unknown)
        self._contraction: np.ndarray | None = None
        self._least = np.empty(lanes)
        self._kept = b""

    def solve(self, systems: Systems, fields: list[int], rtol: float, keep: bool) -> np.ndarray:
        """Solve for some fields, and return their errors: infinite if the factorisation failed.

        If ``keep``, the factor serves the next call too, should the weights be the same.
        """
        padded = fields + fields[-1:] * (len(self._width) - len(fields))
        self._factorise(systems.weights, padded, keep)
        count = systems.solutions.shape[1]
        steps = self._steps_for(count)
        slots = steps.shape[1] // len(padded)
        errors = np.empty((count, len(padded)))
        done = 0
        with np.errstate(all="ignore"):
            while done < count:
                loads = range(done, min(count, done + slots - (self._contraction is None)))
                self._solve_loads(systems, padded, loads, steps, rtol, errors[done : loads.stop])
                done = loads.stop
        return (errors[0] if count == 1 else errors.max(axis=0))[: len(fields)]

    def _factorise(self, weights: list[np.ndarray], fields: list[int], keep: bool) -> None:
        for block, lanes in zip(weights, self._terms):
            starts = tuple([field * block.shape[1] for field in fields])
            io.to_lanes(read_only(block), starts, lanes, 0)
        kept = self._weights.tobytes() if keep else b""
        if not keep or kept != self._kept:
            self._kept = b""
            self._contraction = None
            self._values[:] = 0.0
            io.add_sparse_product(*self._assembly, self._weights, self._values, self._width)
            arrays = self._values, self._stack, self._factor
            factorise(self._layout.plan, *arrays, self._width, self._register)
            self._kept = kept

    def _steps_for(self, loads: int) -> np.ndarray:
        """Return the vectors of a substitution: for a load and the probe, or for many loads."""
        lanes = len(self._width)
        columns = 2 * lanes if loads == 1 else _REGISTERS_OF_LOADS * len(self._register)
        if columns not in self._steps:
            self._steps[columns] = aligned(len(self._state), columns, self._dtype)
        return self._steps[columns]

    def _solve_loads(
        self,
        systems: Systems,
        fields: list[int],
        loads: range,
        steps: np.ndarray,
        rtol: float,
        errors: np.ndarray,
    ) -> None:
        """Solve for as many loads as there are slots, and fill in a row of errors for each."""
        given, rows, offset = read_only(systems.loads), systems.solutions, systems.offset
        sources = [_starts(given, fields, load) for load in loads]
        targets = [_starts(rows, fields, load) for load in loads]
        couplings = self._layout.couplings
        for slot, (source, target) in enumerate(zip(sources, targets)):
            io.to_lanes(given, source, steps, slot)
            io.lift(couplings, self._values, rows, target, offset, steps, slot)
            self._balance(steps, slot)
        if self._contraction is None:
            probe = self._diagonal, self._layout.shares
            io.set_probe(*probe, steps, len(loads), self._least, self._width)
        self._substitute(steps)
        sums = self._take(steps, systems, targets, None)
        if self._contraction is None:
            self._contraction = self._measure_contraction(steps, len(loads))
        worst = refinement.first_errors(self._contraction, sums, errors)
        if self._dtype is np.float32:
            errors[refinement.underflows(self._least, sums[:, 2])] = np.inf
        if worst <= rtol:
            return

        size = sums[:, 0]
        scale = np.where(size > 1e-290, len(self._state) / size, 1.0)
        progress = refinement.Progress(errors, self._contraction, self._dtype is np.float32)
        while progress.continues(rtol):
            energies = np.empty((len(loads), 2, len(fields)))
            for slot, (source, target) in enumerate(zip(sources, targets)):
                io.to_lanes(read_only(rows), target, self._state, 0)
                io.to_lanes(given, source, self._residual, 0)
                if len(self._row_sums):  # Differences alone do not see the offset.
                    self._state -= offset[:, None]
                self._subtract_product(energies[slot])
                self._balance(self._residual, 0)
                io.to_slot(self._residual, steps, slot, self._width)
            self._substitute(steps)
            squares = self._take(steps, systems, targets, scale)[:, 1:]
            progress.record(*squares.swapaxes(0, 1), *energies.swapaxes(0, 1))
        errors[:] = progress.errors

    def _measure_contraction(self, steps: np.ndarray, slot: int) -> np.ndarray:
        """Return the share of an error that a solve leaves, given the probe's solution."""
        peaks = np.empty(len(self._width))
        io.peak(steps, slot, peaks, self._width)
        bound = refinement.contraction_bound(peaks, self._rounding)
        if self._dtype is np.float32 or all(each <= refinement.DOUBTFUL for each in bound.tolist()):
            return bound
        self._state[:] = self._slot(steps, slot)
        self._residual[:] = self._diagonal * self._layout.shares[:, None]
        self._subtract_product(np.empty((2, len(peaks))))
        io.to_slot(self._residual, steps, slot, self._width)
        self._substitute(steps)
        unknown = self._system.unknown
        seen = refinement.contraction_seen(self._slot(steps, slot)[unknown], self._state[unknown])
        return np.where(bound > refinement.DOUBTFUL, seen, bound)

    def _substitute(self, steps: np.ndarray) -> None:
        shapes = self._width, self._register, (0,) * steps.shape[1]
        substitute(self._layout.plan, self._factor, steps, self._near, *shapes)

    def _subtract_product(self, energies: np.ndarray) -> None:
        system = self._system
        matrix = system.starts, system.columns, self._values, self._row_sums
        vectors = self._state, self._residual, energies
        shapes = (0,) * system.block, self._width
        subtract_product(*matrix, *vectors, *shapes, self._width)
        if self._dtype is np.float64:  # In float32 the contraction covers it.
            cells = system.dofs, system.sizes, self._weights
            raise_to_cell_energy(*cells, self._state, energies, *shapes)

    def _take(
        self, steps: np.ndarray, systems: Systems, targets: list[Width], scale: np.ndarray | None
    ) -> np.ndarray:
        """Write the first solutions, or with a ``scale`` add steps. Return `from_slot`'s sums."""
        system = self._system
        sums = np.empty((len(targets), 4, len(self._width)))
        sums[:, 0] = 1.0 if scale is None else scale
        dofs = system.free, systems.offset, system.mass
        for slot, target in enumerate(targets):
            if system.mean is not None:
                step = self._slot(steps, slot)
                step -= system.mean @ step
            add = scale is not None
            io.from_slot(steps, slot, add, *dofs, systems.solutions, target, sums[slot])
        return sums

    def _balance(self, steps: np.ndarray, slot: int) -> None:
        """Spread the net load of a pure Neumann problem over the domain, and pin one dof."""
        if self._system.mean is not None:
            loads = self._slot(steps, slot)
            loads -= np.outer(self._system.mean, np.ones(len(loads)) @ loads)
            loads[self._pinned] = 0.0

    def _slot(self, steps: np.ndarray, slot: int) -> np.ndarray:
        lanes = len(self._width)
        return steps[:, slot * lanes : (slot + 1) * lanes]


def _starts(array: np.ndarray, fields: list[int], load: int) -> Width:
    """Return where the fields' rows start, in an array that may have one for them all."""
    count, loads, size = array.shape
    return tuple([(field % count * loads + load) * size for field in fields])
