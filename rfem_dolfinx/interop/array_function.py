"""A problem as a function of plain arrays, which is what JAX and PyTorch wrap."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfem_dolfinx.arguments import check_share
from rfem_dolfinx.forms.variables import parts_of
from rfem_dolfinx.problem.derivatives import Differentiable
from rfem_dolfinx.query.wrt import coefficient_target, read_targets


class ArrayFunction:
    """Takes an array for each input. All have the same leading axes, which are the batch.

    Attributes:
        shapes: That of each input, for one query.
        result: That of one query's values.
        numbers: About how many numbers a query's pull-back holds, beside the factors.
    """

    def __init__(self, problem: Any, inputs: Any, outputs: bool, rtol: Any) -> None:
        if not isinstance(problem, Differentiable):
            kind = type(problem).__name__
            raise TypeError(
                f"problem must be a SketchedProblem or a NonlinearProblem, not a {kind}"
            )
        model, prior = problem._driver.discretisation, problem._prior
        if model.reader.ranks.size > 1:
            raise ValueError(
                "this mesh is distributed, but JAX and PyTorch know nothing of its ranks, and may "
                "call each one's solves in another order: create the mesh on MPI.COMM_SELF, and "
                "give each rank its own queries"
            )
        if inputs is None and not parts_of(model.forms.coefficient):
            raise ValueError("this problem has no coefficient: list parameters as inputs=[...]")
        inputs = [model.forms.coefficient] if inputs is None else inputs
        listed = inputs if isinstance(inputs, list | tuple) else ()
        self._in_xi = prior is not None and any(each is prior for each in listed)
        whole = coefficient_target(model, self._in_xi)
        self._targets = read_targets(model, inputs, whole, prior, "inputs")
        sources = [index for each in self._targets for index in each.sources]
        if not sources or len(set(sources)) < len(sources):
            raise ValueError("inputs must list one variable or more, and none of them twice")
        self._problem, self._inputs, self._outputs = problem, list(inputs), bool(outputs)
        self._rtol, self.shapes = check_share("rtol", rtol), [x.shape for x in self._targets]
        self.result = problem._shape(problem._output_count() if outputs else model.length)
        starts = model.sources.starts
        hidden = [model.sources.coefficients + x for x in model.states]
        self._others = [x for x in range(len(starts) - 1) if x not in (*sources, *hidden)]
        self.numbers = 2 * starts[-1] + model.assembler.load_count * model.length

    def batch(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """Return the leading axes that arrays of some shapes broadcast to, or say what is wrong."""
        if len(shapes) != len(self.shapes):
            raise TypeError(f"the function takes {len(self.shapes)} arrays, not {len(shapes)}")
        leading = [given[: len(given) - len(own)] for given, own in zip(shapes, self.shapes)]
        for index, (given, first, own) in enumerate(zip(shapes, leading, self.shapes)):
            if given != (*first, *own):
                raise ValueError(
                    f"input {index} has shape {given}, but needs {own}, after any axes of a batch"
                )
        try:
            return np.broadcast_shapes(*leading)
        except ValueError:
            raise ValueError(f"the inputs are batches of different shapes: {leading}") from None

    def present(self) -> np.ndarray:
        """Return the present values of the variables that are not inputs, in one row."""
        sources = self._problem._driver.discretisation.sources
        row = sources.present() if self._others else np.empty(0)
        return np.concatenate([np.empty(0), *(row[sources.part(each)] for each in self._others)])

    def values(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values alone. They are those of `vjp`."""
        batch, queries = self._queries(arrays, self.present())
        found = self._problem._values(**queries, wrt=self._inputs)
        return found.reshape((*batch, *self.result))

    def vjp(
        self, arrays: Sequence[np.ndarray], others: np.ndarray, wanted: Sequence[int]
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[np.ndarray]]]:
        """Return the values, and their pull-back to the ``wanted`` inputs.

        ``others`` is what `present` returned, once or for each query.
        """
        batch, queries = self._queries(arrays, others)
        found, pull_back = self._problem.vjp(**queries, wrt=[self._inputs[at] for at in wanted])
        rows = found.shape

        def shaped(weights: np.ndarray) -> list[np.ndarray]:
            slopes = pull_back(weights.reshape(rows))
            return [each.reshape((*batch, *self.shapes[at])) for at, each in zip(wanted, slopes)]

        return found.reshape((*batch, *self.result)), shaped

    def _queries(
        self, arrays: Sequence[np.ndarray], others: np.ndarray
    ) -> tuple[tuple[int, ...], dict[str, Any]]:
        batch = self.batch([each.shape for each in arrays])
        sources, count = self._problem._driver.discretisation.sources, math.prod(batch)
        tables = {
            target.sources.start: each.reshape(count, math.prod(target.shape))
            for target, each in zip(self._targets, arrays)
        }
        rest = np.broadcast_to(others, (*batch, others.shape[-1])).reshape(count, others.shape[-1])
        for index in self._others:
            tables[index], rest = np.hsplit(
                rest, [sources.starts[index + 1] - sources.starts[index]]
            )
        parts = [tables.pop(index) for index in sorted(tables) if index < sources.coefficients]
        fields = np.hstack(parts) if parts[1:] else next(iter(parts), None)
        return batch, {
            "xi" if self._in_xi else "p": fields,
            "parameters": {sources.objects[index]: rows for index, rows in tables.items()},
            "outputs": self._outputs,
            "rtol": self._rtol,
        }
