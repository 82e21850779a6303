"""A cantilever of uncertain stiffness, sagging under its own weight.

For each field m, find the displacement u with

    -div sigma = (0, 0, -w),    sigma = E exp(m) / (1 + nu) * (eps + nu / (1 - 2 nu) tr(eps) I),

where eps = sym(grad u). The beam is clamped at x = 0. Only half of it is meshed: on the plane of
symmetry y = 0, the y component of u is zero.

The coefficient may sit inside a function such as exp. It is the stiffness that must be
positive, so m takes either sign.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, relative_error, say
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()

n = 3 if options.quick else 8
length, half_width, height = 1.0, 0.1, 0.2  # metres
corners = [np.zeros(3), np.array([length, half_width, height])]
domain = mesh.create_box(MPI.COMM_WORLD, corners, [8 * n, n, 2 * n], mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
Q = fem.functionspace(domain, ("DG", 0))

E, nu, w = 30e9, 0.2, 24e3  # concrete, in pascals and newtons per cubic metre
m = fem.Function(Q)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
eps = ufl.sym(ufl.grad(u))
sigma = E * ufl.exp(m) / (1 + nu) * (eps + nu / (1 - 2 * nu) * ufl.tr(eps) * ufl.Identity(3))
a = ufl.inner(sigma, ufl.sym(ufl.grad(v))) * ufl.dx
L = -w * v[2] * ufl.dx

wall = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0))
mirror = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[1], 0))
bcs = [
    fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, wall), V),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 2, mirror), V.sub(1)),
]

# An output is a linear form. This one is the beam's mean sag, in micrometres.
sag = -1e6 / (length * half_width * height) * v[2] * ufl.dx

# The offline stage is fitted to the prior, and a query may give just a field's coordinates xi.
prior = rfem.RandomField(Q, length=0.3, std=0.3)
problem = rfem.SketchedProblem(
    a, L, coefficient=m, bcs=bcs, outputs=[sag], prior=prior, basis=rfem.EnrichedBasis()
)
say(problem)

xi = np.random.default_rng(1).normal(size=(50 if options.quick else 1000, prior.size))
sags = problem.output(xi=xi)[:, 0]
say(
    f"Mean sag over {len(sags)} beams: {sags.mean():.2f} um, standard deviation {sags.std():.2f} um"
)
accurate = problem.output(xi=xi[0], rtol=1e-8)[0]
say(f"First beam's sag: {sags[0]:.3f} um sketched, {accurate:.3f} um with rtol=1e-8")

m.x.array[:] = prior.expand(xi[0])
exact, sketched = problem.solve_exact(), problem.solve()
say(f"L2 error of its displacement: {relative_error(exact, sketched):.1e}")
rfem.plot_comparison(exact, sketched, options.output / "elasticity.png", coefficient=m)
say(f"Wrote {options.output / 'elasticity.png'}")
