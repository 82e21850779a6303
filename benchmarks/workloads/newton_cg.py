"""After hIPPYlib and hIPPYlibx: two inversions, each to its MAP point by Newton-CG."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.workloads.square import random_fields, unit_square
from benchmarks.workloads.subsurface import sensors, subsurface_problem

type Product = Callable[[np.ndarray], np.ndarray]

_NOISE, _GAUSS_NEWTON_STEPS, _MOST_STEPS, _OVERSAMPLING = 0.005, 5, 50, 20


def subsurface(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Return the MAP point, and the `count` largest eigenvalues of the misfit over the prior."""
    case, generator = subsurface_problem(n), np.random.default_rng(seed)
    space = case.coefficient.function_space
    problem = Problem(
        case.a, case.L, coefficient=case.coefficient, bcs=case.bcs, outputs=[sensors()]
    )
    data = problem.output(0.5 * random_fields(space, 1, seed, length=0.25)[0])
    data += generator.normal(0, _NOISE, len(data))

    def misfit(field: np.ndarray) -> tuple[float, np.ndarray]:
        residual = problem.output(field) - data
        return residual @ residual / 2, residual

    def hessian(field: np.ndarray, residual: np.ndarray, step: int) -> Product:
        if hasattr(problem, "misfit_hessian"):
            return problem.misfit_hessian(step >= _GAUSS_NEWTON_STEPS)
        jacobian = problem.linearise(field)
        if step < _GAUSS_NEWTON_STEPS:
            return lambda change: jacobian.T @ (jacobian @ change)
        curvature = problem.hessian(field, weights=residual)
        return lambda change: jacobian.T @ (jacobian @ change) + curvature @ change

    precision, covariance = _prior(space, _NOISE)
    field, residual = _newton(problem, misfit, hessian, precision, covariance)
    times = hessian(field, residual, _MOST_STEPS)
    probes = generator.normal(size=(len(field), count + _OVERSAMPLING))
    basis = np.linalg.qr(covariance(times(probes)))[0]
    values = scipy.linalg.eigvalsh(basis.T @ times(basis), basis.T @ (precision @ basis))
    return {"MAP point": field[None], "eigenvalues": values[None, -count:]}


def photoacoustic(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Return the absorption exp(m) that explains the energy u exp(m), which is seen everywhere."""
    V = fem.functionspace(unit_square(n), ("Lagrange", 1))
    m, light, data = (fem.Function(V) for _ in range(3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) / 24 + ufl.exp(m) * u * v) * ufl.dx
    a += 0.5 * u * v * ufl.ds
    gap = (light * ufl.exp(m) - data) ** 2 / 2 * ufl.dx(degree=4)
    problem = Problem(a, 0.5 * v * ufl.ds, coefficient=m, u=light, outputs=[gap], parameters=[data])
    truth = 0.5 * random_fields(V, 1, seed, length=0.2)[0]
    data.x.array[:] = problem.solve(truth).x.array * np.exp(truth)
    data.x.array[:] += np.random.default_rng(seed).normal(0, _NOISE, len(truth))

    def hessian(field: np.ndarray, *_: Any) -> Product:
        if hasattr(problem, "misfit_hessian"):
            return problem.misfit_hessian(True)
        return problem.hessian(field).dot

    def misfit(field: np.ndarray) -> tuple[float, np.ndarray]:
        return problem.output(field)[0], np.ones(1)

    return {"MAP point": _newton(problem, misfit, hessian, *_prior(V, _NOISE / 8))[0][None]}


def _newton(
    problem: Any, misfit: Any, hessian: Any, precision: Any, covariance: Product
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the misfit and the prior's term. Return the field, and the outputs' weights."""

    def cost(field: np.ndarray) -> tuple[float, np.ndarray]:
        value, weights = misfit(field)
        return value + field @ (precision @ field) / 2, weights

    field, first = np.zeros(precision.shape[0]), None
    value, weights = cost(field)
    for step in range(_MOST_STEPS):
        slope = problem.gradient(field, weights=weights) + precision @ field
        size = np.sqrt(slope @ covariance(slope))
        if size < 1e-6 * (first := first or size):
            return field, weights
        times, tolerance = hessian(field, weights, step), min(0.5, np.sqrt(size / first))
        change = _steihaug(times, precision, covariance, -slope, tolerance)
        while (trial := cost(field + change))[0] > value + 1e-4 * slope @ change:
            change /= 2
        field, (value, weights) = field + change, trial
    raise RuntimeError(f"Newton's method did not converge in {_MOST_STEPS} steps")


def _prior(space: fem.FunctionSpace, noise: float) -> tuple[Any, Product]:
    """Return a bi-Laplacian precision, times the noise's variance, and its inverse."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form((0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) + 0.5 * u * v) * ufl.dx)
    root = noise * fem.assemble_matrix(form).to_scipy()
    mass = fem.assemble_vector(fem.form(v * ufl.dx)).array.copy()
    factor, lumped = splu(root.tocsc(), "MMD_AT_PLUS_A"), sparse.diags_array(mass)
    precision = root @ sparse.diags_array(1 / mass) @ root
    return precision, lambda x: factor.solve(lumped @ factor.solve(x))


def _steihaug(
    misfit: Product, precision: Any, covariance: Product, load: np.ndarray, tolerance: float
) -> np.ndarray:
    """Solve by preconditioned conjugate gradients, which stop at negative curvature."""
    solution, residual = 0 * load, load.copy()
    direction = covariance(residual)
    first = square = residual @ direction
    while square > tolerance**2 * first:
        image = misfit(direction) + precision @ direction
        if (curvature := direction @ image) <= 0:
            return solution if solution.any() else direction
        solution += square / curvature * direction
        residual -= square / curvature * image
        smoothed = covariance(residual)
        before, square = square, residual @ smoothed
        direction = smoothed + square / before * direction
    return solution
