"""The arguments at which the terms of a `Lagrangian` are assembled, a set of them to a lane."""

from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Literal

import numpy as np

from rfem_dolfinx.assembly.lane_form import LaneForm, Rows
from rfem_dolfinx.kernels.simd import kernel
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts

# A term is a or F, or L, which is common to all loads, or one load, or one output.
type Role = Literal["residual", "common", "load", "output"]

# The lanes of the widest register.
_AT_ONCE = 8
# So many rows of eight columns stay in the first cache while they are transposed.
_TILE = 256
_nothing = partial(np.zeros, (1, 1, 0))


@dataclass(frozen=True)
class Point:
    """Arrays of three axes. The first two broadcast, and each pair of their indices is a lane.

    For a batch of gradients they run over the fields and the loads, and for a Jacobian over the
    loads and the outputs.

    Attributes:
        data: Rows of data.
        states: Solutions.
        adjoints: Adjoint solutions.
        of_loads: How much of each load the state answers.
        of_outputs: The weight of each output.
    """

    data: np.ndarray
    states: np.ndarray
    adjoints: np.ndarray = field(default_factory=_nothing)
    of_loads: np.ndarray = field(default_factory=_nothing)
    of_outputs: np.ndarray = field(default_factory=_nothing)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the two axes."""
        return np.broadcast_shapes(*(getattr(self, each.name).shape[:2] for each in fields(self)))

    def shares(self, role: Role, index: int) -> np.ndarray:
        """Return the factor of a term, which broadcasts to `shape`."""
        if role == "residual":
            return -np.ones((1, 1))
        if role == "common":
            return np.asarray(self.of_loads.sum(axis=2))
        mixes = self.of_loads if role == "load" else self.of_outputs
        return mixes[:, :, index] if mixes.shape[2] else np.zeros((1, 1))

    def assemble(self, form: LaneForm, ranks: Ranks) -> np.ndarray:
        """Return a form in each lane."""
        result = np.zeros((*self.shape, form.size))
        self.add(form, np.ones((1, 1)), result, ranks)
        return result

    def add(self, form: LaneForm, shares: np.ndarray, out: np.ndarray, ranks: Ranks) -> None:
        """Add multiples of a form to a C-contiguous array, in the lanes whose share is not zero."""
        if not form:
            return
        factors = np.broadcast_to(shares, self.shape).flatten()
        lanes = np.flatnonzero(factors)
        rows = out.reshape(len(factors), form.size)
        inputs = self._in

        def work(part: slice) -> None:
            zeros = np.zeros(form.size * min(_AT_ONCE, part.stop - part.start))
            for first in range(part.start, part.stop, _AT_ONCE):
                some = lanes[first : min(first + _AT_ONCE, part.stop)]
                columns = zeros[: form.size * len(some)].reshape(form.size, len(some))
                form.add([(table, places[some]) for table, places in inputs], columns)
                _add_columns(columns, some, factors, rows)

        in_parts(work, len(lanes), ranks)

    @cached_property
    def _in(self) -> list[Rows]:
        inputs = []
        for each in self.data, self.states, self.adjoints:
            places = np.arange(each.shape[0] * each.shape[1]).reshape(each.shape[:2])
            table = np.ascontiguousarray(each, np.float64).reshape(places.size, each.shape[2])
            inputs.append((table, np.broadcast_to(places, self.shape).ravel()))
        return inputs


@kernel
def _add_columns(
    columns: np.ndarray, lanes: np.ndarray, factors: np.ndarray, rows: np.ndarray
) -> None:
    """Add multiples of the columns to some rows, and leave the columns zero."""
    for first in range(0, len(columns), _TILE):
        tile = columns[first : first + _TILE]
        for column in range(len(lanes)):
            row, factor = rows[lanes[column], first : first + _TILE], factors[lanes[column]]
            for at in range(len(row)):
                row[at] += factor * tile[at, column]
        tile[:] = 0.0
