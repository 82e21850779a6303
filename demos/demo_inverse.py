"""Recover a coefficient from point measurements, with scipy.optimize.

The state u solves

    -div(exp(m) grad u) = 10  in the unit square,    u = 0  on its boundary,

and sensors measure d = F(m) + noise. m is continuous and piecewise linear. Its prior is a random
field m(xi) with standard normal coordinates xi, so the most probable coefficient minimises

    J(xi) = |F(m(xi)) - d|^2 / (2 s^2) + |xi|^2 / 2.

`problem.output` is F. L-BFGS needs `problem.gradient`, which applies the transpose of F's
derivative to a vector of weights. Gauss-Newton takes the whole of `problem.jacobian`.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import least_squares, minimize

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n = 24 if options.quick else 64
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
m = fem.Function(V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 10.0) * v * ufl.dx
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

line = np.linspace(0.1, 0.9, 6)
sensors = np.array([[x, y, 0.0] for x in line for y in line])
prior = rfem.RandomField(V, length=0.2, std=0.5)
problem = rfem.SketchedProblem(
    a,
    L,
    coefficient=m,
    bcs=[fem.dirichletbc(0.0, boundary, V)],
    outputs=[rfem.PointValues(sensors)],
    prior=prior,
    rtol=1e-8,
)

# The data come from a coefficient that was not drawn from the prior.
x, y, _ = V.tabulate_dof_coordinates().T
truth = np.exp(-((x - 0.28) ** 2 + (y - 0.7) ** 2) / 0.05)
truth -= np.exp(-((x - 0.72) ** 2 + (y - 0.3) ** 2) / 0.05)
noise = 0.003
data = problem.output(truth) + np.random.default_rng(1).normal(0, noise, len(sensors))


def residuals(xi: np.ndarray) -> np.ndarray:
    """Return the vector whose squared length is 2 J."""
    return np.concatenate([(problem.output(xi=xi) - data) / noise, xi])


def jacobian(xi: np.ndarray) -> np.ndarray:
    """Return the derivative of the residuals."""
    return np.vstack([problem.jacobian(xi=xi) / noise, np.eye(prior.size)])


def objective(xi: np.ndarray) -> tuple[float, np.ndarray]:
    """Return J and its gradient."""
    r = residuals(xi)
    return r @ r / 2, problem.gradient(xi=xi, weights=r[: len(data)] / noise) + xi


methods = {
    "L-BFGS": lambda xi: minimize(objective, xi, jac=True, method="L-BFGS-B"),
    "Gauss-Newton": lambda xi: least_squares(residuals, xi, jacobian),
}
recovered = {}
for name, method in methods.items():
    fit = method(np.zeros(prior.size))
    field = prior.expand(fit.x)
    error = np.linalg.norm(field - truth) / np.linalg.norm(truth)
    misfit = np.sqrt(np.mean(residuals(fit.x)[: len(data)] ** 2))
    print(
        f"{name}: {fit.nfev} evaluations, "
        f"misfit {misfit:.2f} times the noise, coefficient error {error:.1%}"
    )
    recovered[f"{name}: error {error:.0%}"] = field

figure = Figure(figsize=(13, 3.8), layout="constrained")
axes = figure.subplots(1, 3)
for panel, (title, field) in zip(axes, {"True m, and the sensors": truth, **recovered}.items()):
    draw(panel, V, field, title, cmap="RdBu_r", vmin=-1, vmax=1)
axes[0].plot(sensors[:, 0], sensors[:, 1], "k.")
figure.savefig(options.output / "inverse.png")
print(f"Wrote {options.output / 'inverse.png'}")
