"""Where the sketch fails, how it tells you, and three remedies.

For each permeability p, find the pressure u with

    -div(p grad u) = 1  in the unit square,    u = 0  on its boundary.

Winding channels are 10,000 times as permeable as the rock around them, and a smooth random factor
multiplies both. A basis built for a uniform medium knows nothing of the channels.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, gaussian_modes, relative_error, require_one_rank
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
require_one_rank()

n = 48 if options.quick else 160
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 1.0) * v * ufl.dx
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

x, y, _ = Q.tabulate_dof_coordinates().T
geology = np.ones_like(x)
for height, phase in [(0.22, 0.0), (0.5, 2.0), (0.78, 4.5)]:
    geology[np.abs(y - height - 0.08 * np.sin(9 * x + phase)) < 0.025] = 1e4
modes = gaussian_modes(Q, length=0.25)
normals = np.random.default_rng(1).normal(size=(41, modes.shape[1]))
fields = geology * np.exp(0.5 * normals @ modes.T)
field, examples = fields[0], fields[1:]

# The problem audits its own answers, so a wrong one comes with an AccuracyWarning.
problem = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", rfem.AccuracyWarning)
    solutions = {"Plain sketch": problem.solve(field).copy()}
for warning in caught:
    print(f"{warning.category.__name__}: {warning.message}\n")
print(f"estimate_error, with no exact solve: {problem.estimate_error(field):.1%}\n")

# Remedy 1: ask for a tolerance. It works on any field, but each query costs more.
solutions["rtol=1e-4"] = problem.solve(field, rtol=1e-4).copy()

# Remedy 2: if the channels stay where they are, make them the reference. Queries cost no more.
informed = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, reference=geology)
solutions["reference="] = informed.solve(field)

# Remedy 3: give example fields. Their mean becomes the reference, and their solutions the basis.
trained = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, training=examples)
solutions["training="] = trained.solve(field)

exact = problem.solve_exact(field)
figure = Figure(figsize=(13, 7.5), layout="constrained")
axes = figure.subplots(2, 3).ravel()
draw(axes[0], Q, field, "Permeability", norm="log", cmap="cividis")
scale = {"vmin": 0, "vmax": exact.x.array.max()}
draw(axes[1], V, exact.x.array, "Exact pressure", **scale)
for panel, (name, solution) in zip(axes[2:], solutions.items()):
    error = f"{100 * relative_error(exact, solution):.2g}%"
    print(f"{name + ':':14} L2 error {error}")
    draw(panel, V, solution.x.array, f"{name}, error {error}", **scale)
figure.savefig(options.output / "high_contrast.png")
print(f"Wrote {options.output / 'high_contrast.png'}")
