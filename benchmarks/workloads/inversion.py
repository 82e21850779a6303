"""The subsurface problem inverted: the most probable m, from noisy point values, by L-BFGS."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.peers.twin import Twin
from benchmarks.workloads.square import (
    cosine_modes,
)
from benchmarks.workloads.subsurface import sensors, subsurface_problem

_NOISE = 0.01
_MODES = 64


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Take at most `count` steps from the prior's mean, and return the estimate."""
    case = subsurface_problem(n)
    m = case.coefficient
    arguments = {"coefficient": m, "bcs": case.bcs, "outputs": [sensors()]}
    modes = cosine_modes(m.function_space, _MODES)
    rng = np.random.default_rng(seed)
    data = Twin(case.a, case.L, **arguments).output(rng.normal(size=_MODES) @ modes)
    data += rng.normal(scale=_NOISE, size=data.shape)
    m.x.array[:] = 0.0
    problem = Problem(case.a, case.L, **arguments)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        m.x.array[:] = z @ modes
        misfit = (problem.output() - data) / _NOISE
        gradient = modes @ problem.gradient(weights=misfit / _NOISE) + z
        return (misfit @ misfit + z @ z) / 2, gradient

    fit = scipy.optimize.minimize(
        objective, np.zeros(_MODES), jac=True, method="L-BFGS-B", options={"maxiter": count}
    )
    return {"estimate": (fit.x @ modes)[None]}
