"""The forms of one benchmark problem."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints


@dataclass(frozen=True)
class Case:
    """What both `LinearProblem` and `SketchedProblem` are built from.

    Attributes:
        mesh: The mesh.
        a: The bilinear form.
        L: The load.
        coefficient: The function in `a` that changes between queries.
        bcs: The Dirichlet conditions.
        midpoints: Where each of its values stands, shape (values, 3): for DG0, the cell midpoints.
    """

    mesh: Mesh
    a: Any
    L: Any
    coefficient: fem.Function
    bcs: list[fem.DirichletBC]
    midpoints: np.ndarray

    @property
    def space(self) -> fem.FunctionSpace:
        """The space of the solution."""
        return self.a.arguments()[0].ufl_function_space()


def cell_midpoints(space: fem.FunctionSpace) -> np.ndarray:
    """Return the midpoints of this rank's cells, ghosts included, in a DG0 space's order."""
    mesh, dofs = space.mesh, space.dofmap.list[:, 0]
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim)
    midpoints = np.empty((len(dofs), 3))
    cells = np.arange(len(dofs), dtype=np.int32)
    midpoints[dofs] = compute_midpoints(mesh, mesh.topology.dim, cells)
    return midpoints
