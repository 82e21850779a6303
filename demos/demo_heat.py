"""The heat equation in a random medium: data that change at every step.

For each conductivity k, find u with

    du/dt = div(k grad u),    u = 0  at t = 0,    u = g(t)  at x = 0,    no flux elsewhere,

where g(t) = min(10 t, 1). An implicit Euler step of length dt from the last temperature w is

    (u, v) + dt (k grad u, grad v) = (w, v).

w and g are parameters: each solve reads their present values, as LinearProblem would. While k
stays the same, so does the matrix, and its factorisation is reused.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n = 16 if options.quick else 48
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
k, w, g = fem.Function(Q), fem.Function(V), fem.Constant(domain, 0.0)
dt, steps = 0.01, 60
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (u * v + dt * k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
L = w * v * ufl.dx
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

# Each step's error passes to the next, so a time loop should state a tolerance.
problem = rfem.SketchedProblem(
    a, L, coefficient=k, bcs=[fem.dirichletbc(g, wall, V)], parameters=[w, g], rtol=1e-8
)

times = dt * np.arange(1, steps + 1)
volumes = fem.assemble_vector(fem.form(v * ufl.dx)).array


def heat_stored(field: np.ndarray | float) -> list[float]:
    """Return the integral of u after each step. The last temperature is left in w."""
    k.x.array[:] = field
    w.x.array[:] = 0.0
    stored = []
    for t in times:
        g.value = min(10 * t, 1.0)
        w.x.array[:] = problem.solve().x.array
        stored.append(volumes @ w.x.array)
    return stored


uniform = heat_stored(1.0)
print(f"Heat stored at t = {times[-1]:g}, with k = 1: {uniform[-1]:.4f}")

media = rfem.RandomField(Q, length=0.15, log=True).sample(10 if options.quick else 100, seed=0)
start = time.perf_counter()
histories = np.array([heat_stored(field) for field in media])
print(f"{len(media)} media: {1e3 * (time.perf_counter() - start) / histories.size:.2g} ms a step")
print(f"Heat stored in them: {histories[:, -1].min():.3f} to {histories[:, -1].max():.3f}")

figure = Figure(figsize=(13, 3.9), layout="constrained")
axes = figure.subplots(1, 3)
draw(axes[0], Q, k.x.array, "Conductivity of one medium", norm="log", cmap="cividis")
draw(axes[1], V, w.x.array, f"Its temperature at t = {times[-1]:g}", cmap="inferno")
axes[2].plot(times, histories.T, color="0.75", linewidth=0.6)
axes[2].plot(times, histories[-1], color="tab:red", label="that medium")
axes[2].plot(times, uniform, "k--", label="k = 1")
axes[2].set(title=f"Heat stored, in {len(media)} media", xlabel="t")
axes[2].legend()
figure.savefig(options.output / "heat.png")
print(f"Wrote {options.output / 'heat.png'}")
