"""Diffusion on your own mesh, with uncertain materials.

For each field p, find u with

    -div(p grad u) = f,    u = g  on the --dirichlet tags,    p du/dn = h  on the --flux tags,

and no flux elsewhere. p is each cell's --material value times exp(0.5 G), for a smooth Gaussian
field G of variance 1. A tag is a number, a Gmsh physical name, or "boundary" for the whole
boundary. Run with the mesh alone to list its tags. For example:

    python demos/demo_own_mesh.py part.msh --dirichlet boundary=0 --source 1
    python demos/demo_own_mesh.py part.msh --dirichlet inlet=1 outlet=0 --material 1=400 2=15
    python demos/demo_own_mesh.py cells.xdmf --facets facets.xdmf --dirichlet 10=20 --flux 9=1e6
"""

import argparse
import math
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, relative_error, say
from dolfinx import fem, io, mesh
from mesh_files import read_mesh

import rfem_dolfinx as rfem


def finite(text: str) -> float:
    """Parse a finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def assignment(text: str) -> tuple[str, float]:
    """Parse TAG=VALUE."""
    try:
        tag, value = text.rsplit("=", 1)
        return tag, finite(value)
    except ValueError:
        message = f"expected TAG=VALUE with a finite value, such as 3=1.5, but got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


parser = command_line(__doc__)
parser.add_argument("mesh", type=Path, help="a .msh or .xdmf file")
parser.add_argument("--facets", type=Path, help="an .xdmf file of facet tags, if they are apart")
parser.add_argument("--source", type=finite, default=0.0, help="f (default: 0)")
for flag, meaning in [
    ("--dirichlet", "g on a facet tag"),
    ("--flux", "h on a facet tag, positive into the domain"),
    ("--material", "typical p on a cell tag (default: 1)"),
]:
    parser.add_argument(
        flag,
        type=assignment,
        nargs="+",
        action="extend",
        default=[],
        metavar="TAG=VALUE",
        help=meaning,
    )
options = parser.parse_args()
comm = MPI.COMM_WORLD

# Read the mesh, and check the command line against it before any long work.
try:
    domain, cell_tags, facet_tags = read_mesh(options.mesh, options.facets)
    tdim = domain.topology.dim
    domain.topology.create_connectivity(tdim - 1, tdim)
    exterior = mesh.exterior_facet_indices(domain.topology)
    if "boundary" not in facet_tags.names:
        facet_tags.members["boundary"] = exterior
    facets = facet_tags.members
    dirichlet = {facet_tags.number(tag): g for tag, g in options.dirichlet}
    fluxes = {facet_tags.number(tag): h for tag, h in options.flux}
    materials = {cell_tags.number(tag): value for tag, value in options.material}
    for tag in fluxes:
        if tag in dirichlet:
            raise ValueError(f"facet tag {tag} has both --dirichlet and --flux: give it one")
        if not comm.allreduce(np.isin(facets[tag], exterior).sum()):
            raise ValueError(f"facet tag {tag} is inside the domain, so it can have no --flux")
    for tag, value in materials.items():
        if value <= 0:
            raise ValueError(f"--material must be positive, but cell tag {tag} has {value:g}")
    if not (options.source or any(fluxes.values()) or len(set(dirichlet.values())) > 1):
        raise ValueError(
            "nothing drives the solution: give a --source, a --flux, or two different "
            f"--dirichlet values.\nIn {options.mesh.name}, {facet_tags}; {cell_tags}."
        )
except ValueError as error:
    raise SystemExit(f"error: {error}" if comm.rank == 0 else 1) from None

V = fem.functionspace(domain, ("Lagrange", 1))
Q = fem.functionspace(domain, ("DG", 0))
p = fem.Function(Q, name="coefficient")
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, options.source) * v * ufl.dx
domains = []
for index, tag in enumerate(fluxes):
    sides = np.intersect1d(facets[tag], exterior)
    kind = fem.IntegralType.exterior_facet
    domains.append((index, fem.compute_integration_domains(kind, domain.topology, sides)))
ds = ufl.Measure("ds", domain, subdomain_data=domains)
for index, h in enumerate(fluxes.values()):
    L += fem.Constant(domain, h) * v * ds(index)
bcs = [
    fem.dirichletbc(g, fem.locate_dofs_topological(V, tdim - 1, facets[tag]), V)
    for tag, g in dirichlet.items()
]

# The typical materials are the reference: the sketch is exact there, however much they differ.
typical = np.ones(p.x.array.size)
for tag, value in materials.items():
    typical[cell_tags.members[tag]] = value
problem = rfem.SketchedProblem(a, L, coefficient=p, bcs=bcs, reference=typical)
say(problem)

x = domain.geometry.x
corners = comm.allgather([x.min(axis=0), x.max(axis=0)] if len(x) else np.empty((0, 3)))
medium = rfem.RandomField(
    Q, length=0.25 * np.ptp(np.vstack(corners), axis=0).max(), std=0.5, log=True
)
count = 8 if options.quick else 64
# The first batch on a machine compiles its kernels.
solutions = problem.solve_many(typical * medium.sample(count, seed=0))
fields = typical * medium.sample(count, seed=1)
start = time.perf_counter()
problem.solve_many(fields, out=solutions)
say(f"Solve:          {1e3 * (time.perf_counter() - start) / count:.3g} ms a field")
say(f"Routes taken:   {problem.counts}")
errors = [relative_error(problem.solve_exact(field), problem.solve(field)) for field in fields[:4]]
say(f"Mean L2 error:  {100 * np.mean(errors):.3g}%")

p.x.array[:] = fields[0]
exact, sketched = problem.solve_exact(), problem.solve()
exact.name, sketched.name = "exact", "sketched"
rfem.plot_comparison(exact, sketched, options.output / "own_mesh.png", coefficient=p)
with io.VTKFile(comm, options.output / "own_mesh.pvd", "w") as file:
    file.write_function([exact, sketched, p])
say(f"Wrote {options.output / 'own_mesh.png'} and, for ParaView, {options.output / 'own_mesh.pvd'}")
