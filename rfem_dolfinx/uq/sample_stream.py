"""Draws, solves and sums one block of Monte Carlo samples after another."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rfem_dolfinx.errors import ConvergenceError, warn_caller
from rfem_dolfinx.uq.moments import Accumulator, Statistics, Total
from rfem_dolfinx.uq.random_field import RandomField

# The tolerance of the accurate solves, relative to the solution's variation.
_RTOL = 1e-5
_TIGHTEST_RTOL = 1e-10
# A block has at most this many samples, and about this many values on a rank. A larger one shares
# each pass over the basis among more samples, and takes more memory.
_BLOCK_SAMPLES = 256
_BLOCK_VALUES = 2**24
# Two ranks' fields are compared over this many values, if at least this many of those differ from
# their neighbours: ranks may well agree on a field that is piecewise constant.
_COMPARED_VALUES = 64
_NOISY_STEPS = 12


class SampleStream:
    """The sums over this process's samples.

    Args:
        sampler: The problem's cheap and accurate solves.
        draw: A function of a generator, or a random field.
        entropy: The seed, to which each sample adds its index.
        solutions: Whether the solution is summed, or only the outputs.
    """

    def __init__(
        self,
        sampler: Any,
        draw: Callable[[np.random.Generator], Any] | RandomField,
        entropy: int,
        solutions: bool,
    ) -> None:
        self._sampler = sampler
        self._draw = draw
        self._entropy = entropy
        self._in_xi = draw is sampler.prior
        self._loads = (sampler.loads,) if sampler.loads else ()
        loads = max(sampler.loads, 1)
        self._dofs = loads * sampler.layout.owned
        self._solution = Accumulator(self._dofs) if solutions else None
        self._outputs = Accumulator(loads * sampler.outputs) if sampler.outputs else None

    def block_size(self, corrected: bool) -> int:
        """Return how many samples to take at a time. Collective."""
        starts = self._sampler.variables.starts
        width = starts[-1] - (starts[0] if self._in_xi else 0)
        if corrected or self._solution is not None:
            width = max(width, self._dofs)
        width = max(width, max(self._sampler.loads, 1) * self._sampler.outputs, 1)
        return int(np.clip(_BLOCK_VALUES // self._sampler.ranks.max(width), 1, _BLOCK_SAMPLES))

    def draw(self, indices: range) -> dict[str, Any]:
        """Return these samples' ``xi``, or else their fields and parameters. This is local."""
        seeds = (np.random.SeedSequence(self._entropy, spawn_key=(index,)) for index in indices)
        generators = map(np.random.default_rng, seeds)
        if isinstance(self._draw, RandomField):
            xi = np.empty((len(indices), self._draw.size))
            for row, rng in zip(xi, generators):
                rng.standard_normal(out=row)
            return {"xi": xi} if self._in_xi else {"fields": self._draw.expand(xi)}
        reader, variables = self._sampler.reader, self._sampler.variables
        # Copies: `draw` may refill one array, and set parameters as it goes.
        fields = np.empty((len(indices), reader.owned))
        noted = np.empty((len(indices), variables.starts[-1] - variables.starts[0]))
        for row, present, index, rng in zip(fields, noted, indices, generators):
            row[:] = reader.one(self._draw(rng), f"sample {index} from draw")[: reader.owned]
            reader.guard()
            present[:] = variables.present()
        return {"fields": fields, "parameters": variables.rows_of(noted)}

    def check_parts_differ(self, drawn: dict[str, Any]) -> None:
        """Warn if two ranks of a distributed mesh have drawn the same run of noise. Collective."""
        ranks = self._sampler.ranks
        is_shared = self._sampler.reader.shape is not None  # Every rank holds the same Constants.
        if ranks.size == 1 or is_shared or isinstance(self._draw, RandomField):
            return
        heads = ranks.gather(drawn["fields"][0, :_COMPARED_VALUES])
        noisy = [
            head.tobytes() for head in heads if np.count_nonzero(np.diff(head)) >= _NOISY_STEPS
        ]
        if len(set(noisy)) < len(noisy):
            warn_caller(
                "draw has returned the same values on two ranks, so the parts of each field repeat "
                "one another and the statistics will be wrong. All ranks get equal generators: "
                "draw the whole field, and pick out this rank's cells with from_input_order",
                UserWarning,
            )

    def add(self, drawn: dict[str, Any], indices: range, corrected: bool) -> None:
        """Solve for what `draw` returned, and add the solutions and outputs to the sums."""
        if not indices:
            return
        accurate = None, None
        try:
            cheap = self._sampler.cheap(**drawn, solutions=corrected or self._solution is not None)
            if corrected:
                accurate = self._sampler.accurate(self._tolerance(cheap[0]), **drawn)
        except (ValueError, ConvergenceError) as fault:
            # The problem counts fields from the start of the block, which the user never sees.
            text = re.sub(
                r"(?:field|row) (\d+)", lambda k: f"sample {indices[int(k[1])]}", str(fault)
            )
            fault.args = (text,)
            raise
        for sums, values, exact in zip((self._solution, self._outputs), cheap, accurate):
            if sums is not None:
                sums.add(_flat(values), None if exact is None else _flat(exact))

    def statistics(self, total: Total) -> tuple[Statistics | None, Statistics | None]:
        """Return the estimates for the solution, ghosts included, and for the outputs."""
        solution = outputs = None
        if self._solution is not None:
            layout, length = self._sampler.layout, self._sampler.length
            arrays = self._by_load(self._solution.statistics(total), layout.owned, len(layout.free))
            for array in arrays:
                layout.update_ghosts(array.T)
            solution = Statistics(*(np.ascontiguousarray(each[..., :length]) for each in arrays))
        if self._outputs is not None:
            count = self._sampler.outputs
            outputs = Statistics(*self._by_load(self._outputs.statistics(total), count, count))
        return solution, outputs

    def _by_load(self, statistics: Statistics, length: int, padded: int) -> list[np.ndarray]:
        """Give each array an axis for the loads, if there are any, and room for ghosts."""
        arrays = []
        for flat in vars(statistics).values():
            shape = (*flat.shape[:-1], *self._loads)
            arrays.append(np.zeros((*shape, padded)))
            arrays[-1][..., :length] = flat.reshape(*shape, length)
        return arrays

    def _tolerance(self, rows: np.ndarray) -> float:
        """Return an `rtol` that is tighter under an offset, which would hide the variation."""
        ends = np.array([rows.max(axis=-1, initial=-np.inf), -rows.min(axis=-1, initial=np.inf)])
        ends = self._sampler.ranks.max(ends)
        size = ends.max(axis=0)
        variation = np.divide(ends.sum(axis=0), size, out=np.ones_like(size), where=size > 0)
        return float(np.clip(_RTOL * variation.min(), _TIGHTEST_RTOL, _RTOL))


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), rows.size // len(rows))
