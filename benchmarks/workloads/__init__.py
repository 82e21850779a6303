"""Scripts in the shape of public ones that solve one problem many times.

Each has `run(Problem, n, count, seed)`, where `Problem` is `SketchedProblem` or its `LinearProblem`
twin, `n` sets the mesh and `count` the length of the job. It returns its results by name, each
with one query in a row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.workloads import (
    composite,
    cookies,
    darcy,
    groundwater,
    heat,
    inversion,
    photoacoustic,
    simp,
    subsurface,
    thermal_block,
)


@dataclass(frozen=True)
class Workload:
    """A script, and its `n` and `count` in the benchmark and in a quick run."""

    run: Callable[[Any, int, int, int], dict[str, np.ndarray]]
    full: tuple[int, int]
    quick: tuple[int, int]


WORKLOADS = {
    "subsurface": Workload(subsurface.run, (64, 32), (8, 3)),
    "inversion": Workload(inversion.run, (32, 200), (12, 200)),
    "photoacoustic": Workload(photoacoustic.run, (64, 100), (8, 3)),
    "groundwater": Workload(groundwater.run, (32, 1000), (8, 5)),
    "thermal block": Workload(thermal_block.run, (100, 200), (12, 5)),
    "cookies": Workload(cookies.run, (100, 200), (20, 5)),
    "heat": Workload(heat.run, (48, 4), (8, 2)),
    "Darcy": Workload(darcy.run, (256, 32), (16, 5)),
    "SIMP, 60 by 20": Workload(simp.run, (60, 60), (30, 5)),
    "SIMP, 200 by 60": Workload(simp.run, (200, 60), (34, 5)),
    "SIMP by solve, 160 by 64": Workload(simp.run_with_solve, (160, 60), (20, 3)),
    "composite": Workload(composite.run, (32, 20), (6, 2)),
}


def differences(found: dict[str, np.ndarray], exact: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return, for each result, every query's relative difference in the Euclidean norm."""

    def norms(rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rows.reshape(len(rows), -1), axis=1)

    return {name: norms(found[name] - rows) / norms(rows) for name, rows in exact.items()}
