"""The iterative solver for matrices that need not be symmetric: see `bicgstab`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from rfem_dolfinx.kernels.native import register_bytes
from rfem_dolfinx.linalg import products, workers
from rfem_dolfinx.linalg.aggregation import Grid, coarsen
from rfem_dolfinx.linalg.bicgstab import BiCGStab
from rfem_dolfinx.linalg.conjugate_gradients import ConjugateGradients
from rfem_dolfinx.linalg.hierarchy import Hierarchy
from rfem_dolfinx.linalg.iterative import digits
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices, Norm, Outcome
from rfem_dolfinx.linalg.spectrum import Reference, hidden_share
from rfem_dolfinx.linalg.stopping import Aim, GaussRadau, Spectrum

# Up to so many systems are quicker one by one than in a block with empty lanes.
_FEW = 2
# A solve may take a step for each digit and each unknown along one side, or so many for each digit:
# about the cost of another route.
_LEAST_STEPS = 40
# The tolerance to which the reference is solved, to count its steps.
_TRIAL_RTOL = 1e-2


class CoerciveSolver:
    """BiCGStab, with a bound on its error. It fails on a matrix that is not coercive."""

    def __init__(self, pattern: Pattern, layout: Layout, reference: Matrices) -> None:
        """Do no work yet. ``reference`` holds one matrix, to which the grids are suited."""
        self._pattern, self._layout, self._matrix = pattern, layout, reference
        # Each matrix is probed here, and more thoroughly than one that is known to be definite.
        self._halved = replace(pattern, symmetric=True, definite=True, scaled=True)
        self._workers: workers.Workers[_Worker] = workers.Workers(layout.ranks)

    @property
    def is_coercive(self) -> bool:
        """Whether the reference has been shown to be. Collective."""
        return self._pattern.nodal and bool(self._reference.spectrum.lowest[0] > 0)

    @cached_property
    def steps_per_digit(self) -> float:
        """Those of the reference under an even load, or infinity if it fails. Collective."""
        load = self._layout.mass[None, None]
        if self.factor(self._matrix).solve(load, np.zeros_like(load), _TRIAL_RTOL).reasons:
            return np.inf
        worker = self._workers.first((1, 1))
        assert worker is not None
        return worker.solver.steps / digits(_TRIAL_RTOL)

    def factor(self, matrices: Matrices, hold: bool = False) -> "CoerciveFactor":
        """See `Solver`. Each thread holds the block that it solved last."""
        return CoerciveFactor(self, matrices)

    def release(self) -> None:
        """See `Solver`."""
        self._workers.release()

    def solve(
        self,
        factor: "CoerciveFactor",
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        transpose: bool,
    ) -> np.ndarray:
        """Return a bound on each system's error, which is above the tolerance if it is not met."""
        fields, count = solutions.shape[:2]
        errors = np.full((fields, count), np.inf)
        if not self.is_coercive:
            return errors
        width, lanes = shape = self._shape(fields, count)
        aim = Aim(rtol, "L2", self._budget(rtol))

        def solve_block(worker: _Worker, first: int) -> None:
            rows = np.minimum(first + np.arange(width), fields - 1).tolist()
            if worker.key != (key := (factor.token, first)):
                worker.key = None
                worker.spectrum = self._set_up(worker, factor.matrices, rows)
                worker.key = key
            for start in range(0, count, lanes // width):
                chosen = np.minimum(start + np.arange(lanes // width), count - 1).tolist()
                pairs = list(product(rows, chosen))
                sides = [loads[f % len(loads), j] for f, j in pairs], [solutions[p] for p in pairs]
                found = worker.solver.solve(worker.spectrum, *sides, aim, transpose)
                errors[*np.transpose(pairs)] = found

        make = partial(_Worker, self._grids, self._pattern, self._layout, *shape)
        # Ranks that share a system must take its blocks in step, so on one thread.
        every, quietly = range(0, fields, width), np.errstate(all="ignore")(solve_block)
        for part in [every] if self._layout.ranks.size == 1 else [[at] for at in every]:
            self._workers.run(shape, make, self._bytes(*shape), part, quietly)
        return errors

    def _set_up(self, worker: "_Worker", matrices: Matrices, rows: list[int]) -> Spectrum:
        """Assemble a block. One eigenvalue below zero would void the bound, so look for any."""
        prober, solver = worker.prober, worker.solver
        parts = _SymmetricParts(self._pattern, self._layout, matrices, solver.values)
        prober.numbers.set_up(parts, rows)
        solver.factorise()
        spectrum = self._reference.of(prober, prober.numbers)
        rule, share = GaussRadau(spectrum.lowest), hidden_share(self._layout)
        found = prober.probe(prober.numbers, rule, rule.node > 0, share, self._probe_budget)
        return replace(spectrum, lowest=np.where(found, rule.node, np.nan))

    def _shape(self, fields: int, loads: int) -> tuple[int, int]:
        """Return how many matrices a block has, and how many lanes."""
        lanes = register_bytes() // 8
        shape = (1, lanes) if loads > _FEW else (lanes, lanes) if fields > _FEW else (1, 1)
        return shape if workers.Workers.fits(self._bytes(*shape)) else (1, 1)

    def _bytes(self, width: int, lanes: int) -> int:
        numbers = width * (self._pattern.length + Hierarchy.numbers(self._grids))
        numbers += (
            lanes * BiCGStab.VECTORS + width * ConjugateGradients.VECTORS
        ) * self._pattern.size
        return int(self._layout.ranks.max(8 * numbers))

    def _budget(self, rtol: float) -> int:
        side = self._layout.unknowns ** (1 / self._layout.dimension)
        return int(max(side, _LEAST_STEPS) * digits(rtol))

    @cached_property
    def _probe_budget(self) -> int:
        return self._budget(np.sqrt(hidden_share(self._layout)))

    @cached_property
    def _reference_part(self) -> Matrices:
        whole = np.empty((self._pattern.length, 1))
        return _SymmetricParts(self._pattern, self._layout, self._matrix, whole)

    @cached_property
    def _grids(self) -> list[Grid]:
        values = products.column_of(self._halved, self._reference_part, 0)
        return coarsen(self._halved, self._layout, values[:, 0])

    @cached_property
    def _reference(self) -> Reference:
        with np.errstate(all="ignore"):
            prober = ConjugateGradients(self._grids, self._layout, 1, 1, np.float64)
            prober.numbers.set_up(self._reference_part, [0])
            return Reference(prober, self._halved, self._layout, self._probe_budget)


@dataclass(frozen=True)
class CoerciveFactor:
    """See `Factor`. Its ``token`` marks the work arrays that hold its matrices."""

    solver: CoerciveSolver
    matrices: Matrices
    token: object = field(default_factory=object)

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        """See `Factor`. The norm is L2, since such a matrix has no energy."""
        errors = self.solver.solve(self, loads, solutions, rtol, transpose)
        return Outcome.of_iteration(errors, rtol, "BiCGStab stalled")


class _Worker:
    """One thread's block: the solver, and what measures the symmetric parts."""

    spectrum: Spectrum

    def __init__(
        self, grids: list[Grid], pattern: Pattern, layout: Layout, width: int, lanes: int
    ) -> None:
        self.key: object = None
        self.prober = ConjugateGradients(grids, layout, width, width, np.float64)
        self.solver = BiCGStab(grids, pattern, layout, self.prober.numbers, lanes)


@dataclass(frozen=True)
class _SymmetricParts:
    """Those of some `Matrices`, which are themselves left in ``whole`` by each fill."""

    pattern: Pattern
    layout: Layout
    matrices: Matrices
    whole: np.ndarray

    def __len__(self) -> int:
        return len(self.matrices)

    def take(self, rows: np.ndarray) -> "_SymmetricParts":
        return replace(self, matrices=self.matrices.take(rows))

    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        self.matrices.fill(rows, self.whole)
        values[:] = self.whole[: len(values)]
        below = values[: len(self.pattern.columns)]
        below += self.whole[self.pattern.above]
        below *= 0.5
        # An inflow may make a held dof's entry negative. It has no part in the free system.
        diagonal = values[self.pattern.diagonal]
        diagonal[self.layout.held] = np.abs(diagonal[self.layout.held])
