"""Monte Carlo with sketched solves, corrected by a few accurate ones."""

import numbers
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.problem import SketchedProblem
from rfem_dolfinx.uq.moments import Statistics
from rfem_dolfinx.uq.random_field import RandomField
from rfem_dolfinx.uq.sample_stream import SampleStream

# By default one sample in this many is corrected, which costs about as much as sketching the rest.
_SAMPLES_PER_CORRECTION = 100
# And at least this many, so that the corrections' own variance can be estimated.
_LEAST_CORRECTIONS = 32


@dataclass(frozen=True)
class MonteCarloResult:
    """What `monte_carlo` estimated.

    Attributes:
        solution: Statistics of the solution, each laid out like `problem.u.x.array`, or `None`
            with `solutions=False`.
        outputs: Statistics of the problem's outputs, or `None` if it has none.
        samples: The number of fields drawn.
        corrections: How many of them were solved accurately.
    """

    solution: Statistics | None
    outputs: Statistics | None
    samples: int
    corrections: int


def monte_carlo(
    problem: SketchedProblem,
    draw: Callable[[np.random.Generator], Any] | RandomField,
    samples: int,
    *,
    corrections: int | None = None,
    seed: int | np.random.Generator | None = None,
    comm: MPI.Comm | None = None,
    solutions: bool = True,
) -> MonteCarloResult:
    """Estimate the mean and variance of the solution and the outputs over random fields.

    Every sample is solved by the sketch, and the first few also accurately. Their differences
    correct the estimates, which therefore have no sketching bias: a poor sketch widens the
    intervals instead. A problem that is solved directly needs no corrections. Samples are streamed,
    so memory does not grow with their number.

    Collective on the mesh's communicator, and on `comm`.

    Args:
        problem: The problem to solve.
        draw: A `RandomField`, which is fastest if it is the problem's `prior`. Or a function that
            returns one field, given a `Generator` that must be its only source of randomness.
            It may refill and return the same array or `Function`.
            On a distributed mesh, every rank gets an equal generator and returns its own cells.
        samples: The number of fields, at least 2.
        corrections: The number of accurate solves, from 2 to `samples`. Default: one sample in
            a hundred, and at least 32.
        seed: Sample `i` is drawn with `default_rng(SeedSequence(seed, spawn_key=(i,)))`, whichever
            rank draws it. A `Generator` supplies one integer. Rank 0's seed is the one that counts.
        comm: Ranks that share the samples. Each holds the whole mesh, on `MPI.COMM_SELF`.
        solutions: `False` estimates the outputs alone. With the problem's `prior` as `draw`, a
            sketched sample then costs nothing that grows with the mesh.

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
    sharing = Ranks(comm)
    with sharing.together():
        sampler = problem._sampler()
    everyone = sampler.ranks if sharing.size == 1 else sharing

    with everyone.together():
        if sharing.size > 1 and sampler.ranks.size > 1:
            raise ValueError(
                "comm shares the samples between ranks that each hold the whole mesh, but this "
                "mesh is distributed: create it on MPI.COMM_SELF, or leave comm out"
            )
        _check_draw(draw, sampler.reader.space)
        if not solutions and not sampler.outputs:
            raise ValueError(
                "solutions=False leaves nothing to estimate: the problem has no outputs"
            )
        samples, corrections = _checked_counts(samples, corrections)
        entropy = _entropy(seed)
    entropy = everyone.gather(entropy)[0]
    if len(set(everyone.gather((samples, corrections, bool(solutions), callable(draw))))) > 1:
        raise ValueError(
            "samples, corrections, solutions and the kind of draw must be the same on every rank"
        )
    solution = problem.u
    while isinstance(solution, list):  # The first load's, and the first block's.
        solution = solution[0]
    layout = zlib.crc32(solution.function_space.dofmap.list.tobytes()), sampler.length
    if len(set(sharing.gather((*layout, sampler.loads, sampler.outputs, sampler.exact)))) > 1:
        raise ValueError("the ranks of comm must hold the same mesh, function space and problem")

    stream = SampleStream(sampler, draw, entropy, bool(solutions))
    paired = 0 if sampler.exact else corrections
    with progress_bar(everyone.rank, "Monte Carlo", samples, "sample") as progress:
        for stage, corrected in ((range(paired), True), (range(paired, samples), False)):
            step = int(sharing.min(stream.block_size(corrected))) * sharing.size
            for start in range(0, len(stage), step):
                turn = stage[start : start + step]
                mine = turn[sharing.rank :: sharing.size]
                with everyone.together():
                    drawn = stream.draw(mine)
                if turn[0] == 0:
                    stream.check_parts_differ(drawn)
                with sharing.together():
                    stream.add(drawn, mine, corrected)
                progress.update(len(turn))
    return MonteCarloResult(*stream.statistics(sharing.sum), samples, paired or samples)


def _check_draw(draw: Any, space: Any) -> None:
    if isinstance(draw, RandomField):
        own = draw.space
        if space is None or own.mesh is not space.mesh or own.ufl_element() != space.ufl_element():
            raise ValueError("draw is a RandomField outside the coefficient's function space")
    elif not callable(draw):
        raise TypeError(
            f"draw must be a function of a Generator, or a RandomField, not {type(draw).__name__}"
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
        corrections = min(samples, max(_LEAST_CORRECTIONS, samples // _SAMPLES_PER_CORRECTION))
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
