"""One problem on several ranks: mpiexec -n 2 python demos/demo_mpi.py.

For each field p, find u with

    -div(p grad u) = 1  in the unit cube,    u = 0  at x = 0,    no flux elsewhere.

The mesh, the basis Psi and the sketch's tables stay distributed. G = Psi' A(p) Psi is a sum over
cells, so each rank sketches its own part, and only small matrices cross between ranks.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, relative_error, say
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
comm = MPI.COMM_WORLD

n = 12 if options.quick else 24
domain = mesh.create_unit_cube(comm, n, n, n)
cells = domain.topology.index_map(3)
say(f"Cells on each rank: {comm.allgather(cells.size_local)}")

V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p, f = fem.Function(Q), fem.Function(Q)
f.x.array[:] = 1.0
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = f * v * ufl.dx
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

# Every call is collective: all ranks make it, each with its own cells.
problem = rfem.SketchedProblem(a, L, coefficient=p, bcs=[fem.dirichletbc(0.0, wall, V)])
say(problem)

# Data from a file are in input order: that of the mesh's cells before DOLFINx renumbered and
# distributed them. from_input_order picks out this rank's part.
stored = np.random.default_rng(0).uniform(0.5, 1.5, (128, cells.size_global))
fields = rfem.from_input_order(Q, stored)

first, second = np.split(fields, 2)
solutions = problem.solve_many(first)  # The first batch on a machine compiles its kernels.
start = time.perf_counter()
problem.solve_many(second, out=solutions)
say(f"Solve: {1e3 * (time.perf_counter() - start) / len(second):.3g} ms a field. {problem.counts}")

exact = problem.solve_exact(fields[0])
say(f"L2 error of the sketch:  {relative_error(exact, problem.solve(fields[0])):.2%}")
say(f"L2 error with rtol=1e-8: {relative_error(exact, problem.solve(fields[0], rtol=1e-8)):.1e}")

# In input order, a solution is whole on every rank, and the same on any number of ranks.
whole = rfem.to_input_order(V, problem.u.x.array)
if comm.rank == 0:
    np.save(options.output / "mpi_solution.npy", whole)

rfem.plot_comparison(exact, problem.solve(fields[0]), options.output / "mpi.png")
say(f"Wrote {options.output / 'mpi.png'} and {options.output / 'mpi_solution.npy'}")
