"""The input order of meshes that have no file, and of files that look like them."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
from cases import COMM, make_mesh, mesh_file
from dolfinx import fem, io, mesh
from dolfinx.io.gmsh import model_to_mesh

import rfem_dolfinx as rfem
from rfem_dolfinx.forms.input_order import numbering
from rfem_dolfinx.io import format_1


def coordinates(space):
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


def refined(domain):
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


def repartitioned(domain):
    domain.topology.create_entities(1)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.refine(domain, partitioner=partitioner)[0]


def refined_in_a_corner(domain):
    domain.topology.create_entities(1)
    return mesh.refine(domain, mesh.locate_entities(domain, 1, lambda x: x.max(axis=0) < 0.51))[0]


def uniformly_refined(domain):
    for dim in range(1, domain.topology.dim):
        domain.topology.create_entities(dim)
    return mesh.uniform_refine(domain)


def half(domain):
    tdim = domain.topology.dim
    cells = mesh.locate_entities(domain, tdim, lambda x: x[0] < 0.51)
    return mesh.create_submesh(domain, tdim, cells)[0]


def elements(cell):
    linear, constant = basix.ufl.element("P", cell, 1), basix.ufl.element("DG", cell, 0)
    return [
        constant,
        linear,
        basix.ufl.element("P", cell, 3),
        basix.ufl.element("DG", cell, 1),
        basix.ufl.mixed_element([linear, constant]),
    ]


def marks(space):
    """A function of position that tells the dofs apart, in input order."""
    function = fem.Function(space)
    for index, part in enumerate(function.split() if space.num_sub_spaces else [function]):
        part.interpolate(lambda x, index=index: 10 * index + np.exp(x.T @ [1, 0.37, 0.113]))
    found = rfem.to_input_order(space, function)
    assert rfem.from_input_order(space, found) == pytest.approx(function.x.array)
    return found


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell", "steps"),
    [
        ("interval", [refined]),
        ("triangle", [refined]),
        ("triangle", [refined, refined]),
        ("triangle", [repartitioned]),
        ("triangle", [refined_in_a_corner]),
        ("triangle", [half]),
        ("triangle", [refined, half]),
        ("triangle", [half, refined]),
        ("triangle", [uniformly_refined]),
        ("quadrilateral", [uniformly_refined]),
        ("tetrahedron", [refined]),
        ("tetrahedron", [refined_in_a_corner]),
        ("tetrahedron", [uniformly_refined]),
        ("hexahedron", [uniformly_refined]),
        ("hexahedron", [half]),
    ],
    ids=lambda value: value if isinstance(value, str) else "-".join(f.__name__ for f in value),
)
def test_a_refined_mesh_or_a_submesh_has_one_order_on_any_number_of_ranks(cell, steps):
    nodes, cells = mesh_file(cell, {"interval": 30, "triangle": 6, "quadrilateral": 6}.get(cell, 2))
    # No two edges of one length, or DOLFINx itself would refine differently on other ranks.
    nodes = nodes + np.random.default_rng(0).uniform(0, 0.005, nodes.shape)
    shared, alone = (make_mesh(cell, nodes, cells, comm=comm) for comm in (COMM, MPI.COMM_SELF))
    for step in steps:
        shared, alone = step(shared), step(alone)
    for element in elements(cell):
        found, expected = (marks(fem.functionspace(each, element)) for each in (shared, alone))
        assert found == pytest.approx(expected)
    # The stated order: x runs fastest.
    Q = fem.functionspace(shared, ("DG", 0))
    assert (np.diff(rfem.to_input_order(Q, coordinates(Q)[:, -1])) > -1e-12).all()


def assert_follows_its_file(domain):
    for element in (("DG", 0), ("P", 1)):
        space = fem.functionspace(domain, element)
        assert (numbering(space).index == format_1.numbering(space).index).all()


@pytest.mark.parametrize("n", [1, 2, pytest.param(3, marks=pytest.mark.ranks), 8])
def test_a_grid_is_not_taken_for_a_refined_mesh(n):
    assert_follows_its_file(mesh.create_unit_interval(COMM, 4 * n))
    for diagonal in ("left", "right", "left_right", "right_left", "crossed"):
        kind = mesh.DiagonalType[diagonal]
        assert_follows_its_file(mesh.create_unit_square(COMM, n + 1, n, diagonal=kind))
        assert_follows_its_file(mesh.create_unit_square(COMM, 2 * n, 2 * n, diagonal=kind))
    assert_follows_its_file(mesh.create_unit_square(COMM, 4, n, mesh.CellType.quadrilateral))
    for cell in ("tetrahedron", "hexahedron"):
        assert_follows_its_file(mesh.create_unit_cube(COMM, 4, 2, n, mesh.CellType[cell]))


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_a_refined_mesh_that_was_written_to_a_file_follows_the_file(cell, shared_path):
    finer = refined(make_mesh(cell, *mesh_file(cell, 3)))
    with io.XDMFFile(COMM, shared_path / "finer.xdmf", "w") as file:
        file.write_mesh(finer)
    with io.XDMFFile(COMM, shared_path / "finer.xdmf", "r") as file:
        assert_follows_its_file(file.read_mesh())


@pytest.mark.parametrize(("tdim", "recombine"), [(1, 0), (2, 0), (2, 1), (3, 0)])
def test_a_mesh_that_gmsh_has_refined_follows_its_file(tdim, recombine):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
        gmsh.option.setNumber("Mesh.RecombineAll", recombine)
        occ = gmsh.model.occ
        add = {1: occ.addCircle, 2: occ.addDisk, 3: occ.addSphere}[tdim]
        add(0, 0, 0, *[1] * (2 if tdim == 2 else 1))
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(tdim, [tag for _, tag in gmsh.model.getEntities(tdim)])
        gmsh.model.mesh.generate(tdim)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
        gmsh.model.mesh.refine()
        assert_follows_its_file(model_to_mesh(gmsh.model, COMM, 0).mesh)
    finally:
        gmsh.finalize()
