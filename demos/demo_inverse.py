"""Recover a coefficient from point measurements, with scipy.optimize.

The state u solves

    -div(exp(m) grad u) = 10  in the unit square,    u = 0  on its boundary,

and sensors measure d = F(m) + noise. With m = B z for smooth modes B and a standard normal prior
on z, the most probable coefficient minimises

    J(z) = |F(B z) - d|^2 / (2 s^2) + |z|^2 / 2,    grad J = B' F'(m)' (F - d) / s^2 + z.

`problem.output` is F, and `problem.gradient` applies F'(m)' to a vector of weights.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, gaussian_modes, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n = 24 if options.quick else 64
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
m = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 10.0) * v * ufl.dx
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

line = np.linspace(0.1, 0.9, 6)
sensors = np.array([[x, y, 0.0] for x in line for y in line])
problem = rfem.SketchedProblem(
    a,
    L,
    coefficient=m,
    bcs=[fem.dirichletbc(0.0, boundary, V)],
    outputs=[rfem.PointValues(sensors)],
)

# The data come from the full model, at a coefficient that was not drawn from the prior.
x, y, _ = Q.tabulate_dof_coordinates().T
truth = np.exp(-((x - 0.28) ** 2 + (y - 0.7) ** 2) / 0.05)
truth -= np.exp(-((x - 0.72) ** 2 + (y - 0.3) ** 2) / 0.05)
noise = 0.003
data = problem.output(truth, rtol=1e-10) + np.random.default_rng(1).normal(0, noise, len(sensors))
B = 0.5 * gaussian_modes(Q, length=0.2)


def objective(z: np.ndarray, rtol: float | None) -> tuple[float, np.ndarray]:
    """Return J and its gradient, by the sketch or, with `rtol`, by the full model."""
    field = B @ z
    misfit = (problem.output(field, rtol=rtol) - data) / noise
    gradient = problem.gradient(field, weights=misfit / noise, rtol=rtol)
    return (misfit @ misfit + z @ z) / 2, B.T @ gradient + z


# The sketch does most of the descent. The full model then takes a few steps from there.
z = np.zeros(B.shape[1])
recovered = {}
for name, rtol, steps in [("Sketch", None, 300), ("Then rtol=1e-8", 1e-8, 20)]:
    start = time.perf_counter()
    fit = minimize(
        objective, z, args=(rtol,), jac=True, method="L-BFGS-B", options={"maxiter": steps}
    )
    seconds, z = time.perf_counter() - start, fit.x
    error = np.linalg.norm(B @ z - truth) / np.linalg.norm(truth)
    misfit = np.sqrt(np.mean((problem.output(B @ z, rtol=1e-8) - data) ** 2)) / noise
    print(
        f"{name}: {fit.nfev} gradients in {seconds:.2f} s, "
        f"misfit {misfit:.2f} times the noise, coefficient error {error:.1%}"
    )
    recovered[f"{name}: error {error:.0%}"] = B @ z

figure = Figure(figsize=(13, 3.8), layout="constrained")
axes = figure.subplots(1, 3)
for panel, (title, field) in zip(axes, {"True m, and the sensors": truth, **recovered}.items()):
    draw(panel, Q, field, title, cmap="RdBu_r", vmin=-1, vmax=1)
axes[0].plot(sensors[:, 0], sensors[:, 1], "k.")
figure.savefig(options.output / "inverse.png")
print(f"Wrote {options.output / 'inverse.png'}")
