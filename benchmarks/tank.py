"""The tank workload: a disc with 32 electrodes, and a cylinder with two rings of 16."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.cache import cached
from benchmarks.case import Case, cell_midpoints
from benchmarks.meshing import simplices

ELECTRODES = 32
CONTACT_IMPEDANCE = 1e-3
_UNIT = np.eye(ELECTRODES)
# As in KTC2023: 76 current patterns between pairs, and the 31 differences of neighbours.
CURRENTS = np.vstack([_UNIT - np.roll(_UNIT, gap, axis=1) for gap in (2, 7, 16)])[:76]
MEASURE = (_UNIT - np.roll(_UNIT, 1, axis=1))[:-1]


@dataclass(frozen=True)
class Tank:
    """A body and its electrodes.

    Attributes:
        body: Conduction in the body alone, with no load.
        tags: The electrodes' facets, tagged from 0.
    """

    body: Case
    tags: mesh.MeshTags


def make_tank(dimension: int, size: float) -> Tank:
    """Return the unit disc, or the cylinder of height 1 on it, in cells of edge `size`."""
    stored = cached(f"tank-{dimension}-{size:g}", lambda: _generate(dimension, size))
    cell = "triangle" if dimension == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dimension,))
    domain = mesh.create_mesh(MPI.COMM_SELF, stored["cells"], element, stored["nodes"])
    domain.topology.create_connectivity(dimension - 1, dimension)
    wall = mesh.exterior_facet_indices(domain.topology)
    x, y, z = mesh.compute_midpoints(domain, dimension - 1, wall).T
    around = ELECTRODES // (dimension - 1)
    place = np.arctan2(y, x) * around / (2 * np.pi)
    covered = np.abs(place - place.round()) < 0.25
    if dimension == 3:
        covered &= np.abs(np.abs(z - 0.5) - 0.22) < 0.12
    values = (place.round() % around + around * (z > 0.5)).astype(np.int32)
    tags = mesh.meshtags(domain, dimension - 1, wall[covered], values[covered])

    V = fem.functionspace(domain, ("Lagrange", 1))
    p = fem.Function(fem.functionspace(domain, ("DG", 0)))
    p.x.array[:] = 1.0
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, 0.0) * v * ufl.dx
    return Tank(Case(domain, a, L, p, [], cell_midpoints(p.function_space)), tags)


def _generate(dimension: int, size: float) -> dict[str, np.ndarray]:
    def shape(occ: Any) -> None:
        if dimension == 2:
            occ.addDisk(0, 0, 0, 1, 1)
        else:
            occ.addCylinder(0, 0, 0, 0, 0, 1, 1)

    return simplices(shape, dimension, size)
