"""Problems on the public meshes and on SPE10, random fields, and DOLFINx's own solve."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

import rfem_dolfinx as rfem

# For each mesh: the Dirichlet value on some facet tags, and the material of some cell tags.
MESHES = {
    "waveguide": ({1: 1.0, 2: 0.0}, {1: 11.5, 2: 1.0}),
    "adapter": ({2: 2.0, 3: -1.0}, {}),
    "flag": ({3: 1.0, 4: 0.0, 7: 3.0}, {1: 0.6, 2: 45.0}),
    "plate": ({2: 1.0, 3: 0.0, 4: 2.0}, {}),
    "beams": ({1: 0.5}, {}),
    "monoblock": ({9: 1200.0, 10: 373.0}, {6: 120.0, 7: 390.0, 8: 320.0}),
}


@dataclass
class Case:
    a: ufl.Form
    L: ufl.Form
    p: fem.Function
    bcs: list

    @cached_property
    def points(self):
        Q = self.p.function_space
        return Q.tabulate_dof_coordinates()[:, : Q.mesh.geometry.dim]

    @cached_property
    def _direct(self):
        options = {"ksp_type": "preonly", "pc_type": "cholesky", "ksp_error_if_not_converged": True}
        options["pc_factor_mat_solver_type"] = "mumps"
        return LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="real_", petsc_options=options
        )

    @cached_property
    def mass(self):
        v, u = self.a.arguments()
        return fem.assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx)).to_scipy()

    def sketched(self, **arguments):
        return rfem.SketchedProblem(self.a, self.L, coefficient=self.p, bcs=self.bcs, **arguments)

    def exact(self, fields):
        before, rows = self.p.x.array.copy(), []
        for field in fields:
            self.p.x.array[:] = field
            rows.append(self._direct.solve().x.array.copy())
        self.p.x.array[:] = before
        return np.array(rows)

    def errors(self, rows, exact, centred=False):
        if centred:
            weights = self.mass @ np.ones(exact.shape[1])
            mean = (exact @ weights / weights.sum())[:, None]
            rows, exact = rows - mean, exact - mean
        gap, size = ((x.T * (self.mass @ x.T)).sum(axis=0) for x in (rows - exact, exact))
        return np.sqrt(gap / size)

    def smooth(self, count, deviation, length=0.25, seed=0):
        """Lognormal fields whose correlation length is a share of the mesh's longest side."""
        rng, scale = np.random.default_rng(seed), length * np.ptp(self.points, axis=0).max()
        logs = []
        for _ in range(count):
            waves = rng.standard_normal((self.points.shape[1], 60)) / scale
            phases = (self.points @ waves + rng.uniform(0, 2 * np.pi, 60)).astype(np.float32)
            logs.append(np.cos(phases).sum(axis=1) / np.sqrt(30))
        return np.exp(deviation * np.array(logs, dtype=float))

    def balls(self, count, value, radius=0.1, shell=None, number=3, seed=0):
        """Fields of 1 with `value` in a few balls, or in their shells of the given thickness."""
        rng, (low, high) = np.random.default_rng(seed), (self.points.min(0), self.points.max(0))
        fields, side = np.ones((count, len(self.points))), (high - low).max()
        for field in fields:
            for centre in rng.uniform(0.3, 0.7, (number, len(low))) * (high - low) + low:
                depth = radius - np.linalg.norm(self.points - centre, axis=1) / side
                field[(depth > 0) & (depth < (shell or 1))] = value
        return fields


def diffusion(domain, held, source, degree=1):
    """-div(p grad u) = source, with u held at values on lists of facets."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    p.x.array[:] = 1.0
    u, v, dimension = ufl.TrialFunction(V), ufl.TestFunction(V), domain.topology.dim - 1
    domain.topology.create_connectivity(dimension, dimension + 1)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(V, dimension, facets), V)
        for value, facets in held
    ]
    a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Case(a, fem.Constant(domain, float(source)) * v * ufl.dx, p, bcs)


def sides(domain, where=lambda x: np.ones(x.shape[1], dtype=bool)):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def box(cells, dimension, degree=1):
    make = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = make(MPI.COMM_SELF, *[cells] * dimension)
    return diffusion(domain, [(0.0, sides(domain))], 1.0, degree)


def public_mesh(data, name):
    """The mesh with its own tags, non-zero boundary values, and its materials in p."""
    if name == "monoblock":
        folder = data / "meshes" / name
        with io.XDMFFile(MPI.COMM_SELF, folder / "mesh_domains.xdmf", "r") as file:
            domain = file.read_mesh(name="Grid")
            cells = file.read_meshtags(domain, name="Grid")
        domain.topology.create_connectivity(2, 3)
        with io.XDMFFile(MPI.COMM_SELF, folder / "mesh_boundaries.xdmf", "r") as file:
            facets = file.read_meshtags(domain, name="Grid")
    else:
        gdim = 2 if name in ("waveguide", "flag") else 3
        read = io.gmsh.read_from_msh(str(data / "meshes" / f"{name}.msh"), MPI.COMM_SELF, gdim=gdim)
        domain, cells, facets = read.mesh, read.cell_tags, read.facet_tags
    values, materials = MESHES[name]
    held = [(value, facets.find(tag)) for tag, value in values.items()]
    case = diffusion(domain, held, source=1.0 if len(held) == 1 else 0.0)
    for tag, value in materials.items():
        case.p.x.array[cells.find(tag)] = value
    return case


def spe10(data, hard):
    """One of the two cases, and the permeability of each layer."""
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [1200, 2200]], [60, 220], mesh.CellType.quadrilateral
    )
    ends = [
        (value, sides(domain, lambda x, y=y: np.isclose(x[1], y)))
        for value, y in ((1.0, 0), (0.0, 2200))
    ]
    case = diffusion(domain, [(0.0, sides(domain))] if hard else ends, float(hard))
    i, j = (case.points / [20, 10]).astype(int).T
    return case, np.load(data / "spe10_layers.npz")["kx"][:, j, i].astype(float, order="C")
