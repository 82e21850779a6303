"""Monte Carlo with sketched solves, corrected by a few accurate ones."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.problem import NonlinearProblem, SketchedProblem
from rfem_dolfinx.uq.draws import Draw, checked_count, entropy_of
from rfem_dolfinx.uq.ensemble import Ensemble
from rfem_dolfinx.uq.moments import Statistics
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
    problem: SketchedProblem | NonlinearProblem,
    draw: Draw,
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
            It may refill and return the same array or `Function`, and may set parameters.
            On a distributed mesh, every rank gets an equal generator and returns its own cells.
        samples: The number of fields, at least 2.
        corrections: The number of accurate solves, from 2 to `samples`. Default: one sample in
            a hundred, and at least 32.
        seed: Sample `i` is drawn with `default_rng(SeedSequence(seed, spawn_key=(i,)))`, whichever
            rank draws it. A `Generator` supplies one integer. Rank 0's seed is the one that counts.
        comm: All the ranks. Each mesh lives on a group of them, one rank or more, and the groups
            share the samples.
        solutions: `False` estimates the outputs alone. With the problem's `prior` as `draw`, a
            sketched sample then costs nothing that grows with the mesh.

    Returns:
        Means, variances and their 95% confidence intervals, on every rank.

    Raises:
        TypeError: An argument is of the wrong type.
        ValueError: A count is out of range, the ranks disagree, or a field is not admissible.
        ConvergenceError: An accurate solve failed.
    """
    ensemble = Ensemble(problem, comm)
    everyone = ensemble.everyone
    with everyone.together():
        samples, corrections = _checked_counts(samples, corrections)
        entropy, solutions = entropy_of(seed), bool(solutions)
    entropy = everyone.gather(entropy)[0]
    if len(set(everyone.gather((samples, corrections, solutions, callable(draw))))) > 1:
        raise ValueError(
            "samples, corrections, solutions and the kind of draw must be the same on every rank"
        )
    with everyone.together():
        sampler = problem._sampler(samples)
        stream = SampleStream(sampler, ensemble, draw, entropy, solutions)
        if not solutions and not sampler.outputs:
            raise ValueError(
                "solutions=False leaves nothing to estimate: the problem has no outputs"
            )
    ensemble.require_one_problem(sampler)
    # The choice of route follows the work on a group, so groups of different sizes may differ.
    paired = corrections if everyone.any(not sampler.exact) else 0
    # Groups' sketches may differ. If any sample may fall to any group, that leaves no bias.
    first = (ensemble.index + entropy) % ensemble.size
    with progress_bar(everyone.rank, "Monte Carlo", samples, "sample") as progress:
        for stage, corrected in ((range(paired), True), (range(paired, samples), False)):
            step = stream.block_size(corrected) * ensemble.size
            for start in range(0, len(stage), step):
                turn = stage[start : start + step]
                with everyone.together():
                    stream.add(turn[first :: ensemble.size], corrected)
                progress.update(len(turn))
    return MonteCarloResult(*stream.statistics(), samples, paired or samples)


def _checked_counts(samples: int, corrections: int | None) -> tuple[int, int]:
    samples = checked_count("samples", samples, 2, " to give an interval")
    if corrections is None:
        corrections = min(samples, max(_LEAST_CORRECTIONS, samples // _SAMPLES_PER_CORRECTION))
    corrections = checked_count("corrections", corrections, 2, " to give an interval")
    if corrections > samples:
        raise ValueError(f"corrections must be at most samples ({samples}), not {corrections}")
    return samples, corrections
