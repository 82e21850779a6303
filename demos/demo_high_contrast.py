"""Where the sketch fails, how it is repaired, and how to make it fast again.

For each permeability p, find the pressure u with

    -div(p grad u) = 1  in the unit square,    u = 0  on its boundary.

Winding channels are 10,000 times as permeable as the rock around them, and a smooth random factor
multiplies both. A basis built for a uniform medium knows nothing of the channels.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, draw, relative_error, require_one_rank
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
fields = geology * rfem.RandomField(Q, length=0.25, std=0.5, log=True).sample(41, seed=1)
field, examples = fields[0], fields[1:]

# With max_error=None nothing is checked, which shows what the sketch alone is worth.
plain = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, max_error=None)
solutions = {"Plain sketch": plain.solve(field)}
print(f"estimate_error, with no exact solve: {plain.estimate_error(field):.1%}")

# By default each answer is checked, and a bad one is repaired by a full solve. Once repairs
# cost much, a warning says so. Naming a basis asks for the sketch even on a small mesh.
problem = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, basis=rfem.EnrichedBasis())
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", rfem.AccuracyWarning)
    solutions["Repaired"] = problem.solve(field)
    problem.solve_many(examples)
for warning in caught:
    print(f"{warning.category.__name__}: {warning.message}")
print(f"Routes taken: {problem.counts}\n")

# If the channels stay where they are, make them the reference. The sketch then needs no repair.
informed = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, reference=geology, max_error=None)
solutions["Sketch with a reference"] = informed.solve(field)

# Or give example fields. Their mean becomes the reference, and their solutions the basis.
trained = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, training=examples, max_error=None)
solutions["Sketch with training"] = trained.solve(field)

exact = problem.solve_exact(field)
figure = Figure(figsize=(13, 7.5), layout="constrained")
axes = figure.subplots(2, 3).ravel()
draw(axes[0], Q, field, "Permeability", norm="log", cmap="cividis")
scale = {"vmin": 0, "vmax": exact.x.array.max()}
draw(axes[1], V, exact.x.array, "Exact pressure", **scale)
for panel, (name, solution) in zip(axes[2:], solutions.items()):
    error = relative_error(exact, solution)
    text = f"{100 * error:.3g}%" if error > 1e-4 else f"{error:.1e}"
    print(f"{name + ':':25} L2 error {text}")
    draw(panel, V, solution.x.array, f"{name}: error {text}", **scale)
figure.savefig(options.output / "high_contrast.png")
print(f"Wrote {options.output / 'high_contrast.png'}")
