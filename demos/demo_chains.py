"""Many chains of Hamiltonian Monte Carlo in step, with BlackJAX: their gradients are one batch.

The head u in an aquifer solves

    -div(k grad u) = 0,    u = 1 at x = 0,    u = 0 at x = 1,    no flow through the other sides,

where k is a lognormal random field with standard normal coordinates xi. Noisy heads d give

    log posterior(xi) = -|(output(xi) - d) / noise|^2 / 2 - |xi|^2 / 2 + constant.

JAX differentiates that, and under vmap each leapfrog step of all the chains is one call. A chain
with LinearProblem would need as many gradients for each effective sample, so its rate follows from
the time of its gradient.
"""

import time

from mpi4py import MPI

import blackjax
import jax
import numpy as np
import ufl
from common import command_line, draw, require_one_rank
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from scipy import optimize

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()
jax.config.update("jax_enable_x64", True)

n, modes, chains, steps = (12, 8, 16, 90) if options.quick else (32, 32, 32, 240)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
k = fem.Function(V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 0.0) * v * ufl.dx
ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
bcs = [fem.dirichletbc(head, dofs, V) for head, dofs in zip((1.0, 0.0), ends)]
nodes, ticks = V.tabulate_dof_coordinates()[:, :2], np.linspace(0.15, 0.85, 5)
wells = [np.linalg.norm(nodes - [x, y], axis=1).argmin() for x in ticks for y in ticks]

prior = rfem.RandomField(V, length=0.25, std=0.8, modes=modes, log=True)
outputs = [rfem.PointValues(nodes[wells])]
problem = rfem.SketchedProblem(a, L, coefficient=k, bcs=bcs, outputs=outputs, prior=prior)
heads = rfem.interop.jax_function(problem, [prior], outputs=True)

rng = np.random.default_rng(1)
truth, noise = rng.normal(size=modes), 0.02
data = problem.output(xi=truth) + rng.normal(0, noise, len(wells))


def log_posterior(xi: jax.Array) -> jax.Array:
    """Return it for one xi, up to a constant."""
    return -((((heads(xi) - data) / noise) ** 2).sum() + xi @ xi) / 2


# The Laplace approximation gives the chains their first points and their mass matrix.
best = optimize.least_squares(
    lambda xi: np.r_[(problem.output(xi=xi) - data) / noise, xi],
    np.zeros(modes),
    lambda xi: np.vstack([problem.jacobian(xi=xi) / noise, np.eye(modes)]),
)
covariance, leaps = np.linalg.inv(best.jac.T @ best.jac), 12
hmc = blackjax.hmc(log_posterior, 0.12, covariance, leaps)


@jax.jit
def sample(first: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each step's points, and the chance that each had to be accepted."""

    def step(states: object, own: jax.Array) -> tuple[object, tuple[jax.Array, jax.Array]]:
        states, info = jax.vmap(hmc.step)(own, states)
        return states, (states.position, info.acceptance_rate)

    return jax.lax.scan(step, jax.vmap(hmc.init)(first), keys)[1]


first = rng.multivariate_normal(best.x, covariance / 4, chains)
keys = jax.random.split(jax.random.key(0), (steps, chains))
compiled = sample.lower(first, keys).compile()
problem.gradient(xi=first)  # This compiles the kernels, so that the time is the sampling's.
start = time.perf_counter()
points, accepted = map(np.asarray, compiled(first, keys))
seconds, gradients = time.perf_counter() - start, chains * steps * leaps
points = points[steps // 6 :].swapaxes(0, 1)
effective = float(blackjax.ess(points).min())
print(f"{gradients} gradients in {seconds:.1f} s, and {accepted.mean():.0%} of the steps accepted")
print(f"largest R-hat {float(blackjax.rhat(points).max()):.3f}")

# The same gradient from one LinearProblem, whose adjoint reuses the factorisation.
direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
stock = LinearProblem(a, L, bcs=bcs, petsc_options=direct, petsc_options_prefix="chain_")
adjoint, load = fem.Function(V), fem.Function(V)
slope = fem.form(ufl.derivative(ufl.action(ufl.action(a, stock.u), adjoint), k))
logs = np.log(prior.expand(np.eye(modes)))


def stock_gradient(xi: np.ndarray) -> np.ndarray:
    """Return the gradient of the log posterior."""
    k.x.array[:] = np.exp(xi @ logs)
    load.x.array[wells] = (stock.solve().x.array[wells] - data) / noise**2
    stock.solver.solve(load.x.petsc_vec, adjoint.x.petsc_vec)
    return logs @ (k.x.array * fem.assemble_vector(slope).array) - xi


gap = stock_gradient(truth) - jax.grad(log_posterior)(truth)
start = time.perf_counter()
for xi in points[0]:
    stock_gradient(xi)
stock_seconds = (time.perf_counter() - start) / len(points[0]) * gradients
print(f"the gradient differs from LinearProblem's by {np.abs(gap).max():.1e}")
print(
    f"effective samples a second: {effective / seconds:.1f} from {chains} chains, "
    f"{effective / stock_seconds:.1f} from one chain with LinearProblem"
)

fields, true_field = points.reshape(-1, modes)[::5] @ logs, truth @ logs
limit = np.abs(true_field).max()
figure = Figure(figsize=(16, 3.8), layout="constrained")
axes = figure.subplots(1, 4)
style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
draw(axes[0], V, true_field, "True log k, and the wells", **style)
axes[0].plot(*nodes[wells].T, "k.")
draw(axes[1], V, fields.mean(axis=0), "Posterior mean", **style)
draw(axes[2], V, fields.std(axis=0), "Posterior standard deviation", cmap="magma", vmin=0)
axes[3].plot(points[:4, :, 1].T, linewidth=0.7)
axes[3].axhline(truth[1], color="k", linestyle="--")
axes[3].set(title="Four chains, and the truth", xlabel="step", ylabel="xi[1]")
figure.savefig(options.output / "chains.png")
print(f"Wrote {options.output / 'chains.png'}")
