"""Homogenisation: the effective conductivity of random periodic cells.

A cell holds discs of conductivity 10 in a matrix of 1. Under a mean gradient e_i the temperature
is x_i + w_i, where the corrector w_i is periodic, and

    (k grad w_i, grad v) = -(k e_i, grad v),    K_ij = mean(k) delta_ij + (k grad w_i, e_j).

The two gradients are two loads, and the mean fluxes two outputs, so one factorisation of each cell
gives its whole tensor K. No dof is pinned: the corrector has zero mean.

The mean of K's eigenvalues lies between the bounds of Hashin and Shtrikman, J. Appl. Phys. 33
(1962), for an isotropic mixture. Separate discs are near the lower one.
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

n, count = (24, 64) if options.quick else (96, 1000)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
k = fem.Function(Q, name="k")
k.x.array[:] = 1.0
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
fluxes = [k * v.dx(i) * ufl.dx for i in range(2)]

# Each dof on the right, or on top, takes the value of the one a period away.
periodic = [
    rfem.Periodic(V, lambda x, i=i: np.isclose(x[i], 1), lambda x, i=i: x - np.eye(3)[:, [i]])
    for i in range(2)
]
problem = rfem.SketchedProblem(
    k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    None,
    coefficient=k,
    loads=[-each for each in fluxes],
    outputs=fluxes,
    constraints=periodic,
)

MATRIX, DISCS, RADIUS = 1.0, 10.0, 0.08
midpoints, generator = Q.tabulate_dof_coordinates()[:, :2], np.random.default_rng(0)
cells = np.full((count, len(midpoints)), MATRIX)
for cell in cells:
    for centre in generator.random((generator.integers(1, 60), 2)):
        gaps = (midpoints - centre + 0.5) % 1 - 0.5  # A disc that leaves one side enters the other.
        cell[np.hypot(*gaps.T) < RADIUS] = DISCS

problem.output(cells[:16])  # The first call compiles.
start = time.perf_counter()
tensors = problem.output(cells) + cells.mean(axis=1)[:, None, None] * np.eye(2)
seconds = (time.perf_counter() - start) / count


def bound(share: np.ndarray, host: float) -> np.ndarray:
    """Return Hashin and Shtrikman's bound: the lower for the softer host, else the upper."""
    return 1 / ((1 - share) / (MATRIX + host) + share / (DISCS + host)) - host


shares, effective = (cells == DISCS).mean(axis=1), np.trace(tensors, axis1=1, axis2=2) / 2
inside = (bound(shares, MATRIX) <= effective) & (effective <= bound(shares, DISCS))
print(f"{count} cells, {1e3 * seconds:.3g} ms for each tensor. {problem.counts}")
print(f"Within the bounds: {inside.mean():.1%}")
print(f"Largest asymmetry of a tensor: {np.abs(tensors - tensors.mT).max():.1e}")

shown = np.abs(shares - 0.35).argmin()
corrector = problem.solve(cells[shown])[0].x.array
figure = Figure(figsize=(12, 3.6), layout="constrained")
medium, response, chart = figure.subplots(1, 3)
draw(medium, Q, cells[shown], "Conductivity of one cell", cmap="Blues")
limit = np.abs(corrector).max()
draw(response, V, corrector, "Its corrector along x", cmap="RdBu_r", vmin=-limit, vmax=limit)
grid = np.linspace(0, shares.max(), 100)
chart.fill_between(grid, bound(grid, MATRIX), bound(grid, DISCS), color="0.85", label="bounds")
chart.plot(shares, effective, ".", markersize=3, label=f"{count} cells")
chart.set(title="Effective conductivity", xlabel="share of the discs", xlim=0)
chart.legend(loc="upper left")
figure.savefig(options.output / "homogenisation.png")
print(f"Wrote {options.output / 'homogenisation.png'}")
