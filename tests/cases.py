"""Small problems as a user writes them, with DOLFINx's own solution beside them.

Everything here works on any number of ranks. RFEM_TEST_PARTITION chooses how the cells are shared:
with "ghosts" the mesh has a layer of ghost cells, and with "idle" rank 0 owns no cells.
"""

import os
from collections import defaultdict
from functools import cache, cached_property
from itertools import count

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh
from dolfinx.fem.petsc import LinearProblem

import rfem_dolfinx as rfem

COMM = MPI.COMM_WORLD
PARTITION = os.environ.get("RFEM_TEST_PARTITION", "")
METHODS = {
    f"{type(basis).__name__}-{name}": {"basis": basis, "sketch": sketch}
    for basis in (rfem.EnrichedBasis(12), rfem.LaplacianBasis(12))
    for name, sketch in {
        "regions": rfem.RegionSketch(20),
        "projection": rfem.ExactProjection(),
        "norm": rfem.RowSampling(4000),
        "leverage": rfem.RowSampling(4000, scores="leverage"),
    }.items()
}
_prefixes = count()


@cache
def mesh_file(cell, n, curved=False):
    """Return the nodes and cells of a unit interval, square or cube, shuffled as a file's are."""
    kind = mesh.CellType[cell]
    if cell == "interval":
        grid = mesh.create_unit_interval(MPI.COMM_SELF, n)
    elif cell in ("triangle", "quadrilateral"):
        grid = mesh.create_unit_square(MPI.COMM_SELF, n, n, kind)
    else:
        grid = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    space = fem.functionspace(grid, ("Lagrange", 1 + curved))
    nodes = space.tabulate_dof_coordinates()[:, : grid.geometry.dim].round(12)
    # Sorted first, so that the result does not depend on how DOLFINx numbers a grid.
    generator = np.random.default_rng(0)
    order = np.lexsort(nodes.T)[generator.permutation(len(nodes))]
    nodes, cells = nodes[order], np.argsort(order)[space.dofmap.list]
    cells = cells[np.lexsort(cells.T)][generator.permutation(len(cells))]
    if curved:
        nodes[:, -1] += (
            0.3 * nodes[:, 0] * (1 - nodes[:, 0]) * (1 + nodes[:, -1] * (kind.value != 2))
        )
    return nodes, cells


def make_mesh(cell, nodes, cells, degree=1, comm=COMM):
    """Make a mesh whose input order is that of the arrays, shared among the ranks in strips."""
    idle = int("idle" in PARTITION and comm.size > 1)
    place = np.argsort(np.argsort(nodes[cells].mean(axis=1).sum(axis=1), kind="stable"))
    owners = idle + place * (comm.size - idle) // len(cells)
    homes = [[owner] for owner in owners]
    if "ghosts" in PARTITION and comm.size > 1:
        sides, holders = basix.topology(basix.CellType[cell])[-2], defaultdict(set)
        facets = [[frozenset(row[i] for i in side) for side in sides] for row in cells.tolist()]
        for owner, own in zip(owners, facets):
            for facet in own:
                holders[facet].add(owner)
        for home, own in zip(homes, facets):
            home += sorted({rank for facet in own for rank in holders[facet]} - set(home))
    element = basix.ufl.element("Lagrange", cell, degree, shape=nodes.shape[1:])
    if comm.rank > 0:
        nodes, cells, homes = nodes[:0], cells[:0], []

    def partition(*_):
        ranks = np.array([rank for home in homes for rank in home], dtype=np.int32)
        offsets = np.cumsum([0, *map(len, homes)], dtype=np.int32)
        return graph.adjacencylist(ranks, offsets)._cpp_object

    return mesh.create_mesh(comm, cells, element, nodes, partition if comm.size > 1 else None)


class Case:
    """Diffusion with a unit load, held at zero on the left and right. Tests change what they need.

    Tags 1 and 2 of ``ds`` are the left and right sides, and those of ``dx`` the two halves.
    """

    def __init__(
        self,
        cell="triangle",
        n=8,
        degree=1,
        *,
        vector=False,
        field=(),
        symmetric=False,
        curved=False,
        length=1.0,
        file=None,
        comm=COMM,
    ):
        nodes, cells = file or mesh_file(cell, n, curved)
        self.nodes, self.cells, self.length, self.comm = nodes * length, cells, length, comm
        self.mesh = make_mesh(cell, self.nodes, cells, 1 + curved, comm)
        self.dim, tdim = nodes.shape[1], self.mesh.topology.dim
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree, (self.dim,) if vector else None))
        element = basix.ufl.element("DG", cell, 0, shape=field or None, symmetry=symmetric or None)
        self.Q = fem.functionspace(self.mesh, element)
        self.p = fem.Function(self.Q, name="k")
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.mesh.topology.create_connectivity(tdim - 1, tdim)
        left, right = (self.side(0, at) for at in (0.0, 1.0))
        order = np.argsort(np.concatenate([left, right]))
        facets, names = np.concatenate([left, right]), np.repeat([1, 2], [len(left), len(right)])
        self.facet_tags = mesh.meshtags(self.mesh, tdim - 1, facets[order], np.int32(names[order]))
        self.midpoints = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]].mean(axis=1) / length
        halves = np.int32(1 + (self.midpoints[:, 0] > 0.5))
        self.cell_tags = mesh.meshtags(self.mesh, tdim, np.arange(len(halves), dtype="i"), halves)
        self.dx = ufl.Measure("dx", self.mesh, subdomain_data=self.cell_tags)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.facet_tags)
        self.f = self.constant(np.arange(1.0, self.dim + 1) if vector else 1.0)
        self.stiffness = ufl.inner(ufl.grad(self.u), ufl.grad(self.v))
        self.a = None if field else self.p * self.stiffness * self.dx
        self.L = ufl.inner(self.f, self.v) * self.dx
        self.bcs = [self.held(0, at, np.zeros(self.V.value_shape)) for at in (0.0, 1.0)]
        self.owned = self.Q.dofmap.index_map.size_local * self.Q.dofmap.index_map_bs

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=np.float64))

    def function(self, formula, space=None):
        function = fem.Function(space or self.V, name="given")
        function.interpolate(formula)
        return function

    def side(self, axis, at):
        return mesh.locate_entities_boundary(
            self.mesh, self.mesh.topology.dim - 1, lambda x: np.isclose(x[axis] / self.length, at)
        )

    def held(self, axis, at, value, component=None):
        """Return a Dirichlet condition on one side."""
        space = self.V if component is None else self.V.sub(component)
        dofs = fem.locate_dofs_topological(space, self.mesh.topology.dim - 1, self.side(axis, at))
        if isinstance(value, fem.Function):
            return fem.dirichletbc(value, dofs)
        return fem.dirichletbc(np.float64(value) if np.isscalar(value) else value, dofs, space)

    def noise(self, seed, deviation=0.3):
        """Return a smooth Gaussian field over the cells, the same on any number of ranks."""
        generator = np.random.default_rng(seed)
        waves, phases = generator.normal(0, 1 / 0.3, (3, 64)), generator.uniform(0, 2 * np.pi, 64)
        cells = np.argsort(self.Q.dofmap.list[:, 0])
        return deviation * np.sqrt(2 / 64) * np.cos(self.midpoints[cells] @ waves + phases).sum(1)

    def fields(self, number, deviation=0.3):
        return np.exp([self.noise(seed, deviation) for seed in range(number)])

    def sketched(self, **options):
        return rfem.SketchedProblem(self.a, self.L, coefficient=self.p, bcs=self.bcs, **options)

    def loaded(self, path, **options):
        return rfem.SketchedProblem.load(
            path, self.a, self.L, coefficient=self.p, bcs=self.bcs, **options
        )

    def exact(self, fields):
        """Solve with LinearProblem, for one field or for each row."""
        options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
        options |= {"pc_factor_mat_solver_type": "mumps"} if self.comm.size > 1 else {}
        problem = LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            petsc_options=options,
            petsc_options_prefix=f"case{next(_prefixes)}_",
        )
        before, rows = self.p.x.array.copy(), []
        for field in np.atleast_2d(fields):
            self.p.x.array[:] = field
            rows.append(problem.solve().x.array.copy())
        self.p.x.array[:] = before
        return np.array(rows) if np.ndim(fields) > 1 else rows[0]

    def integral(self, form):
        return self.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    def norm(self, row):
        function, square = self._square
        function.x.array[:] = row
        return np.sqrt(self.comm.allreduce(fem.assemble_scalar(square)))

    def error(self, found, exact):
        """Return the largest relative L2 error of some rows, or of a Function."""
        found = found.x.array if isinstance(found, fem.Function) else found
        pairs = zip(np.atleast_2d(found), np.atleast_2d(exact), strict=True)
        return np.max([self.norm(one - other) / self.norm(other) for one, other in pairs])

    @cached_property
    def _square(self):
        function = fem.Function(self.V)
        return function, fem.form(ufl.inner(function, function) * ufl.dx)


def on_last_rank(bad, good):
    """Return what is bad on one rank only. That rank owns cells."""
    return bad if COMM.rank == COMM.size - 1 else good
