"""Monte Carlo with sketched solves, corrected by a few accurate ones."""

import numbers
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from rfem_dolfinx.errors import ConvergenceError, warn_caller
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.problem import SketchedProblem
from rfem_dolfinx.uq.moments import Accumulator, Statistics

# The tolerance of the accurate solves, relative to the solution's variation.
_RTOL = 1e-5
_TIGHTEST_RTOL = 1e-10
# A block has at most this many fields, and about this many values on a rank.
_BLOCK_FIELDS = 64
_BLOCK_VALUES = 2**25


@dataclass(frozen=True)
class MonteCarloResult:
    """What `monte_carlo` estimated.

    Attributes:
        solution: Statistics of the solution, each laid out like `problem.u.x.array`.
        outputs: Statistics of the problem's outputs, or `None` if it has none.
        samples: The number of fields drawn.
        corrections: How many of them were also solved accurately.
    """

    solution: Statistics
    outputs: Statistics | None
    samples: int
    corrections: int


def monte_carlo(
    problem: SketchedProblem,
    draw: Callable[[np.random.Generator], Any],
    samples: int,
    *,
    corrections: int | None = None,
    seed: int | np.random.Generator | None = None,
    comm: MPI.Comm | None = None,
) -> MonteCarloResult:
    """Estimate the mean and variance of the solution and the outputs over random fields.

    Every sample is solved by the sketch, and the first few also accurately. Their differences
    correct the estimates, which therefore have no sketching bias: a poor sketch widens the
    intervals instead. Samples are streamed, so memory does not grow with their number.

    Collective on the mesh's communicator, and on `comm`.

    Args:
        problem: The problem to solve.
        draw: Returns one field, given a `Generator` that must be its only source of randomness.
            It may refill and return the same array or `Function`.
            On a distributed mesh, every rank gets an equal generator and returns its own cells.
        samples: The number of fields, at least 2.
        corrections: The number of accurate solves, from 2 to `samples`. Default: one sample in
            a hundred, and at least 32.
        seed: Sample `i` is drawn with `default_rng(SeedSequence(seed, spawn_key=(i,)))`, whichever
            rank draws it. A `Generator` supplies one integer. Rank 0's seed is the one that counts.
        comm: Ranks that share the samples. Each holds the whole mesh, on `MPI.COMM_SELF`.

    Returns:
        Means, variances and their 95% confidence intervals, on every rank.

    Raises:
        TypeError: An argument is of the wrong type.
        ValueError: A count is out of range, the ranks disagree, or a field is not admissible.
        ConvergenceError: An accurate solve failed.
    """
    if not isinstance(problem, SketchedProblem):
        raise TypeError(f"problem must be a SketchedProblem, not {type(problem).__name__}")
    if comm is not None and not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    sharing, mesh_ranks = Ranks(comm), problem._full.reader.ranks
    everyone = mesh_ranks if sharing.size == 1 else sharing

    with everyone.together():
        if sharing.size > 1 and mesh_ranks.size > 1:
            raise ValueError(
                "comm shares the samples between ranks that each hold the whole mesh, but this "
                "mesh is distributed: create it on MPI.COMM_SELF, or leave comm out"
            )
        if not callable(draw):
            raise TypeError(f"draw must be a function of a Generator, not {type(draw).__name__}")
        samples, corrections = _checked_counts(samples, corrections)
        entropy = _entropy(seed)
    entropy = everyone.gather(entropy)[0]
    if len(set(everyone.gather((samples, corrections)))) > 1:
        raise ValueError("samples and corrections must be the same on every rank")
    layout = zlib.crc32(problem.u.function_space.dofmap.list.tobytes()), problem.u.x.array.size
    if len(set(sharing.gather(layout))) > 1:
        raise ValueError("the ranks of comm must hold the same mesh and function space")

    length = int(mesh_ranks.max(max(problem._full.reader.owned, problem.u.x.array.size)))
    block = int(np.clip(_BLOCK_VALUES // length, 1, _BLOCK_FIELDS))
    stream = _Stream(problem, draw, entropy, block)
    with progress_bar(everyone.rank, "Monte Carlo", samples, "sample") as progress:
        for stage, corrected in ((range(corrections), True), (range(corrections, samples), False)):
            for start in range(0, len(stage), block * sharing.size):
                turn = stage[start : start + block * sharing.size]
                mine = turn[sharing.rank :: sharing.size]
                with everyone.together():
                    fields = stream.draw(mine)
                if turn[0] == 0:
                    _check_parts_differ(fields, mesh_ranks)
                with sharing.together():
                    stream.solve(fields, mine, corrected)
                progress.update(len(turn))

    outputs = None if stream.outputs is None else stream.outputs.statistics(sharing.sum)
    return MonteCarloResult(stream.solution.statistics(sharing.sum), outputs, samples, corrections)


class _Stream:
    """Draws, solves and sums one block of samples after another, in the same two buffers."""

    def __init__(self, problem: SketchedProblem, draw: Callable, entropy: int, block: int) -> None:
        self._problem, self._draw, self._entropy = problem, draw, entropy
        self._reader = problem._full.reader
        self._fields = np.empty((block, self._reader.owned))
        self._rows = np.empty((block, problem.u.x.array.size))
        self.solution = Accumulator(self._rows.shape[1])
        self.outputs = None
        if problem._full.outputs is not None:
            self.outputs = Accumulator(problem._full.outputs.matrix.shape[0])

    def draw(self, indices: range) -> np.ndarray:
        """Return these samples' fields, copied, since `draw` may refill one array."""
        for row, index in enumerate(indices):
            rng = np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=(index,)))
            field = self._reader.one(self._draw(rng), f"sample {index} from draw")
            self._fields[row] = field[: self._reader.owned]
        return self._fields[: len(indices)]

    def solve(self, fields: np.ndarray, indices: range, corrected: bool) -> None:
        """Add the fields' solutions and outputs to the sums."""
        if not indices:
            return
        problem, sketched, accurate = self._problem, self._rows[: len(indices)], None
        try:
            # The corrections remove the sketch's error, so there is nothing to warn of.
            with problem._queries.auditor.paused():
                problem.solve_many(fields, out=sketched)
            if corrected:
                accurate = problem.solve_many(fields, rtol=self._tolerance(sketched))
        except (ValueError, ConvergenceError) as fault:
            # The problem counts fields from the start of the block, which the user never sees.
            text = re.sub(r"field (\d+)", lambda k: f"sample {indices[int(k[1])]}", str(fault))
            fault.args = (text,)
            raise
        self.solution.add(sketched, accurate)
        if self.outputs is not None and problem._full.outputs is not None:
            evaluate = problem._full.outputs.evaluate
            self.outputs.add(evaluate(sketched), None if accurate is None else evaluate(accurate))

    def _tolerance(self, rows: np.ndarray) -> float:
        """Return an `rtol` that is tighter under an offset, which would hide the variation."""
        ends = np.array([rows.max(axis=1, initial=-np.inf), -rows.min(axis=1, initial=np.inf)])
        ends = self._reader.ranks.max(ends)
        size = ends.max(axis=0)
        variation = np.divide(ends.sum(axis=0), size, out=np.ones_like(size), where=size > 0)
        return float(np.clip(_RTOL * variation.min(), _TIGHTEST_RTOL, _RTOL))


def _check_parts_differ(fields: np.ndarray, ranks: Ranks) -> None:
    """Warn if two ranks of a distributed mesh have drawn the same run of noise."""
    if ranks.size == 1:
        return
    heads = ranks.gather(fields[0, :64])
    noisy = [head.tobytes() for head in heads if np.count_nonzero(np.diff(head)) >= 12]
    if len(set(noisy)) < len(noisy):
        warn_caller(
            "draw has returned the same values on two ranks, so the parts of each field repeat one "
            "another and the statistics will be wrong. All ranks get equal generators: draw the "
            "whole field, and pick out this rank's cells with from_input_order",
            UserWarning,
        )


def _checked_counts(samples: int, corrections: int | None) -> tuple[int, int]:
    for name, count in (
        ("samples", samples),
        ("corrections", 2 if corrections is None else corrections),
    ):
        if not isinstance(count, numbers.Integral):
            raise TypeError(f"{name} must be an integer, not {count!r}")
        if count < 2:
            raise ValueError(f"{name} must be at least 2 to give an interval, not {count}")
    if corrections is None:
        corrections = min(samples, max(32, samples // 100))
    if corrections > samples:
        raise ValueError(f"corrections must be at most samples ({samples}), not {corrections}")
    return int(samples), int(corrections)


def _entropy(seed: int | np.random.Generator | None) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer or a NumPy Generator, not {seed!r}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, but is {seed}")
    return int(seed)
