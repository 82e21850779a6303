"""From each rank's part of every system to whole systems on each rank, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfem_dolfinx.kernels.simd import Width, bare_kernel, index, load, register_width, store, take
from rfem_dolfinx.linalg.layout import Layout, NullSpace
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Factor, Matrices, Norm, Outcome, Solver
from rfem_dolfinx.parallel.comm import Ranks


class Sharing:
    """Deals the matrices of a batch out to the ranks, each of which knows the whole pattern.

    Attributes:
        pattern: The whole pattern, in the order of `Layout.numbering`.
        layout: The whole layout, on one process.
    """

    def __init__(self, pattern: Pattern, layout: Layout) -> None:
        """Learn every rank's entries and dofs. Collective."""
        self._part, self._ranks = layout, layout.ranks
        self._owned, self._dofs, self._lengths = np.array(
            self._ranks.gather((layout.owned, pattern.size, pattern.length))
        ).T
        self._numbers = np.split(self._joined(layout.numbering), np.cumsum(self._dofs)[:-1])
        self.pattern, places = self._whole_pattern(pattern)
        self._places = np.split(self._joined(places), np.cumsum(self._lengths)[:-1])
        self.layout = self._whole_layout()
        self._buffers: dict[str, np.ndarray] = {}

    def deal(self, matrices: Matrices) -> "DealtMatrices":
        """Return this rank's `Ranks.share` of the matrices, whole. Collective."""
        shares = self._shares(len(matrices))
        lanes = len(register_width()) if shares.max() > 2 else 1
        groups, length = -(-shares // lanes), self._lengths[self._ranks.rank]
        sent = self._buffer("sent", groups.sum(), length, lanes)
        blocks = iter(sent)
        for stop, count in zip(np.cumsum(shares).tolist(), shares.tolist()):
            for first in range(stop - count, stop, lanes):
                matrices.fill([min(first + j, stop - 1) for j in range(lanes)], next(blocks))
        sizes = groups[self._ranks.rank] * lanes * self._lengths
        received = np.empty(sizes.sum())
        self._ranks.exchange(sent, groups * lanes * length, received, sizes)
        parts = list(zip(np.split(received, np.cumsum(sizes)[:-1]), self._places))
        mine = self._ranks.share(len(matrices))
        return DealtMatrices(parts, lanes, np.arange(mine.stop - mine.start))

    def collect(self, loads: np.ndarray, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's share of the loads and of the solutions, whole. Collective."""
        pieces = self._dealt(solutions[..., : self._part.owned], self._owned)
        whole = self._buffer("solutions", *pieces[0].shape[:-1], self.pattern.size)
        np.concatenate(pieces, axis=-1, out=whole)
        if len(loads) < len(solutions):
            sides = np.zeros((*loads.shape[:2], self.pattern.size))
            sides[..., self._part.numbering] = loads
            self._ranks.sum_in_place(sides)
        else:
            sides = np.zeros_like(whole)
            for numbers, part in zip(self._numbers, self._dealt(loads, self._dofs)):
                sides[..., numbers] += part
        return sides, whole

    def hand_back(self, whole: np.ndarray, solutions: np.ndarray) -> None:
        """Give every rank its dofs, ghosts too, of this rank's solutions. Collective."""
        sizes = whole.shape[0] * whole.shape[1] * self._dofs
        sent = self._buffer("sent", sizes.sum())
        for numbers, piece in zip(self._numbers, np.split(sent, np.cumsum(sizes)[:-1])):
            whole.take(numbers, 2, piece.reshape(*whole.shape[:2], len(numbers)), mode="clip")
        expected = self._shares(len(solutions)) * solutions[0].size
        self._ranks.exchange(sent, sizes, solutions, expected)

    def release(self) -> None:
        """Free the buffers."""
        self._buffers = {}

    def _whole_pattern(self, part: Pattern) -> tuple[Pattern, np.ndarray]:
        """Return the whole pattern, and the place in it of each of this rank's values."""
        numbers, size = self._part.numbering.astype(np.int64), int(self._owned.sum())
        rows, columns = numbers[part.rows()], numbers[part.columns]
        mine = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        keys = np.unique(self._joined(mine))
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        whole = replace(part, starts=starts, columns=(keys % size).astype(np.int32))
        below, mirror = np.searchsorted(keys, mine), whole.above.start
        places = np.empty(part.length, np.int32)
        places[part.above] = below + mirror * (rows > columns)
        places[: len(below)] = below + mirror * (rows < columns)
        places[part.diagonal] = whole.diagonal.start + numbers
        if part.row_sums == "stored":
            sums = numbers[:, None] * part.block + np.arange(part.block)
            places[part.sums] = whole.sums.start + sums.ravel()
        return whole, places

    def _whole_layout(self) -> Layout:
        part, size = self._part, self.pattern.size

        def whole(array: np.ndarray) -> np.ndarray:
            return self._joined(array[: part.owned])

        motions = whole(part.motions())
        return Layout(
            ranks=self._ranks.alone(),
            owned=size,
            numbering=np.arange(size),
            free=whole(part.free),
            block=part.block,
            mass=whole(part.mass),
            dimension=part.dimension,
            null=part.null and NullSpace(whole(part.null.vectors), whole(part.null.weights)),
            motions=lambda: motions,
            add_to_owners=lambda _: None,
            update_ghosts=lambda _: None,
        )

    def _joined(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(self._ranks.stack_rows(array, everywhere=True))

    def _buffer(self, name: str, *shape: int) -> np.ndarray:
        """Return an array that is kept between calls. A new one costs more than copying into it."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = np.empty(size)
        return self._buffers[name][:size].reshape(shape)

    def _dealt(self, part: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
        """Return each rank's part of this rank's rows. Its last axis has that rank's length."""
        shares = self._shares(len(part))
        shape = (int(shares[self._ranks.rank]), part.shape[1])
        sizes = math.prod(shape) * lengths
        received, sent = self._buffer("received", sizes.sum()), self._buffer("sent", *part.shape)
        sent[...] = part
        self._ranks.exchange(sent, shares * part[0].size, received, sizes)
        pieces = np.split(received, np.cumsum(sizes)[:-1])
        return [piece.reshape(*shape, length) for piece, length in zip(pieces, lengths)]

    def _shares(self, count: int) -> np.ndarray:
        return np.diff(count * np.arange(self._ranks.size + 1) // self._ranks.size)


@dataclass(frozen=True)
class DealtMatrices:
    """The `Matrices` that a rank has been dealt.

    Attributes:
        parts: Each rank's values, as ``[group][value][lane]``, and their places in the whole.
        lanes: The matrices in a group.
        rows: Which of those in the parts these are.
    """

    parts: list[tuple[np.ndarray, np.ndarray]]
    lanes: int
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray) -> "DealtMatrices":
        """See `Matrices`."""
        return replace(self, rows=self.rows[rows])

    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        """See `Matrices`."""
        group, lane = np.divmod(self.rows[list(rows)], self.lanes)
        values[:] = 0.0
        for part, places in self.parts:
            starts = tuple((group * self.lanes * len(places) + lane).tolist())
            _add_part(part, starts, self.lanes, places, values)


@bare_kernel
def _add_part(
    part: np.ndarray, starts: Width, stride: int, places: np.ndarray, out: np.ndarray
) -> None:
    for value in range(len(places)):
        at = index(places, value) * len(starts)
        store(out, at, take(part, value * stride, starts) + load(out, at, starts))


@dataclass(frozen=True)
class SharedSolver:
    """A `Solver` on distributed systems, made of one on whole systems.

    Attributes:
        sharing: The way between the two.
        whole: The solver on ``sharing.pattern``.
        ranks: The processes that share the systems.
    """

    sharing: Sharing
    whole: Solver
    ranks: Ranks

    def factor(self, matrices: Matrices, hold: bool = False) -> "SharedFactor":
        """See `Solver`."""
        return SharedFactor(self, self.sharing.deal(matrices), hold)

    def release(self) -> None:
        """See `Solver`."""
        self.sharing.release()
        self.whole.release()


class SharedFactor:
    """The `Factor` of a `SharedSolver`."""

    def __init__(self, solver: SharedSolver, mine: DealtMatrices, hold: bool) -> None:
        self._solver, self._mine, self._hold = solver, mine, hold

    @cached_property
    def _whole(self) -> Factor:
        return self._solver.whole.factor(self._mine, hold=self._hold)

    def solve(
        self,
        loads: np.ndarray,
        solutions: np.ndarray,
        rtol: float,
        norm: Norm = "L2",
        transpose: bool = False,
    ) -> Outcome:
        """See `Factor`."""
        sharing, ranks = self._solver.sharing, self._solver.ranks
        sides, whole = sharing.collect(loads, solutions)
        rows, marks, reasons = ranks.share(len(solutions)), np.zeros((2, len(solutions))), {}
        with ranks.together():
            if len(whole):
                outcome = self._whole.solve(sides, whole, rtol, norm, transpose)
                marks[:, rows] = outcome.errors, outcome.direct
                reasons = {rows.start + row: why for row, why in outcome.reasons.items()}
        sharing.hand_back(whole, solutions)
        errors, direct = ranks.sum(marks)
        if not np.isfinite(errors).all():
            reasons = {row: why for each in ranks.gather(reasons) for row, why in each.items()}
        return Outcome(errors, direct > 0, reasons)
