"""Values at points: inside the mesh, just outside it, and far from it."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from cases import Case, make_mesh
from dolfinx import fem

from rfem_dolfinx.forms.points import point_rows
from rfem_dolfinx.forms.spaces import ranks_of

pytestmark = pytest.mark.ranks
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def where_read(case, points):
    """Return the place at which each point is read: the value there of the function x."""
    ranks = ranks_of(case.mesh)
    rows = point_rows({"sensors": points}, case.V, ranks)["sensors"]
    return ranks.sum(rows @ case.V.tabulate_dof_coordinates()[:, : case.dim])


@pytest.mark.parametrize("cell", CELLS)
def test_a_point_just_outside_is_read_at_the_nearest_point(cell):
    case = Case(cell, 3, length=1e-6)
    points = np.random.default_rng(0).uniform(-0.5, 1.5, (200, case.dim)).clip(-0.015, 1.015)
    assert where_read(case, 1e-6 * points) * 1e6 == pytest.approx(points.clip(0, 1), abs=1e-12)


@pytest.mark.parametrize("cell", CELLS[1:])
def test_points_are_found_in_curved_cells(cell):
    case = Case(cell, 2, degree=2, curved=True)
    points = np.random.default_rng(0).uniform(0.1, 0.99, (100, case.dim))
    points = np.vstack([points, case.nodes])
    assert where_read(case, points) == pytest.approx(points, abs=1e-10)


def test_a_sensor_on_a_circle_is_read_on_the_polygon_inside_it():
    rim = np.exp(2j * np.pi * np.arange(12) / 12)
    nodes = np.vstack([[0, 0], np.c_[rim.real, rim.imag]])
    case = Case(file=(nodes, np.array([[0, 1 + i, 1 + (i + 1) % 12] for i in range(12)])))
    sensor = np.array([[np.cos(np.pi / 12), np.sin(np.pi / 12)]])
    assert where_read(case, sensor) == pytest.approx(np.cos(np.pi / 12) * sensor)


@pytest.mark.parametrize("point", [[1.05, 0.5], [1e300, 0.5], [0.5, 0.5, 0.1]])
def test_a_point_plainly_outside_is_refused(point):
    with pytest.raises(ValueError, match=r"point 0 of sensors, .* is outside the mesh"):
        where_read(Case(n=4), np.array([point]))


@pytest.mark.parametrize("cell", ["prism", "pyramid"])
def test_a_point_is_read_in_the_prism_or_the_pyramid_that_holds_it(cell):
    corners = np.indices((2, 2, 2)).reshape(3, 8)[::-1].T
    nodes = np.vstack([corners, [[0.4, 0.55, 0.45]]])
    faces = basix.topology(basix.CellType.hexahedron)[2]
    cells = (
        [[0, 1, 2, 4, 5, 6], [1, 3, 2, 5, 7, 6]] if cell == "prism" else [[*f, 8] for f in faces]
    )
    domain = make_mesh(cell, nodes, np.array(cells), comm=MPI.COMM_SELF)
    space = fem.functionspace(domain, ("Lagrange", 1))
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (300, 3)).clip(-0.02, 1.02)
    points = np.vstack([points, nodes])
    rows = point_rows({"sensors": points}, space, ranks_of(domain))["sensors"]
    assert rows @ space.tabulate_dof_coordinates() == pytest.approx(points.clip(0, 1), abs=1e-9)
    # In any other cell, the shape functions would extrapolate.
    assert rows.min() > -1e-9


def test_a_fault_in_one_of_many_sets_of_points_is_named():
    case = Case(n=4)
    named = {"first": np.full((3, 2), 0.5), "second": np.array([[0.1, 0.1], [2.0, 0.5]])}
    with pytest.raises(ValueError, match=r"point 1 of second, at \(2, 0.5\)"):
        point_rows(named, case.V, ranks_of(case.mesh))
