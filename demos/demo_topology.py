"""Topology optimisation: the stiffest cantilever that half the material makes.

The beam is clamped on the left, and pulled down at the middle of its right end. By the SIMP
method, a cell of density rho in [0, 1] has the stiffness E = 1e-6 + rho^3, and we

    minimise the compliance c = L(u),    where  (E sigma(u), grad v) = L(v),    mean(rho) = 1/2.

rho is a smoothed copy of the design, which keeps checkerboards away. Each step moves the design
by the optimality criteria: design * sqrt(-dc/d(design) / lambda), with lambda set by the volume.

The contrast reaches a million, and an optimiser seeks out a model's errors, so a sketch alone
would fail. The default arguments are enough: the problem sees to the accuracy.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n = 16 if options.quick else 60
corners = [[0.0, 0.0], [3.0, 1.0]]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [3 * n, n], mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
Q = fem.functionspace(domain, ("DG", 0))

rho = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
nu = 0.3
eps = ufl.sym(ufl.grad(u))
sigma = eps / (1 + nu) + nu / (1 - nu**2) * ufl.tr(eps) * ufl.Identity(2)  # plane stress
a = (1e-6 + rho**3) * ufl.inner(sigma, ufl.grad(v)) * ufl.dx
height = ufl.SpatialCoordinate(domain)[1]
end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 3))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, end, 1))
L = ufl.conditional(abs(height - 0.5) < 0.05, -10.0, 0.0) * v[1] * ds(1)
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

# The compliance is the load applied to the solution, so L is the output too.
problem = rfem.SketchedProblem(
    a, L, coefficient=rho, bcs=[fem.dirichletbc(np.zeros(2), wall, V)], outputs=[L]
)

# The design is an image. `pixel` holds each cell's column and row in it.
pixel = tuple((n * Q.tabulate_dof_coordinates()[:, :2]).astype(int).T)
design = np.full((3 * n, n), 0.5)


def smooth(image: np.ndarray) -> np.ndarray:
    """Filter an image. The filter is symmetric, so it serves the chain rule too."""
    return gaussian_filter(image, sigma=max(0.7, n / 50))


def next_design(design: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Move each pixel by at most 0.2, and keep the volume."""
    pull = np.sqrt(np.clip(gradient / gradient.min(), 0, None))

    def moved(exponent: float) -> np.ndarray:
        step = np.clip(design * (pull * 10**exponent - 1), -0.2, 0.2)
        return np.clip(design + step, 1e-3, 1)

    return moved(brentq(lambda exponent: moved(exponent).mean() - 0.5, -9, 9))


compliances, seconds = [], []
gradient = np.empty_like(design)
for step in range(60):
    if step:
        design = next_design(design, smooth(gradient))
    rho.x.array[:] = smooth(design)[pixel]
    start = time.perf_counter()
    compliances.append(problem.output()[0])
    gradient[pixel] = problem.gradient()
    seconds.append(time.perf_counter() - start)

true = fem.assemble_scalar(fem.form(ufl.action(L, problem.solve_exact())))
print(f"Compliance: {compliances[0]:.5g} at first, {compliances[-1]:.5g} at the end")
print(f"The last design by PETSc: {true:.5g}, with a volume of {rho.x.array.mean():.1%}")
print(f"A compliance and its gradient: {1e3 * np.median(seconds):.3g} ms. {problem.counts}")

figure = Figure(figsize=(12, 3.3), layout="constrained")
beam, history = figure.subplots(1, 2, width_ratios=[5, 2])
beam.imshow(smooth(design).T, origin="lower", extent=(0, 3, 0, 1), cmap="Blues", vmin=0, vmax=1)
beam.axvspan(-0.05, 0, facecolor="none", hatch="////", edgecolor="0.3")
beam.annotate("", (3.05, 0.22), (3.05, 0.5), arrowprops={"color": "tab:red", "width": 2})
beam.set(title=f"Density after {len(compliances)} steps", xlim=(-0.06, 3.12))
beam.set_axis_off()
history.plot(np.arange(1, len(compliances) + 1), compliances)
history.set(title="Compliance", xlabel="step", ylim=0)
figure.savefig(options.output / "topology.png")
print(f"Wrote {options.output / 'topology.png'}")
