"""The reduced model on its own, for a process that has no DOLFINx."""

import os
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.fields import FieldReader, is_table
from rfem_dolfinx.io import container
from rfem_dolfinx.io.reduced_file import Layout, admissible_from, from_archive, to_archive
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.query.batch import run_batch
from rfem_dolfinx.reduced.outputs import output_weights, reduced_outputs


class ReducedModel:
    """The online stage of a `SketchedProblem`. It pickles, and needs only NumPy and Numba.

    Get one from ``problem.model``, or from `load`. Fields and solutions are whole, and in input
    order. It checks its input, but it has **no audits** and no ``rtol``: it cannot tell you when it
    is inaccurate. Try it on fields like yours with ``problem.estimate_error`` first.
    """

    def __init__(self, archive: container.Archive) -> None:
        self.__setstate__(archive)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ReducedModel":
        """Read a file that ``SketchedProblem.save`` wrote."""
        return cls(container.read(path))

    def solve_many(self, fields: Any, *, out: np.ndarray | None = None) -> np.ndarray:
        """Return a solution row for each field of a 2-D array or an iterable."""

        def work(first: int, block: np.ndarray, rows: np.ndarray) -> None:
            self._solver.expand(self._solver.answer(block, first), rows)

        return run_batch(self._reader, fields, len(self._solver.subspace.lift), out, work)

    def output(self, p: Any) -> np.ndarray:
        """Return the outputs: shape ``(m,)`` for one field, ``(N, m)`` for a 2-D array of them."""
        outputs = self._require_outputs()

        def work(first: int, block: np.ndarray, rows: np.ndarray) -> None:
            rows[:] = reduced_outputs(outputs, self._solver.answer(block, first).coordinates)

        if is_table(p):
            return run_batch(self._reader, p, outputs.shape[1], None, work)
        values = np.empty((1, outputs.shape[1]))
        work(0, self._reader.one(p, "field 0")[None], values)
        return np.asarray(values[0])

    def gradient(self, p: Any, *, weights: Any = None) -> np.ndarray:
        """Return the derivative of ``weights @ output(p)``. The weights are all 1 by default."""
        outputs, field = self._require_outputs(), self._reader.one(p, "field 0")
        functional = outputs[:-1] @ output_weights(weights, outputs.shape[1])
        return self._solver.gradient(field, self._solver.answer(field[None]), functional)

    def _require_outputs(self) -> np.ndarray:
        if self._outputs is None:
            raise ValueError("this model has no outputs: pass outputs= to SketchedProblem")
        return self._outputs

    def __getstate__(self) -> container.Archive:
        return to_archive(self._solver, self._layout, self._outputs)

    def __setstate__(self, archive: container.Archive) -> None:
        facts, arrays = archive
        cells, dofs, components = len(arrays["support"]), len(arrays["lift"]), facts["components"]
        self._layout = Layout(np.arange(cells), np.arange(dofs), dofs, Ranks())
        self._solver = from_archive(facts, arrays, self._layout, admissible_from(facts, arrays))
        self._reader = FieldReader(cells * components, cells * components, components, Ranks())
        self._outputs = arrays["outputs"].copy() if "outputs" in arrays else None

    def __repr__(self) -> str:
        outputs = 0 if self._outputs is None else self._outputs.shape[1]
        return (
            f"ReducedModel(cells={len(self._layout.cells)}, dofs={self._layout.owned}, "
            f"basis={self._solver.subspace.size}, outputs={outputs})"
        )
