"""Groundwater in a lognormal medium: means and variances, with confidence intervals.

For each conductivity p = exp(G), with G a smooth Gaussian field of variance 1, find the head u:

    -div(p grad u) = 0  in the unit square,    u = 1  at x = 0,    u = 0  at x = 1.

Monte Carlo solves N samples by the sketch, and M of them accurately too. The estimate

    E[u] = mean over N of (sketched) + mean over M of (accurate - sketched)

has no sketching bias, and the differences are so small that M can be a hundredth of N.
On a small mesh, as with --quick, all N are solved directly. Under mpiexec, the ranks share
the samples.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, say
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()

# Each rank holds the whole mesh.
n, samples = (24, 1000) if options.quick else (160, 10_000)
domain = mesh.create_unit_square(MPI.COMM_SELF, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 0.0) * v * ufl.dx
bcs = [
    fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
]
wells = np.array([[x, 0.5, 0.0] for x in (0.1, 0.3, 0.5, 0.7, 0.9)])
conductivity = rfem.RandomField(Q, length=0.3, log=True)
say(conductivity)
problem = rfem.SketchedProblem(
    a, L, coefficient=p, bcs=bcs, outputs=[rfem.PointValues(wells)], prior=conductivity
)

start = time.perf_counter()
result = rfem.monte_carlo(problem, conductivity, samples, seed=1, comm=MPI.COMM_WORLD)
seconds = time.perf_counter() - start
say(f"{result.samples} samples, {result.corrections} of them solved accurately, in {seconds:.1f} s")

heads = result.outputs
assert heads is not None
say("well at x   mean head [95% interval]   standard deviation [95% interval]")
for i, x in enumerate(wells[:, 0]):
    mean = "{:.4f} [{:.4f}, {:.4f}]".format(heads.mean[i], *heads.mean_interval[:, i])
    deviations = np.sqrt([heads.variance[i], *heads.variance_interval[:, i]])
    say(f"{x:9}   {mean}    " + "{:.4f} [{:.4f}, {:.4f}]".format(*deviations))

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(10, 8), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    example = conductivity.sample(1, seed=3)[0]
    draw(axes[0], Q, example, "One conductivity field", norm="log", cmap="cividis")
    draw(axes[1], V, result.solution.mean, "Mean head, and the wells")
    axes[1].plot(wells[:, 0], wells[:, 1], "wo", markeredgecolor="k")
    draw(axes[2], V, np.sqrt(result.solution.variance), "Standard deviation", cmap="magma")
    low, high = result.solution.mean_interval
    draw(axes[3], V, (high - low) / 2, "Half-width of the mean's 95% interval", cmap="magma")
    figure.savefig(options.output / "uncertainty.png")
say(f"Wrote {options.output / 'uncertainty.png'}")
