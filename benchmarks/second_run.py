"""A script that finds its problem saved: `python -m benchmarks.second_run PATH SIZE`.

Prints the seconds of each stage, from the first import to the first solution, as JSON.
"""

import json
import sys
import time


def main(path: str, size: float) -> dict[str, float]:
    """Import, read the mesh, load and solve, and return how long each took."""
    clock = [time.perf_counter()]
    import numpy as np

    from benchmarks.ball import ball_problem
    from rfem_dolfinx import SketchedProblem

    clock.append(time.perf_counter())
    case = ball_problem(size)
    clock.append(time.perf_counter())
    problem = SketchedProblem.load(path, case.a, case.L, coefficient=case.coefficient, bcs=case.bcs)
    clock.append(time.perf_counter())
    problem.solve(np.random.default_rng(0).uniform(0.1, 100.0, len(case.midpoints)))
    clock.append(time.perf_counter())
    return dict(zip(("import", "mesh", "load", "solve"), np.diff(clock).tolist()))


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], float(sys.argv[2]))))
