"""Time the ball on however many ranks and threads this process was given, and print JSON."""

import json
import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import iid
from benchmarks.scale import FULL, QUICK, Scale
from benchmarks.timing import seconds


def main(scale: Scale) -> dict[str, list[float]]:
    """Return the seconds of two offline stages, and the seconds per query of each batch."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    problem, first = ours.build(case)
    offline = [MPI.COMM_WORLD.allreduce(first, MPI.MAX), _slowest(ours.build, case)]
    out = ours.solutions(problem, scale.batch)
    batches = ours.new_batches(case, iid, scale.batch, scale.repeats)
    times = [_slowest(problem.solve_many, fields, out=out) / scale.batch for fields in batches]
    return {"offline": offline, "batch": times[1:]}


def _slowest(call: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    MPI.COMM_WORLD.Barrier()
    return MPI.COMM_WORLD.allreduce(seconds(call, *args, **kwargs), MPI.MAX)


if __name__ == "__main__":
    measured = main(QUICK if "--quick" in sys.argv else FULL)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
