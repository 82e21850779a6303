"""Delayed-acceptance MCMC: screen proposals with the sketch, and keep the exact posterior.

The state u solves

    -div(p grad u) = 10  in the unit square,    u = 0  on its boundary,

where p = 1 except in two discs, whose values exp(t1) and exp(t2) are unknown. Noisy point
measurements and a standard normal prior give the posterior P(t). With the sketch in place of the
full model they give a cheap approximation S(t). A random-walk proposal t' must pass two tests:

    first with probability min(1, S(t') / S(t)),    then with min(1, P(t') S(t) / (P(t) S(t'))).

Most proposals fail the first, and never need a full solve. The second undoes the sketch's error,
so the chain samples P itself. Two unknowns are few enough to check that by quadrature.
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

n, steps = (20, 2500) if options.quick else (40, 10_000)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 10.0) * v * ufl.dx
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

x, y, _ = Q.tabulate_dof_coordinates().T
discs = np.array([np.hypot(x - cx, y - cy) < 0.2 for cx, cy in [(0.3, 0.65), (0.72, 0.35)]], float)
sensors = np.array([[x, y, 0.0] for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)])
rng = np.random.default_rng(1)

# A few draws from the prior teach the basis about the discs' sharp edges, and one region for
# each material makes the sketched matrix exact. The closer S is to P, the fewer solves are wasted.
material = (np.array([1, 2]) @ discs).astype(np.int32)
problem = rfem.SketchedProblem(
    a,
    L,
    coefficient=p,
    bcs=[fem.dirichletbc(0.0, boundary, V)],
    training=np.exp(rng.normal(size=(10, 2)) @ discs),
    sketch=rfem.RegionSketch(mesh.meshtags(domain, 2, np.arange(len(material)), material)),
    outputs=[rfem.PointValues(sensors)],
)

truth, noise, accurate = np.array([0.8, -0.6]), 0.02, 1e-8
data = problem.output(np.exp(truth @ discs), rtol=accurate) + rng.normal(0, noise, len(sensors))


def log_posterior(t: np.ndarray, rtol: float | None = None) -> np.ndarray:
    """Return log S(t), or log P(t) with `rtol`, up to a constant. `t` may have several rows."""
    misfit = (problem.output(np.exp(t @ discs), rtol=rtol) - data) / noise
    return -((misfit**2).sum(axis=-1) + (t**2).sum(axis=-1)) / 2


t = np.zeros(2)
log_s, log_p = log_posterior(t), log_posterior(t, accurate)
chain, screened_in, accepted = np.empty((steps, 2)), 0, 0
start = time.perf_counter()
for step in range(steps):
    proposal = t + 0.5 * rng.normal(size=2)
    new_log_s = log_posterior(proposal)
    if np.log(rng.random()) < new_log_s - log_s:
        screened_in += 1
        new_log_p = log_posterior(proposal, accurate)
        if np.log(rng.random()) < (new_log_p - log_p) - (new_log_s - log_s):
            t, log_s, log_p = proposal, new_log_s, new_log_p
            accepted += 1
    chain[step] = t
chain = chain[steps // 10 :]
print(f"{steps} proposals in {time.perf_counter() - start:.1f} s")
print(f"{screened_in} needed a full solve, and {accepted} of those were accepted")

# The check: the exact posterior on a grid around the samples.
mean, deviation = chain.mean(axis=0), chain.std(axis=0)
ticks = np.linspace(mean - 4.5 * deviation, mean + 4.5 * deviation, 15 if options.quick else 21)
grid = np.stack(np.meshgrid(*ticks.T), axis=-1)
density = np.array([log_posterior(row, accurate) for row in grid])
density = np.exp(density - density.max())
exact_mean = np.average(grid, axis=(0, 1), weights=density)
exact_deviation = np.sqrt(np.average((grid - exact_mean) ** 2, axis=(0, 1), weights=density))
summary = "mean ({:.3f}, {:.3f}), standard deviation ({:.3f}, {:.3f})"
print("Chain:      " + summary.format(*mean, *deviation))
print("Quadrature: " + summary.format(*exact_mean, *exact_deviation))

figure = Figure(figsize=(11, 4.5), layout="constrained")
left, right = figure.subplots(1, 2)
draw(left, Q, truth @ discs, "True log p, and the sensors", cmap="RdBu_r", vmin=-1, vmax=1)
left.plot(sensors[:, 0], sensors[:, 1], "k.")
right.plot(*chain.T, ".", markersize=3, alpha=0.15)
right.contour(*ticks.T, density, levels=np.exp(-np.array([9, 4, 1]) / 2), colors="k")
right.plot(*truth, "r*", markersize=14, label="truth")
right.set(title="The chain, and contours of the exact posterior", xlabel="t1", ylabel="t2")
right.legend()
figure.savefig(options.output / "mcmc.png")
print(f"Wrote {options.output / 'mcmc.png'}")
