"""feax, a finite element package in JAX, under `vmap`."""

from collections.abc import Callable
from typing import Any

import feax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case


class _Darcy(feax.problem.Problem):
    def get_tensor_map(self) -> Callable[..., Any]:
        return lambda slope, p: p * slope

    def get_mass_map(self) -> Callable[..., Any]:
        return lambda u, x, p: -jnp.ones_like(u)


def gradients(case: Case, observe: np.ndarray, iterative: bool) -> Callable[[np.ndarray], Any]:
    """Return each field's gradient of half its squared outputs, for P1 on `darcy_problem`."""
    points, cells = case.space.tabulate_dof_coordinates()[:, :2], case.space.dofmap.list.copy()
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    turned = np.linalg.det(sides) < 0
    cells[turned] = cells[turned, ::-1]
    mesh = feax.mesh.Mesh(points, cells, "TRI3")
    problem = _Darcy(mesh, vec=1, dim=2, ele_type="TRI3")
    walls = feax.DCboundary.DirichletBCSpec(
        location=lambda x: jnp.isclose(jnp.abs(x - 0.5).max(), 0.5), component="all", value=0.0
    )
    bc = feax.DCboundary.DirichletBCConfig([walls]).create_bc(problem)
    options = feax.DirectSolverOptions(solver="spsolve")
    if iterative:
        options = feax.KrylovSolverOptions(solver="cg", tol=1e-8, use_jacobi_preconditioner=True)
    ones = feax.TracedParams(volume_vars=(jnp.ones(len(cells)),))
    given = {"traced_structure": feax.TracedStructure.from_problem(problem)}
    solver = feax.create_solver(problem, bc, options, linear=True, traced_params=ones, **given)
    start = feax.zero_like_initial_guess(problem, bc)

    def misfit(field: jax.Array) -> jax.Array:
        solution = solver(feax.TracedParams(volume_vars=(field,)), start, **given)
        return jnp.sum((observe @ jnp.asarray(solution)) ** 2) / 2

    compiled = jax.jit(jax.vmap(jax.grad(misfit)))
    return lambda fields: np.asarray(compiled(fields))
