"""After FEniTop: the stiffest cantilever that half the material makes, by the SIMP method."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.optimize
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from benchmarks.case import cell_midpoints
from benchmarks.peers.twin import Twin
from benchmarks.workloads.square import (
    side_dofs,
)

_VOLUME = 0.5
_MOVE = 0.2  # the most that a density changes in one step
_POISSON_RATIO = 0.3


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Take `count` steps on n cells along the beam, and return the design's true compliance."""
    rows = 10 * round(0.03 * n)
    a, L, rho, bcs = _beam(n, rows)
    problem = Problem(a, L, coefficient=rho, bcs=bcs, outputs=[L])

    smoothing = _filter(cell_midpoints(rho.function_space), radius=max(0.08, 1.5 / rows))
    design = rho.x.array.copy()
    for _ in range(count):
        problem.output()
        design = _step(design, smoothing.T @ problem.gradient(weights=np.ones(1)))
        rho.x.array[:] = smoothing @ design
    return {"compliance": Twin(a, L, coefficient=rho, bcs=bcs, outputs=[L]).output()[None]}


def run_with_solve(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Do the same with `solve` and the script's own sensitivities, and return the design."""
    rows = 2 * n // 5
    a, L, rho, bcs = _beam(n, rows)
    problem = Problem(a, L, coefficient=rho, bcs=bcs)
    u = problem.solve()
    energy = ufl.replace(a, dict.fromkeys(a.arguments(), u))
    sensitivity = fem.form(ufl.derivative(-energy, rho, ufl.TestFunction(rho.function_space)))
    smoothing = _filter(cell_midpoints(rho.function_space), radius=max(0.08, 1.5 / rows))
    design = rho.x.array.copy()
    for _ in range(count):
        design = _step(design, smoothing.T @ fem.assemble_vector(sensitivity).array)
        rho.x.array[:] = smoothing @ design
        problem.solve()
    return {"design": design[None]}


def _beam(n: int, rows: int) -> tuple[ufl.Form, ufl.Form, fem.Function, list[fem.DirichletBC]]:
    """Return the forms, the density and the conditions of a cantilever with a load at its tip."""
    corners = [[0.0, 0.0], [n / rows, 1.0]]
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [n, rows], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    rho = fem.Function(fem.functionspace(domain, ("DG", 0)))
    rho.x.array[:] = _VOLUME
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, nu = ufl.sym(ufl.grad(u)), _POISSON_RATIO
    stress = (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2)) / (1 + nu)
    a = (1e-6 + rho**3) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    tip = mesh.locate_entities_boundary(
        domain, 1, lambda x: np.isclose(x[0], n / rows) & (np.abs(x[1] - 0.5) < 1.01 / rows)
    )
    L = -v[1] * ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))
    bcs = [fem.dirichletbc(np.zeros(2), side_dofs(V, 0, 0.0), V)]
    return a, L, rho, bcs


def _filter(midpoints: np.ndarray, radius: float) -> scipy.sparse.csr_array:
    """Return the matrix that averages densities with a conical weight."""
    tree = KDTree(midpoints)
    near = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    weights = scipy.sparse.csr_array((radius - near["v"], (near["i"], near["j"])))
    return scipy.sparse.csr_array(weights / weights.sum(axis=1)[:, None])


def _step(design: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return the next design by the optimality criteria, with the volume kept."""
    wanted = design * np.sqrt(np.maximum(gradient / gradient.min(), 0.0))
    low, high = np.maximum(design - _MOVE, 1e-3), np.minimum(design + _MOVE, 1.0)

    def moved(log_multiplier: float) -> np.ndarray:
        return np.clip(wanted * np.exp(log_multiplier), low, high)

    return moved(scipy.optimize.brentq(lambda s: moved(s).mean() - _VOLUME, -50, 50))
