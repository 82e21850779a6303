"""When does a tracer reach a well, if the ground is known only by its statistics?

For each permeability k, the head h drives a steady flow w from left to right:

    div w = 0,    w = -k grad h,    h = 1  at x = 0,    h = 0  at x = 1.

From t = 0 on, the water that enters carries a tracer, whose concentration c follows

    dc/dt + w . grad c = div(D grad c),    c = 1  at x = 0.

These are two problems, and the solutions of the first are rows of a parameter of the second. Time
is stepped by the backward formula of second order, which needs the last two steps, and the test
functions lean upstream (SUPG). The tracer has arrived when c = 1/2 at the well.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dot, grad

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n, count = (24, 40) if options.quick else (64, 200)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
k, head, last, older = fem.Function(Q), fem.Function(V), fem.Function(V), fem.Function(V)
u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
inlet = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
flow = rfem.SketchedProblem(k * dot(grad(u), grad(v)) * dx, 0, coefficient=k, bcs=[inlet, outlet])

dt, steps, dispersion, well = 0.0125, 160, 0.004, (0.75, 0.5)
w = -k * grad(head)
delay = 1 / ufl.sqrt((2 / dt) ** 2 + (2 * n) ** 2 * dot(w, w))
rate = (1.5 * u - 2 * last + 0.5 * older) / dt + dot(w, grad(u))
F = (rate * (v + delay * dot(w, grad(v))) + dispersion * dot(grad(u), grad(v))) * dx
transport = rfem.SketchedProblem(
    *ufl.system(F),
    coefficient=k,
    bcs=[inlet],
    parameters=[head, last, older],
    outputs=[rfem.PointValues([well])],
)

media = rfem.RandomField(Q, length=0.1, std=0.8, log=True).sample(count + 1, seed=0)
media[0] = 1.0  # To compare with.
heads = flow.solve_many(media)
start = time.perf_counter()
curves = transport.evolve(
    media, parameters={head: heads}, steps=steps, previous=[last, older], every=1, outputs=True
)[:, :, 0]
print(f"{len(media)} media, {steps} steps each: {time.perf_counter() - start:.2g} s")

times = dt * np.arange(1, steps + 1)
peaks = np.maximum.accumulate(curves, axis=1)
uniform, *arrivals = (np.interp(0.5, each, times, right=np.inf) for each in peaks)
early, median, late = np.quantile(arrivals, [0.05, 0.5, 0.95], method="nearest")
print(f"Arrival with k = 1: {uniform:.3f}")
print(f"In random media: median {median:.3f}, and nine in ten from {early:.3f} to {late:.3f}")
print(f"Not yet there at t = {times[-1]:g}: {np.isinf(arrivals).sum()} of {count}")

front = transport.evolve(
    media[1:2], parameters={head: heads[1:2]}, steps=40, previous=[last, older]
)
figure = Figure(figsize=(10, 8), layout="constrained")
axes = figure.subplots(2, 2).ravel()
draw(axes[0], Q, np.log(media[1]), "log k in one medium", cmap="cividis")
draw(axes[1], V, front[0], f"Its tracer at t = {40 * dt:g}", cmap="Blues", vmin=0, vmax=1)
axes[1].plot(*well, "o", color="tab:red", label="well")
axes[2].plot(times, curves[2:100].T, color="0.75", linewidth=0.6)
axes[2].plot(times, curves[1], color="tab:red", label="that medium")
axes[2].plot(times, curves[0], "k--", label="k = 1")
axes[2].set(title="Concentration at the well", xlabel="t")
axes[3].hist(np.compress(np.isfinite(arrivals), arrivals), times[::8], color="tab:blue")
axes[3].axvline(uniform, color="k", linestyle="--", label="k = 1")
axes[3].set(title=f"Time of arrival, in {count} media", xlabel="t", ylabel="media")
for each in axes[1:]:
    each.legend()
figure.savefig(options.output / "tracer.png")
print(f"Wrote {options.output / 'tracer.png'}")
