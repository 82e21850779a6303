"""Draws, solves and sums one block of Monte Carlo samples after another."""

import numpy as np

from rfem_dolfinx.query.sampler import Sampler, Samples
from rfem_dolfinx.uq.draws import Draw, Draws, named_by_sample
from rfem_dolfinx.uq.ensemble import Ensemble
from rfem_dolfinx.uq.moments import Accumulator, OutputAccumulator, Statistics

# The tolerance of the accurate solves, relative to the solution's variation.
_RTOL = 1e-5
# A block has at most this many samples, and about this many values on a rank. A larger one shares
# each pass over the basis among more samples, and takes more memory.
_BLOCK_SAMPLES = 256
_BLOCK_VALUES = 2**24


class SampleStream:
    """The sums over this group's samples. Construction is local.

    Args:
        sampler: The problem's cheap and accurate solves.
        ensemble: The groups of ranks.
        draw: A function of a generator, or a random field.
        entropy: The seed, to which each sample adds its index.
        solutions: Whether the solution is summed, or only the outputs.
    """

    def __init__(
        self, sampler: Sampler, ensemble: Ensemble, draw: Draw, entropy: int, solutions: bool
    ) -> None:
        self._sampler, self._ensemble = sampler, ensemble
        self._draws = Draws(sampler, draw, entropy)
        self._in_xi = draw is sampler.prior
        self._loads = (sampler.loads,) if sampler.loads else ()
        loads = max(sampler.loads, 1)
        self._dofs = loads * sampler.layout.owned
        self._solution = Accumulator(self._dofs) if solutions else None
        self._outputs = OutputAccumulator(loads * sampler.outputs) if sampler.outputs else None

    def block_size(self, corrected: bool) -> int:
        """Return how many samples to take at a time. Collective."""
        starts = self._sampler.variables.starts
        width = starts[-1] - (starts[0] if self._in_xi else 0)
        if corrected or self._solution is not None:
            width = max(width, self._dofs)
        width = max(width, max(self._sampler.loads, 1) * self._sampler.outputs, 1)
        return int(np.clip(_BLOCK_VALUES // self._ensemble.everyone.max(width), 1, _BLOCK_SAMPLES))

    def add(self, indices: range, corrected: bool) -> None:
        """Draw and solve some samples, and add their solutions and outputs to the sums."""
        if not indices:
            return
        drawn = {"xi": self._draws.xi(indices)} if self._in_xi else self._draws.queries(indices)
        accurate: Samples = None, None
        with named_by_sample(indices):
            cheap = self._sampler.cheap(**drawn, solutions=self._solution is not None)
            if corrected:
                accurate = self._sampler.accurate(_RTOL, **drawn)
        for sums, values, exact in zip((self._solution, self._outputs), cheap, accurate):
            if sums is not None and values is not None:
                sums.add(_flat(values), None if exact is None else _flat(exact))

    def statistics(self) -> tuple[Statistics | None, Statistics | None]:
        """Return the estimates for the solution, ghosts included, and for the outputs."""
        solution = outputs = None
        total = self._ensemble.total
        if self._solution is not None:
            layout, length = self._sampler.layout, self._sampler.length
            found = self._solution.statistics(total, self._ensemble.pieces(self._sampler))
            arrays = self._by_load(found, layout.owned, len(layout.free))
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


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), rows.size // len(rows))
