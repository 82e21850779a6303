"""The thermal block: a few Constants as the coefficient.

A square is made of 3 by 3 blocks, each of its own conductivity k_i. Find the temperature u with

    -div(k grad u) = 0,    k du/dn = q  on the base,    u = 0  on the top,

and insulated sides. The output is the mean temperature of the base.

The matrix is sum_i k_i A_i, so the reduced one is a sum of nine small matrices, and a query
never touches the mesh. The flux q is a parameter: it may change from query to query too.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, say
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

options = command_line(__doc__).parse_args()

n = 24 if options.quick else 150
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))

# Tag the blocks from 0 to 8, in rows from the base upwards.
column, row, _ = (3 * Q.tabulate_dof_coordinates()).astype(np.int32).T
block_of_cell = column + 3 * row
blocks = mesh.meshtags(domain, 2, np.arange(len(row), dtype=np.int32), block_of_cell)
base = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
dx = ufl.Measure("dx", domain, subdomain_data=blocks)
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, base, 1))

k = [fem.Constant(domain, 1.0) for _ in range(9)]
q = fem.Constant(domain, 1.0)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = sum(k[i] * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i) for i in range(9))
L = q * v * ds(1)
top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))

# A field is now the nine conductivities. Example fields fit the basis to their range.
rng = np.random.default_rng(0)
problem = rfem.SketchedProblem(
    a,
    L,
    coefficient=k,
    parameters=[q],
    bcs=[fem.dirichletbc(0.0, top, V)],
    outputs=[v * ds(1)],
    basis=rfem.EnrichedBasis(),
    training=rng.uniform(0.1, 10, (100, 9)),
)

# One query reads the Constants' present values. Layers in series give q sum(1 / k) / 3.
for constant, value in zip(k, np.repeat([1.0, 2.0, 4.0], 3)):
    constant.value = value
q.value = 3.0
say(f"Layers of k = 1, 2 and 4 under q = 3: {problem.output()[0]:.4f}, and 1.75 by the formula")

# A batch has a row for each query, of the conductivities and of any parameter.
count = 1000 if options.quick else 100_000
conductivities = rng.uniform(0.1, 10, (count, 9))
fluxes = rng.uniform(0.5, 1.5, count)
problem.output(conductivities[:64])  # The first batch on a machine compiles its kernels.
start = time.perf_counter()
temperatures = problem.output(conductivities, parameters={q: fluxes})[:, 0]
say(f"{count:,} queries: {1e6 * (time.perf_counter() - start) / count:.3g} us each")
median, high = np.quantile(temperatures, [0.5, 0.99])
say(f"Base temperature: median {median:.3f}, 99th percentile {high:.3f}")

accurate = problem.output(conductivities[:50], parameters={q: fluxes[:50]}, rtol=1e-10)[:, 0]
say(f"Worst error of the first 50: {np.abs(temperatures[:50] / accurate - 1).max():.1e}")

hottest = conductivities[temperatures.argmax()]
shown = fem.Function(Q)
shown.x.array[:] = hottest[block_of_cell]
picture = options.output / "thermal_block.png"
rfem.plot_comparison(
    problem.solve_exact(hottest), problem.solve(hottest), picture, coefficient=shown
)
say(f"Wrote {picture}")
