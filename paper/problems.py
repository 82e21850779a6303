"""The paper's Neumann problem and its random fields. The Dirichlet problem is the benchmark's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh

import rfem_dolfinx as rfem
from benchmarks.case import Case
from paper.published import Experiment

FAMILIES: dict[str, Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]] = {
    "uniform": lambda rng, shape: rng.uniform(0.1, 100, shape),
    "exp": lambda rng, shape: np.exp(-rng.uniform(1e-4, 1, shape)),
}


def neumann_problem(ball: Case, pin: tuple[float, float, float]) -> Case:
    """Return the problem of Section 5.2: a unit flux enters within 0.4 of (0, 1, 0).

    Nothing else lets it out, so the node nearest to `pin`, held at zero, is a point sink.
    """
    facets = mesh.exterior_facet_indices(ball.mesh.topology)
    midpoints = mesh.compute_midpoints(ball.mesh, 2, facets)
    inlet = facets[np.linalg.norm(midpoints - [0, 1, 0], axis=1) <= 0.4]
    ds = ufl.Measure("ds", ball.mesh, subdomain_data=mesh.meshtags(ball.mesh, 2, inlet, 1))
    node = np.linalg.norm(ball.space.tabulate_dof_coordinates() - pin, axis=1).argmin()
    bc = fem.dirichletbc(0.0, np.array([node], dtype=np.int32), ball.space)
    return replace(ball, L=ufl.TestFunction(ball.space) * ds(1), bcs=[bc])


def sketched_problem(case: Case, experiment: Experiment, seed: int) -> rfem.SketchedProblem:
    """Run the offline stage for one row of a table."""
    method: dict[str, Any] = {}
    if experiment.size is not None and experiment.samples is not None:
        method = {
            "basis": rfem.LaplacianBasis(experiment.size),
            "sketch": rfem.RowSampling(experiment.samples),
        }
    return rfem.SketchedProblem(
        case.a, case.L, coefficient=case.coefficient, bcs=case.bcs, seed=seed, **method
    )
