"""from_input_order and to_input_order."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from cases import Case, mesh_file, on_last_rank
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

pytestmark = [pytest.mark.ranks, pytest.mark.usefixtures("quick_compiles")]


def coordinates(space):
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_cells_and_nodes_follow_the_file(cell):
    case = Case(cell, 4)
    for space, points in ((case.Q, case.nodes[case.cells].mean(axis=1)), (case.V, case.nodes)):
        assert rfem.from_input_order(space, points.T).T == pytest.approx(coordinates(space))
        assert rfem.to_input_order(space, coordinates(space).T).T == pytest.approx(points)


def test_vectors_may_have_a_row_for_each_node():
    case = Case(n=4, vector=True)
    function = case.function(lambda x: x[:2])
    assert rfem.from_input_order(case.V, case.nodes) == pytest.approx(function.x.array)
    assert rfem.to_input_order(case.V, function) == pytest.approx(case.nodes.ravel())


def test_a_curved_mesh_gives_all_its_nodes_or_its_corners():
    case = Case(n=4, degree=2, curved=True)
    assert rfem.from_input_order(case.V, case.nodes.T).T == pytest.approx(coordinates(case.V))
    linear = fem.functionspace(case.mesh, ("Lagrange", 1))
    corners = case.nodes[np.unique(case.cells[:, :3])]
    assert rfem.to_input_order(linear, coordinates(linear).T).T == pytest.approx(corners)
    for points in (case.nodes, corners):
        assert rfem.from_input_order(linear, points.T).T == pytest.approx(coordinates(linear))


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
def test_dofs_between_nodes_have_one_order_on_any_number_of_ranks(cell):
    shared, alone = Case(cell, 2, 3), Case(cell, 2, 3, comm=MPI.COMM_SELF)
    found, expected = (rfem.to_input_order(c.V, coordinates(c.V).T).T for c in (shared, alone))
    assert found == pytest.approx(expected)
    assert found[: len(shared.nodes)] == pytest.approx(shared.nodes)


def test_a_round_trip_keeps_the_dtype_and_ignores_ghosts():
    case = Case(n=4)
    labels = np.arange(len(case.cells), dtype=np.int16)
    local = rfem.from_input_order(case.Q, labels)
    local[case.owned :] = -1
    for values in (local, local[: case.owned]):
        back = rfem.to_input_order(case.Q, values)
        assert back.dtype == np.int16 and (back == labels).all()


def test_a_file_may_have_nodes_that_no_cell_uses():
    nodes, cells = mesh_file("triangle", 4)
    case = Case(file=(np.vstack([[9.0, 9.0], nodes]), cells + 1))
    assert rfem.from_input_order(case.V, case.nodes[:, 0]) == pytest.approx(
        coordinates(case.V)[:, 0]
    )


def test_a_file_may_end_in_nodes_that_no_cell_uses():
    nodes, cells = mesh_file("triangle", 4)
    case = Case(file=(np.vstack([nodes, [[9.0, 9.0]] * 3]), cells), vector=True)
    assert rfem.from_input_order(case.V, case.nodes) == pytest.approx(coordinates(case.V).ravel())
    with pytest.raises(ValueError, match="the space has 50 entries"):
        rfem.from_input_order(case.V, np.ones((81, 2)))


def test_a_field_may_have_a_row_for_each_cell():
    case = Case(n=4, field=(2, 2))
    tensors = np.arange(3 * 32 * 4.0).reshape(3, 32, 2, 2)
    local = rfem.from_input_order(case.Q, tensors.reshape(3, -1))
    for shape in ((3, 32, 2, 2), (3, 32, 4)):
        assert (rfem.from_input_order(case.Q, tensors.reshape(shape)) == local).all()
    assert (rfem.from_input_order(case.Q, tensors[1]) == local[1]).all()
    rows = local[1].reshape(-1, 2, 2)
    assert (rfem.to_input_order(case.Q, rows) == tensors[1].ravel()).all()


def test_quadrature_points_follow_the_cells_of_the_file():
    case = Case(n=4)
    element = basix.ufl.quadrature_element("triangle", degree=2)
    space = fem.functionspace(case.mesh, element)
    rows = np.repeat(case.nodes[case.cells].mean(axis=1)[:, :1], 3, axis=1)
    local = rfem.from_input_order(space, rows)
    assert local[space.dofmap.list].T == pytest.approx(np.tile(coordinates(case.Q)[:, 0], (3, 1)))


def test_a_wrong_length_on_one_rank_raises_on_all():
    case = Case(n=4)
    with pytest.raises(ValueError, match=r"shape \(31,\), but the space has 32"):
        rfem.from_input_order(case.Q, np.ones(on_last_rank(31, 32)))
    with pytest.raises(ValueError, match=r"shape \(99,\)"):
        rfem.to_input_order(case.Q, np.ones(on_last_rank(99, case.owned)))


def test_a_function_of_another_space_is_refused():
    case = Case(n=4)
    with pytest.raises(ValueError, match="another function space"):
        rfem.to_input_order(case.Q, Case(n=4).p)


def test_a_moment_follows_its_cell_of_the_file():
    case, legendre = Case(n=2), basix.LagrangeVariant.legendre
    element = basix.ufl.element("DG", "triangle", 1, lagrange_variant=legendre)
    function = case.function(lambda x: x[0], fem.functionspace(case.mesh, element))
    means = rfem.to_input_order(function.function_space, function)[::3] * np.sqrt(2)
    assert means == pytest.approx(case.nodes[case.cells, 0].mean(axis=1))


def oriented_function(domain, family, degree):
    """Return a function that is far from any polynomial, so that all its moments count."""
    cell, gdim = domain.basix_cell(), domain.geometry.dim
    variant = {"lagrange_variant": basix.LagrangeVariant.legendre, "shape": (gdim,)}
    element = basix.ufl.element(
        family.split()[-1], cell, degree, **variant if family == "DG" else {}
    )
    if family.startswith("mixed"):
        element = basix.ufl.mixed_element([basix.ufl.element("P", cell, 3), element])
    function = fem.Function(fem.functionspace(domain, element))
    part = function.sub(1) if element.is_mixed else function
    part.interpolate(lambda x: 1 + x[:gdim] * (x[0] - 2 * x[1] + 3 * x[2]) + x[1::-1].sum(axis=0))
    if element.is_mixed:
        function.sub(0).interpolate(lambda x: x[0] + 3 * x[1] ** 3)
    function.x.scatter_forward()
    return function


def derived(domain, kind):
    tdim = domain.topology.dim
    domain.topology.create_entities(1)
    if kind == "refined":
        return mesh.refine(domain)[0]
    if kind == "submesh":
        cells = mesh.locate_entities(domain, tdim, lambda x: x[0] + x[1] < 1.7)
        return mesh.create_submesh(domain, tdim, cells)[0]
    return domain


@pytest.mark.parametrize(
    ("cell", "family", "degree", "kind"),
    [
        ("triangle", "RT", 1, "file"),
        ("triangle", "mixed BDM", 2, "file"),
        ("quadrilateral", "RTCF", 2, "file"),
        ("tetrahedron", "N1curl", 2, "file"),
        ("tetrahedron", "BDM", 2, "file"),
        ("hexahedron", "NCE", 2, "file"),
        ("triangle", "RT", 2, "submesh"),
        ("triangle", "DG", 2, "refined"),
        ("triangle", "mixed RT", 2, "refined"),
        ("tetrahedron", "N1curl", 3, "refined"),
    ],
)
def test_oriented_dofs_have_one_order_on_any_number_of_ranks(cell, family, degree, kind):
    shared, alone = (
        oriented_function(derived(Case(cell, 2, comm=comm).mesh, kind), family, degree)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    whole = rfem.to_input_order(alone.function_space, alone)
    assert rfem.to_input_order(shared.function_space, shared) == pytest.approx(whole, abs=1e-9)
    back = rfem.from_input_order(shared.function_space, [whole, -whole])
    assert back == pytest.approx(np.outer([1, -1], shared.x.array), abs=1e-9)
    if kind == "file":  # One rank only moves its values, as every release has.
        assert (np.sort(whole) == np.sort(alone.x.array)).all()


@pytest.mark.parametrize(("cell", "family"), [("triangle", "RT"), ("tetrahedron", "N1curl")])
def test_oriented_dofs_of_a_refined_mesh_do_not_depend_on_how_its_parent_was_listed(cell, family):
    nodes, cells = mesh_file(cell, 2)
    found = []
    for listed in (cells, np.roll(cells[::-1], 1, axis=1)):
        function = oriented_function(
            derived(Case(cell, file=(nodes, listed)).mesh, "refined"), family, 2
        )
        found.append(rfem.to_input_order(function.function_space, function))
    assert found[0] == pytest.approx(found[1], abs=1e-9)


def test_a_masked_value_becomes_nan():
    case = Case(n=2)
    values = np.ma.masked_equal(np.arange(8), 3)
    back = rfem.to_input_order(case.Q, rfem.from_input_order(case.Q, values))
    assert back == pytest.approx([0, 1, 2, np.nan, 4, 5, 6, 7], nan_ok=True)
    local = np.ma.masked_all(case.p.x.array.size)
    assert np.isnan(rfem.to_input_order(case.Q, [local])).all()
