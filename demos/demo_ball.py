"""The paper's problem: diffusion in a ball, for many random coefficients.

For each field p, find u with

    -div(p grad u) = f  in the unit ball,    u = 0  on its surface,

where f = 5 within 0.3 of (-0.5, 0, 0), and p is uniform on [0.1, 100] in each cell.

A full solve assembles and solves A(p) u = b. A sketched solve looks for u = Psi r in a small
basis Psi, and solves G r = Psi' b with a cheap estimate G of Psi' A(p) Psi. Each answer is
checked, and one that may be more than 10% wrong is repaired.
"""

import time

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from common import command_line, relative_error, say
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from threadpoolctl import threadpool_limits

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()
comm = MPI.COMM_WORLD

# Mesh the ball. At this size it has about 189,000 tetrahedra.
say("Meshing the ball...")
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    ball = gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [ball])
    for bound in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
        gmsh.option.setNumber(bound, 0.12 if options.quick else 0.0467)
    gmsh.model.mesh.generate(3)
domain = model_to_mesh(gmsh.model, comm, rank=0).mesh
gmsh.finalize()

# The forms and the boundary condition are those of any DOLFINx script.
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p, f = fem.Function(Q), fem.Function(Q)
f.interpolate(lambda x: 5.0 * (np.linalg.norm(x.T - [-0.5, 0, 0], axis=1) < 0.3))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = f * v * ufl.dx
domain.topology.create_connectivity(2, 3)
surface = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, surface, V)]

# The offline stage runs once. It needs no example fields. The sketch is the default on this ball,
# and is named here for the coarse one of --quick, which would be factorised.
say("Running the offline stage. The first run on a machine compiles its kernels too...")
start = time.perf_counter()
problem = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, route="sketch")
say(f"{problem}\nOffline stage:    {time.perf_counter() - start:.1f} s")

# The online stage solves a batch, one row per field. Both sides are timed on one thread.
threadpool_limits(1)
rng = np.random.default_rng(comm.rank)
solutions = np.empty((128, problem.u.x.array.size))
times = []
for _ in range(5):
    fields = rng.uniform(0.1, 100, (len(solutions), p.x.array.size))
    start = time.perf_counter()
    problem.solve_many(fields, out=solutions)
    times.append((time.perf_counter() - start) / len(fields))
say(f"Routes taken:     {problem.counts}")
sketched_time = np.median(times)

# Measure the error against full solves of a few of the fields.
checked = fields[:5]
exact = [problem.solve_exact(field).copy() for field in checked]
sketched = [fem.Function(V) for _ in checked]
for function, row in zip(sketched, solutions):
    function.x.array[:] = row
error = np.mean([relative_error(*pair) for pair in zip(exact, sketched)])

# A fair race: LinearProblem stops at the loosest tolerance that is as accurate as the sketch.
stock = LinearProblem(
    a,
    L,
    bcs=bcs,
    petsc_options_prefix="stock_",
    petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_error_if_not_converged": True},
)
for tolerance in 0.1 / 2.0 ** np.arange(20):
    stock.solver.setTolerances(rtol=tolerance)
    times, errors = [], []
    for u_exact, field in zip(exact, checked):
        start = time.perf_counter()
        p.x.array[:] = field
        p.x.scatter_forward()
        u_stock = stock.solve()
        times.append(time.perf_counter() - start)
        errors.append(relative_error(u_exact, u_stock))
    stock_time, stock_error = np.median(times), np.mean(errors)
    if stock_error <= error:
        break

say(f"Sketched solve:   {1e3 * sketched_time:.3g} ms a field, mean L2 error {error:.2%}")
say(f"LinearProblem:    {1e3 * stock_time:.3g} ms a field, mean L2 error {stock_error:.2%}")
say(f"Speed-up:         {stock_time / sketched_time:.0f} times, against CG with Jacobi")

picture = options.output / "ball.png"
p.x.array[:] = fields[0]
rfem.plot_comparison(exact[0], sketched[0], picture, coefficient=p)
say(f"Wrote {picture}")
