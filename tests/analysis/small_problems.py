"""Random small problems, and the paper's matrices for them from DOLFINx alone."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, graph, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from rfem_dolfinx import analysis


def on_the_first_rank(comm, ranks, kinds, cells, *_):
    count = len(cells[0]) // dolfinx.cpp.mesh.cell_num_vertices(kinds[0])
    return graph.adjacencylist(np.zeros((count, 1), dtype=np.int32))._cpp_object


@dataclass
class SmallProblem:
    """Diffusion on a graded, shaken box of side `length`, with p between 1 and `contrast`."""

    dimension: int = 2
    cells: int = 5
    length: float = 1.0
    contrast: float = 10.0
    grading: float = 1.0
    shake: float = 0.15
    fixed: str = "boundary"  # or "corner", "side", "nothing"
    value: float = 0.0
    seed: int = 0
    parallel: bool = False

    def __post_init__(self):
        create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
        comm = MPI.COMM_WORLD if self.parallel else MPI.COMM_SELF
        # ParMETIS, which conda's DOLFINx cuts meshes with, fails where no cell has a neighbour.
        options = {"partitioner": on_the_first_rank} if self.cells == 1 and self.parallel else {}
        domain = create[self.dimension - 1](comm, *[self.cells] * self.dimension, **options)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        unit = self.V.tabulate_dof_coordinates()[:, : self.dimension].copy()
        self.is_fixed = {
            "boundary": np.isclose(unit * (1 - unit), 0).any(axis=1),
            "side": np.isclose(unit[:, 0] * (1 - unit[:, 0]), 0),
            "corner": np.isclose(unit, 0).all(axis=1),
            "nothing": np.zeros(len(unit), dtype=bool),
        }[self.fixed]
        g = fem.Function(self.V)
        g.x.array[:] = self.value * (1 + unit.sum(axis=1))
        dofs = np.flatnonzero(self.is_fixed).astype(np.int32)
        self.bcs = [] if self.fixed == "nothing" else [fem.dirichletbc(g, dofs)]

        # Everything is a function of position, so that all partitions give the same problem.
        rng = np.random.default_rng(self.seed)
        waves = rng.uniform(50, 500, (self.dimension, 5))
        x = domain.geometry.x[:, : self.dimension]
        shaken = x + self.shake / self.cells * np.sin(x @ waves)[:, : self.dimension]
        shaken = np.where(np.isclose(x * (1 - x), 0), x.round(), shaken)
        Q = fem.functionspace(domain, ("DG", 0))
        noise = np.sin(Q.tabulate_dof_coordinates()[:, : self.dimension] @ waves)
        x[:] = self.length * shaken**self.grading
        self.p, f = fem.Function(Q), fem.Function(Q)
        self.p.x.array[:] = self.contrast ** ((1 + noise[:, 3]) / 2)
        f.x.array[:] = 1 + noise[:, 4]
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.a = self.p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.L = f * v * ufl.dx

    def sketched(self, **options):
        import rfem_dolfinx as rfem

        options.setdefault("reference", np.ones_like(self.p.x.array))
        options.setdefault("max_error", None)
        return rfem.SketchedProblem(self.a, self.L, coefficient=self.p, bcs=self.bcs, **options)

    @cached_property
    def stiffness(self):
        free = ~self.is_fixed
        return fem.assemble_matrix(fem.form(self.a)).to_dense()[np.ix_(free, free)]

    @cached_property
    def load(self):
        return fem.assemble_vector(fem.form(self.L)).array[~self.is_fixed].copy()

    @cached_property
    def solution(self):
        return np.linalg.solve(self.stiffness, self.load)

    def operators(self, size=4):
        d, dofs = self.dimension, self.V.dofmap.list
        corners = self.V.tabulate_dof_coordinates()[dofs, :d]
        vandermonde = np.concatenate([np.ones((len(dofs), d + 1, 1)), corners], axis=2)
        gradient = np.zeros((len(dofs), d, len(self.is_fixed)))
        np.put_along_axis(gradient, dofs[:, None, :], np.linalg.inv(vandermonde)[:, 1:], axis=2)
        D = gradient.reshape(len(dofs) * d, -1)[:, ~self.is_fixed]
        volumes = np.abs(np.linalg.det(vandermonde)) / (1, 2, 6)[d - 1]
        basis = np.linalg.eigh(D.T @ D).eigenvectors[:, :size]
        return analysis.Operators(D, volumes, self.p.x.array.copy(), basis, self.load)


@st.composite
def problems(draw, fixed=("boundary", "side", "corner")):
    dimension = draw(st.sampled_from([2, 3, 1]))
    return SmallProblem(
        dimension=dimension,
        cells=draw(st.integers(*{1: (8, 20), 2: (4, 7), 3: (3, 4)}[dimension])),
        length=10.0 ** draw(st.integers(-2, 2)),
        contrast=10.0 ** draw(st.integers(0, 4)),
        grading=draw(st.sampled_from([1.0, 1.5, 2.0])),
        fixed=draw(st.sampled_from(fixed)),
        seed=draw(st.integers(0, 1000)),
    )


def on_random_problems(examples=12, **options):
    quick = settings(max_examples=examples, deadline=None, derandomize=True, database=None)
    return lambda test: quick(given(case=problems(**options))(test))


def draw_grams(X, samples, repeats, distribution=None):
    """Return `repeats` independent sketches of X'X, cut from one long sketching matrix."""
    xi = analysis.row_norm_distribution(X) if distribution is None else distribution
    rows = analysis.sketching_matrix(xi, samples * repeats, seed=1).T @ X
    rows = rows.reshape(repeats, samples, -1)
    return repeats * rows.transpose(0, 2, 1) @ rows
