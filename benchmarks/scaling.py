"""Time the ball and a plane on this process's ranks and threads, and print JSON."""

import json
import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.case import Case
from benchmarks.fields import Family, iid, two_valued
from benchmarks.scale import FULL, QUICK, Scale
from benchmarks.timing import seconds
from benchmarks.workloads.darcy import darcy_problem


def main(scale: Scale) -> dict[str, list[float]]:
    """Return the seconds of the ball's offline stage, and those per query of each batch."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    problem, offline = ours.build(case)
    measured = {"offline": [MPI.COMM_WORLD.allreduce(offline, MPI.MAX)]}
    measured["batch"] = _batches(problem, case, iid, scale)
    plane = darcy_problem(scale.darcy // 2, MPI.COMM_WORLD)
    measured["direct batch"] = _batches(ours.build(plane, rtol=1e-8)[0], plane, two_valued, scale)
    return measured


def _batches(problem: Any, case: Case, family: Family, scale: Scale) -> list[float]:
    out = ours.solutions(problem, scale.batch)
    batches = ours.new_batches(case, family, scale.batch, scale.repeats)
    return [_slowest(problem.solve_many, fields, out=out) / scale.batch for fields in batches][1:]


def _slowest(call: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    MPI.COMM_WORLD.Barrier()
    return MPI.COMM_WORLD.allreduce(seconds(call, *args, **kwargs), MPI.MAX)


if __name__ == "__main__":
    measured = main(QUICK if "--quick" in sys.argv else FULL)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
