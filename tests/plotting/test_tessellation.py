import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from rfem_dolfinx.plotting import tessellation


@pytest.mark.parametrize("tdim", [1, 2, 3])
@pytest.mark.parametrize("is_simplex", [True, False])
@pytest.mark.parametrize("divisions", [1, 3])
def test_simplices_cover_the_reference_cell_once(tdim, is_simplex, divisions):
    lattice = tessellation.split_reference_cell(tdim, is_simplex, divisions)
    corners = lattice.points[lattice.simplices]
    edges = corners[:, 1:] - corners[:, :1]
    volume = np.abs(np.linalg.det(edges)).sum() / math.factorial(tdim)
    assert volume == pytest.approx(1 / math.factorial(tdim) if is_simplex else 1)

    rng = np.random.default_rng(0)
    probes = rng.dirichlet(np.ones(tdim + 1), 200)[:, 1:] if is_simplex else rng.random((200, tdim))
    local = np.einsum("psi,sij->psj", probes[:, None] - corners[:, 0], np.linalg.inv(edges))
    inside = (local > 0).all(axis=2) & (local.sum(axis=2) < 1)
    assert (inside.sum(axis=1) == 1).all()


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_cubic_vector_fields_are_sampled_exactly(cell):
    def cubic(x):
        return np.array([x[0] ** 3 - x[1] * x[2], x[0] * x[1] ** 2])

    domain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, cell)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 3, (2,))))
    u.interpolate(cubic)
    points = tessellation.lattice_for(domain, 3).points
    expected = cubic(tessellation.positions(domain, points).T).T
    assert len(points) > u.function_space.dofmap.list.shape[1]
    np.testing.assert_allclose(tessellation.values(u, points), expected, atol=1e-12)
