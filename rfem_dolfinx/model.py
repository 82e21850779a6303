"""The reduced model on its own, for a process that has no DOLFINx."""

import os
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.io import container
from rfem_dolfinx.io.reduced_file import to_archive, whole_model
from rfem_dolfinx.query.batch import are_several, run_batch
from rfem_dolfinx.reduced.linear_forms import output_weights


class ReducedModel:
    """The plain sketch of a `SketchedProblem`. It pickles, and needs only NumPy and Numba.

    Get one from ``problem.model``, or from `load`. Fields and solutions are whole, and in input
    order. It checks its input, but it has **no audits** and no ``rtol``: it cannot tell you when it
    is inaccurate. Try it on fields like yours with ``problem.estimate_error`` first.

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
        solver = self._solver

        def work(block: Block, rows: np.ndarray) -> None:
            solver.expand(solver.solve(block).coordinates, rows)

        with self._lock:
            batch, shape = (
                self._variables.batch(fields, parameters, xi),
                self._shape(self._placement.owned),
            )
            return run_batch(batch, shape, out, solver.ranks, work, fields)

    def output(
        self, p: Any = None, *, xi: Any = None, parameters: Mapping[int, Any] | None = None
    ) -> np.ndarray:
        """Return the outputs: shape ``(m,)`` for one field, ``(N, m)`` for a 2-D array of them."""
        solver, shape = self._solver, self._shape(self._output_count())

        def work(block: Block, rows: np.ndarray) -> None:
            rows[:] = solver.output(block, solver.solve(block).coordinates)

        with self._lock:
            if are_several(self._variables, p, xi, parameters):
                batch = self._variables.batch(p, parameters, xi)
                return run_batch(batch, shape, None, solver.ranks, work)
            block = self._variables.one(p, xi)
            return solver.output(block, solver.solve(block).coordinates).reshape(shape)

    def gradient(self, p: Any = None, *, xi: Any = None, weights: Any = None) -> np.ndarray:
        """Return the derivative of ``weights @ output(p)``. The weights are all 1 by default."""
        solver = self._solver
        weights = output_weights(weights, len(solver.loads or ()), self._output_count())
        with self._lock:
            block = self._variables.one(p, xi)
            return solver.gradient(block, solver.solve(block), weights)

    def _shape(self, width: int) -> tuple[int, ...]:
        return (width,) if self._solver.loads is None else (len(self._solver.loads), width)

    def _output_count(self) -> int:
        if self._solver.outputs is None:
            raise ValueError("this model has no outputs: pass outputs= to SketchedProblem")
        return len(self._solver.outputs)

    def __getstate__(self) -> container.Archive:
        with self._lock:
            return to_archive(self._solver, self._variables, self._placement)

    def __setstate__(self, archive: container.Archive) -> None:
        self._solver, self._variables, self._placement = whole_model(archive)
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        return (
            f"ReducedModel(cells={len(self._placement.cells)}, dofs={self._placement.owned}, "
            f"basis={self._solver.subspace.size}, outputs={len(self._solver.outputs or ())})"
        )
