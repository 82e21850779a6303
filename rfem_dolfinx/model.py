"""The reduced model on its own, for a process that has no DOLFINx."""

import os
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import AccuracyWarning, warn_caller
from rfem_dolfinx.io import container
from rfem_dolfinx.io.reduced_file import to_archive, whole_model
from rfem_dolfinx.query.batch import are_several, run_batch
from rfem_dolfinx.reduced.linear_forms import output_weights
from rfem_dolfinx.reduced.screen import LIMIT
from rfem_dolfinx.reduced.solver import ReducedSolution


class ReducedModel:
    """The plain sketch of a `SketchedProblem`. It pickles, and needs only NumPy and Numba.

    Get one from ``problem.model``, or from `load`. Fields and solutions are whole, and in input
    order. It checks its input, but it has **no audits** and no ``rtol``. A call gives an
    `AccuracyWarning` if a query is far from what the model was built for. Errors of tens of
    percent can pass: try it on fields like yours with ``problem.estimate_error`` first.

    Parameters keep the values that they had when the model was made, unless a call gives rows for
    them. Those are keyed by position: ``parameters={0: rows}``. Shapes are as for the problem.
    """

    def __init__(self, archive: container.Archive) -> None:
        self.__setstate__(archive)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ReducedModel":
        """Read a file that ``SketchedProblem.save`` wrote."""
        return cls(container.read(path))

    def solve_many(
        self,
        fields: Any = None,
        *,
        xi: Any = None,
        parameters: Mapping[int, Any] | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a solution row for each field of a 2-D array or an iterable, or each ``xi``."""
        solver, doubted = self._solver, list[int]()

        def work(block: Block, rows: np.ndarray) -> None:
            solver.expand(self._solve(block, doubted).coordinates, rows)

        with self._lock:
            batch = self._variables.batch(fields, parameters, xi)
            shape = self._shape(self._placement.owned)
            solutions = run_batch(batch, shape, out, solver.ranks, work, fields)
        _warn_of(doubted)
        return solutions

    def output(
        self, p: Any = None, *, xi: Any = None, parameters: Mapping[int, Any] | None = None
    ) -> np.ndarray:
        """Return the outputs: shape ``(m,)`` for one field, ``(N, m)`` for a 2-D array of them."""
        solver, shape, doubted = self._solver, self._shape(self._output_count()), list[int]()

        def outputs(block: Block) -> np.ndarray:
            return solver.output(block, self._solve(block, doubted).coordinates)

        def work(block: Block, rows: np.ndarray) -> None:
            rows[:] = outputs(block)

        with self._lock:
            if are_several(self._variables, p, xi, parameters):
                batch = self._variables.batch(p, parameters, xi)
                values = run_batch(batch, shape, None, solver.ranks, work)
            else:
                values = outputs(self._variables.one(p, xi)).reshape(shape)
        _warn_of(doubted)
        return values

    def gradient(self, p: Any = None, *, xi: Any = None, weights: Any = None) -> np.ndarray:
        """Return the derivative of ``weights @ output(p)``. The weights are all 1 by default."""
        solver, doubted = self._solver, list[int]()
        weights = output_weights(weights, len(solver.loads or ()), self._output_count())
        with self._lock:
            block = self._variables.one(p, xi)
            gradient = solver.gradient(block, self._solve(block, doubted), weights)
        _warn_of(doubted)
        return gradient

    def _solve(self, block: Block, doubted: list[int]) -> ReducedSolution:
        """Solve a block, and add to a list the numbers of its queries that are out of reach."""
        found = self._solver.solve(block)
        doubted += self._screen.doubts(block, found).tolist()
        return found

    def _shape(self, width: int) -> tuple[int, ...]:
        return (width,) if self._solver.loads is None else (len(self._solver.loads), width)

    def _output_count(self) -> int:
        if self._solver.outputs is None:
            raise ValueError("this model has no outputs: pass outputs= to SketchedProblem")
        return len(self._solver.outputs)

    def __getstate__(self) -> container.Archive:
        with self._lock:
            parts = self._solver, self._variables, self._placement
            return to_archive(*parts, self._screen.indicator, self._screen.bound)

    def __setstate__(self, archive: container.Archive) -> None:
        self._solver, self._variables, self._placement, self._screen = whole_model(archive)
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        return (
            f"ReducedModel(cells={len(self._placement.cells)}, dofs={self._placement.owned}, "
            f"basis={self._solver.subspace.size}, outputs={len(self._solver.outputs or ())})"
        )


def _warn_of(doubted: list[int]) -> None:
    """Warn once for a call. The text has no estimate, so Python shows a loop's repeats once."""
    if doubted:
        others = f" and {len(doubted) - 1} more" * (len(doubted) > 1)
        warn_caller(
            f"the answer for field {doubted[0]}{others} has an estimated error above {LIMIT:.0%}: "
            "such a query is too rough, or too far from the reference, for this ReducedModel. "
            "Solve it with the SketchedProblem, or make the model from one with a prior or "
            "training fields like it, or with a larger basis and sketch",
            AccuracyWarning,
        )
