"""Bayesian inversion with emcee: all the walkers' solves in one batch.

The state u solves

    -div(p grad u) = 10  in the unit square,    u = 0  on its boundary,

where p is a lognormal random field with standard normal coordinates xi. Noisy point values d give

    log posterior(xi) = -|(output(xi) - d) / noise|^2 / 2 - |xi|^2 / 2 + constant.

emcee moves half its walkers at a time, so each step is two batches of queries. As a check, the
posterior's moments are found again by importance sampling from its Laplace approximation.
"""

import time

from mpi4py import MPI

import emcee
import numpy as np
import ufl
from common import command_line, draw, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import optimize, stats

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n, modes, steps = (12, 6, 400) if options.quick else (32, 10, 2000)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 10.0) * v * ufl.dx
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
ticks = np.linspace(0.14, 0.86, 5)
sensors = np.array([[x, y, 0.0] for x in ticks for y in ticks])

prior = rfem.RandomField(Q, length=0.4, std=0.6, modes=modes, log=True)
# A tolerance far below the noise leaves the posterior as the full model has it.
problem = rfem.SketchedProblem(
    a,
    L,
    coefficient=p,
    bcs=[fem.dirichletbc(0.0, boundary, V)],
    outputs=[rfem.PointValues(sensors)],
    prior=prior,
    rtol=1e-4,
)

rng = np.random.default_rng(1)
truth, noise = rng.normal(size=modes), 0.02
data = problem.output(xi=truth) + rng.normal(0, noise, len(sensors))


def residuals(xi: np.ndarray) -> np.ndarray:
    """Return the misfits over the noise, and then xi, for one xi or for each row."""
    return np.concatenate([(problem.output(xi=xi) - data) / noise, xi], axis=-1)


def log_posterior(xi: np.ndarray) -> np.ndarray:
    """Return the log posterior of each row, up to a constant."""
    return -(residuals(xi) ** 2).sum(axis=-1) / 2


walkers = 64
sampler = emcee.EnsembleSampler(
    walkers, modes, log_posterior, moves=emcee.moves.DEMove(), vectorize=True
)
sampler.random_state = np.random.RandomState(1).get_state()
start = time.perf_counter()
sampler.run_mcmc(0.1 * rng.normal(size=(walkers, modes)), steps)
seconds = time.perf_counter() - start
chain = sampler.get_chain(discard=steps // 3, flat=True)
print(f"{walkers * steps} solves in {seconds:.1f} s")
print(f"{sampler.acceptance_fraction.mean():.0%} of the proposals were accepted")

best = optimize.least_squares(
    residuals,
    np.zeros(modes),
    lambda xi: np.vstack([problem.jacobian(xi=xi) / noise, np.eye(modes)]),
)
laplace = stats.multivariate_t(best.x, np.linalg.inv(best.jac.T @ best.jac), df=8, seed=rng)
draws = laplace.rvs(5000)
weights = np.exp(log_posterior(draws) + best.cost - laplace.logpdf(draws))
mean = np.average(draws, axis=0, weights=weights)
deviation = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
print("mode   truth   emcee: mean, deviation   importance sampling: mean, deviation")
for i, row in enumerate(zip(truth, chain.mean(axis=0), chain.std(axis=0), mean, deviation)):
    print("{:4} {:7.3f} {:13.3f} {:10.3f} {:27.3f} {:10.3f}".format(i, *row))

fields = np.log(prior.expand(chain[:: len(chain) // 1000]))
true_field = np.log(prior.expand(truth))
limit = np.abs(true_field).max()
figure = Figure(figsize=(13, 3.8), layout="constrained")
axes = figure.subplots(1, 3)
style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
draw(axes[0], Q, true_field, "True log p, and the sensors", **style)
axes[0].plot(sensors[:, 0], sensors[:, 1], "k.")
draw(axes[1], Q, fields.mean(axis=0), "Posterior mean", **style)
draw(axes[2], Q, fields.std(axis=0), "Posterior standard deviation", cmap="magma", vmin=0)
figure.savefig(options.output / "mcmc.png")
print(f"Wrote {options.output / 'mcmc.png'}")
