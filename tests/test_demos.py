import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, io, mesh
from PIL import Image

DEMOS = Path(__file__).parents[1] / "demos"


def numbers(pattern, text):
    """The numbers at each # of the pattern."""
    match = re.search(pattern.replace("#", r"(-?\d[\d.]*(?:e[+-]\d+)?)"), text)
    assert match, f"no {pattern!r} in:\n{text}"
    values = [float(group) for group in match.groups()]
    return values if len(values) > 1 else values[0]


def assert_is_a_picture(path):
    with Image.open(path) as image:
        assert (np.ptp(np.asarray(image.convert("RGB")), axis=2) > 40).mean() > 0.05


@pytest.fixture
def run(tmp_path):
    """Run a demo as a user does, check its picture, and return what it printed."""

    def run(name, *arguments, ranks=1):
        command = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command += [sys.executable, DEMOS / f"demo_{name}.py", *arguments, "--quick"]
        done = subprocess.run(
            [*command, "--output", tmp_path / "new" / "folder"],
            cwd=tmp_path,
            env=dict(os.environ),
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Warning" not in done.stderr
        assert_is_a_picture(tmp_path / "new" / "folder" / f"{name}.png")
        return done.stdout

    return run


@pytest.fixture
def own_mesh(monkeypatch, tmp_path):
    """Run demo_own_mesh.py in this process, which saves seconds, and return its variables."""
    monkeypatch.syspath_prepend(DEMOS)

    def own_mesh(*arguments):
        monkeypatch.setattr(
            sys, "argv", ["demo", *map(str, arguments), "--quick", "--output", str(tmp_path)]
        )
        return runpy.run_path(str(DEMOS / "demo_own_mesh.py"))

    return own_mesh


@pytest.fixture
def wall(tmp_path):
    """A Gmsh file of the rectangle [0, 2] x [0, 1], in two materials that meet at x = 1."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.08)
    halves = [(2, gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
    gmsh.model.occ.fragment(halves[:1], halves[1:])
    gmsh.model.occ.synchronize()
    for dim, tag, name, left, right in [
        (2, 1, "brick", 0, 1),
        (2, 2, "foam", 1, 2),
        (1, 3, "inside", 0, 0),
        (1, 4, "outside", 2, 2),
        (1, 5, "joint", 1, 1),
    ]:
        found = gmsh.model.getEntitiesInBoundingBox(left - 0.1, -1, -1, right + 0.1, 2, 1, dim)
        gmsh.model.addPhysicalGroup(dim, [entity for _, entity in found], tag, name)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(tmp_path / "wall.msh"))
    gmsh.finalize()
    return tmp_path / "wall.msh"


def test_every_demo_is_tested_and_documented():
    manual = (DEMOS.parent / "docs" / "demos.md").read_text()
    for demo in DEMOS.glob("demo_*.py"):
        assert any(name.startswith(demo.stem.replace("demo_", "test_")) for name in globals())
        assert demo.name in manual


def test_ball_prints_its_error_and_a_race_at_matched_error(run):
    text = run("ball")
    sketched_time, error = numbers("Sketched solve: +# ms a field, mean L2 error #%", text)
    stock_time, stock_error = numbers("LinearProblem: +# ms a field, mean L2 error #%", text)
    assert 0 < stock_error <= error < 15
    assert numbers("Speed-up: +# times", text) == pytest.approx(
        stock_time / sketched_time, rel=0.02, abs=1
    )


def test_mpi_runs_on_two_ranks(run, tmp_path):
    text = run("mpi", ranks=2)
    assert sum(numbers(r"Cells on each rank: \[#, #\]", text)) == 6 * 12**3
    assert numbers("sketch: +#%", text) < 5
    assert numbers("rtol=1e-8: #", text) < 2e-8
    # With p near 1 the solution is near x - x^2 / 2, and x runs fastest in input order.
    solution = np.load(tmp_path / "new" / "folder" / "mpi_solution.npy").reshape(169, 13)
    x = np.linspace(0, 1, 13)
    np.testing.assert_allclose(solution.mean(axis=0), x - x**2 / 2, atol=0.03)


def test_high_contrast_is_repaired_and_each_remedy_works(run):
    text = run("high_contrast")
    assert text.count("AccuracyWarning") == 1
    assert numbers("Plain sketch: +L2 error #%", text) > 40
    assert numbers("Repaired: +L2 error #[^%]", text.replace("%", "e-2")) < 0.1
    assert numbers("reference: +L2 error #%", text) < 5
    assert numbers("training: +L2 error #%", text) < 5


def test_thermal_block_matches_layers_in_series(run):
    text = run("thermal_block", ranks=2)
    assert numbers("q = 3: #,", text) == pytest.approx(1.75, abs=1e-3)
    assert numbers("first 50: #", text) < 1e-3


def test_heat_matches_the_series_solution(run):
    text = run("heat")
    rates = (np.pi * (np.arange(50) + 0.5)) ** 2
    lacking = 2 / rates * np.exp(-0.6 * rates) * np.expm1(np.minimum(0.1 * rates, 50)) / rates / 0.1
    assert numbers("k = 1: #", text) == pytest.approx(1 - lacking.sum(), abs=0.005)
    low, high = numbers("in them: # to #", text)
    assert 0 < low < high < 1


def test_homogenisation_gives_symmetric_tensors_within_their_bounds(run):
    text = run("homogenisation")
    assert numbers("Within the bounds: #%", text) == 100
    assert numbers("asymmetry of a tensor: #", text) < 1e-10


def test_tracer_arrives_with_the_flow_and_spreads_about_that_time(run):
    text = run("tracer")
    assert numbers("k = 1: #", text) == pytest.approx(0.75, abs=0.03)
    early, late = numbers("from # to #", text)
    assert 0 < early < 0.6 and 1 < late < 3


def test_topology_stiffens_the_beam_and_reports_its_true_compliance(run):
    text = run("topology")
    first, last = numbers("# at first, # at the end", text)
    true, volume = numbers("PETSc: #, with a volume of #%", text)
    assert last < first / 4
    assert last == pytest.approx(true, rel=1e-4)
    assert volume == 50


def test_elasticity_sags_as_beam_theory_says(run):
    text = run("elasticity")
    euler_bernoulli = 1e6 * 24e3 * 12 / (20 * 30e9 * 0.2**2)
    assert numbers("beams: # um", text) == pytest.approx(euler_bernoulli, rel=0.15)
    sketched, accurate = numbers("# um sketched, # um with", text)
    assert sketched == pytest.approx(accurate, rel=0.02)


def test_uncertainty_respects_the_symmetry_of_its_problem(run):
    text = run("uncertainty", ranks=2)
    mean, low, high = numbers(r"\n +0\.5 +# \[#, #\]", text)
    assert low < mean < high < low + 0.03
    assert abs(mean - 0.5) < high - low


def test_inverse_fits_the_data_and_recovers_the_coefficient(run):
    text = run("inverse")
    fits = [numbers(f"{name}: .*misfit # times.* error #%", text) for name in ("BFGS", "Newton")]
    assert fits[0] == pytest.approx(fits[1], rel=0.02)
    assert fits[0][0] < 1.2
    assert fits[0][1] < 45


def test_mcmc_agrees_with_importance_sampling(run):
    text = run("mcmc")
    for mode in range(6):
        truth, mean, deviation, *check = numbers(rf"\n +{mode} +# +# +# +# +#", text)
        assert abs(mean - check[0]) < 0.25 * check[1]
        assert deviation == pytest.approx(check[1], rel=0.2)
        assert abs(truth - mean) < 4 * deviation < 4


def test_chains_mix_and_have_the_gradient_of_linear_problem(run):
    text = run("chains")
    assert numbers("R-hat #", text) < 1.1
    assert numbers("and #% of the steps", text) > 60
    assert numbers("LinearProblem's by #", text) < 1e-7


def test_tank_images_its_simulated_objects(run):
    misfit, _, score = numbers("misfit #% of the signal, # steps a second, score #", run("tank"))
    assert misfit < 20
    assert score > 0.75


def test_own_mesh_takes_names_and_numbers_and_writes_for_paraview(own_mesh, wall, tmp_path):
    demo = own_mesh(wall, "--dirichlet", "inside=20", "--flux", "4=3", "--material", "foam=0.1")
    x = demo["V"].tabulate_dof_coordinates()[:, 0]
    layered = 20 + 3 * np.minimum(x, 1) + 30 * np.maximum(x - 1, 0)
    np.testing.assert_allclose(demo["problem"].solve(demo["typical"]).x.array, layered, rtol=1e-4)

    assert_is_a_picture(tmp_path / "own_mesh.png")
    grid = pyvista.read(tmp_path / "own_mesh.pvd")[0]
    assert grid.cell_data["coefficient"].min() > 0
    assert (grid["sketched"][grid.points[:, 0] == 0] == 20).all()
    np.testing.assert_allclose(grid["sketched"], grid["exact"], rtol=0.02)


def gmsh_file(path, tdim=2, groups=(), **options):
    """Write a unit disc with a line apart from it, or a unit cylinder, with Gmsh's defaults."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if tdim == 2:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.addLine(gmsh.model.occ.addPoint(2, 0, 0), gmsh.model.occ.addPoint(2, 0, 1))
    else:
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    for dim, name in groups:
        gmsh.model.addPhysicalGroup(dim, [1], name=name)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(tdim)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


SERENDIPITY = {"ElementOrder": 2, "SecondOrderIncomplete": 1}


@pytest.mark.parametrize(
    ("rim", "settings"),
    [
        ("1", {}),
        ("boundary", {"Binary": 1, "MshFileVersion": 2.2}),
        ("boundary", {"groups": [(2, "all")]}),
        ("rim", {"groups": [(1, "rim")], "SaveAll": 1}),
        ("wall", {"groups": [(1, "rim"), (1, "wall"), (2, "all"), (2, "steel")]}),
        ("wall", {"groups": [(1, "rim"), (1, "wall"), (2, "a"), (2, "b")], "MshFileVersion": 2.2}),
        ("1", {"groups": [(1, "rim"), (2, "all")], "SaveAll": 1, "MshFileVersion": 2.2}),
    ],
)
def test_own_mesh_reads_what_gmsh_writes(monkeypatch, tmp_path, rim, settings):
    monkeypatch.syspath_prepend(DEMOS)
    from mesh_files import read_mesh

    domain, _, facets = read_mesh(gmsh_file(tmp_path / "disc.msh", **settings))
    assert fem.assemble_scalar(fem.form(1 * ufl.dx(domain))) == pytest.approx(np.pi, rel=0.03)
    if rim != "boundary":
        domain.topology.create_connectivity(1, 2)
        exterior = mesh.exterior_facet_indices(domain.topology)
        assert np.array_equal(facets.members[facets.number(rim)], exterior)


@pytest.mark.parametrize(
    ("tdim", "settings"),
    [
        (2, SERENDIPITY | {"RecombineAll": 1, "SubdivisionAlgorithm": 1}),
        (2, SERENDIPITY | {"ElementOrder": 3}),
        (3, SERENDIPITY | {"SubdivisionAlgorithm": 2, "MeshSizeMin": 0.6}),
    ],
)
def test_own_mesh_keeps_the_curves_of_incomplete_elements(monkeypatch, tmp_path, tdim, settings):
    monkeypatch.syspath_prepend(DEMOS)
    from mesh_files import read_mesh

    domain, _, facets = read_mesh(gmsh_file(tmp_path / "round.msh", tdim, **settings))
    assert fem.assemble_scalar(fem.form(1 * ufl.dx(domain))) == pytest.approx(np.pi, rel=1e-3)
    domain.topology.create_connectivity(tdim - 1, tdim)
    tagged = np.sort(np.concatenate(list(facets.members.values())))
    assert np.array_equal(tagged, mesh.exterior_facet_indices(domain.topology))


def test_own_mesh_solves_on_a_file_with_no_groups(own_mesh, tmp_path):
    demo = own_mesh(gmsh_file(tmp_path / "disc.msh"), "--dirichlet", "boundary=0", "--source", "4")
    radii = np.linalg.norm(demo["V"].tabulate_dof_coordinates(), axis=1)
    found = demo["problem"].solve(demo["typical"]).x.array
    np.testing.assert_allclose(found, 1 - radii**2, atol=0.04)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"groups": [(1, "rim")]}, "facets but no cells.*Physical Surface, or set Mesh.SaveAll"),
        ({"groups": [(1, "rim")], "SaveAll": 1, "MshFileVersion": 2.2}, "format 2 loses"),
        ({"ElementOrder": 4}, "its cells are Triangle 15.*order 3 at most"),
    ],
)
def test_own_mesh_names_what_gmsh_left_out(own_mesh, tmp_path, settings, message):
    with pytest.raises(SystemExit, match=message):
        own_mesh(gmsh_file(tmp_path / "disc.msh", **settings), "--dirichlet", "rim=0")


def test_own_mesh_reads_xdmf_on_two_ranks(run, tmp_path):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    domain.topology.create_connectivity(1, 2)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "square.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(mesh.meshtags(domain, 1, left, np.full_like(left, 7)), domain.geometry)
    text = run("own_mesh", "square.xdmf", "--dirichlet", "7=0", "--source", "1", ranks=2)
    assert numbers("Mean L2 error: +#%", text) < 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], r"nothing drives.*\n.*3 \(inside\), 4 \(outside\).*1 \(brick\), 2 \(foam\)"),
        (["--dirichlet", "9=1"], r"no facet tag '9'; the facet tags are 3 \(inside\)"),
        (["--material", "inside=1"], "no cell tag 'inside'"),
        (["--material", "1=0"], "must be positive, but cell tag 1 has 0"),
        (["--flux", "joint=1"], "tag 5 is inside the domain"),
        (["--flux", "3=1", "--dirichlet", "inside=0"], "tag 3 has both"),
    ],
)
def test_own_mesh_names_a_wrong_tag(own_mesh, wall, arguments, message):
    with pytest.raises(SystemExit, match=message):
        own_mesh(wall, *arguments)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.msh", None, "there is no file"),
        ("part.stl", "solid", r"must be a \.msh or \.xdmf file"),
        ("script.msh", "Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        ("cut.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 5", "cannot read"),
        ("text.xdmf", "cells", "not an XDMF file"),
        ("empty.xdmf", "<Xdmf><Domain/></Xdmf>", "holds no mesh"),
        (
            "alone.xdmf",
            "<Xdmf><Domain><Grid><Topology><DataItem Format='HDF'>gone.h5:/cells</DataItem>"
            "</Topology></Grid></Domain></Xdmf>",
            r"gone\.h5, which is missing",
        ),
    ],
)
def test_own_mesh_names_a_wrong_file(own_mesh, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(SystemExit, match=message):
        own_mesh(tmp_path / name, "--source", "1")


def test_own_mesh_solves_on_a_published_mesh_of_curved_cells(own_mesh, data, tmp_path):
    adapter = data / "meshes" / "adapter.msh"
    assert max(own_mesh(adapter, "--dirichlet", "top=1", "bottom=0")["errors"]) < 0.01
    assert_is_a_picture(tmp_path / "own_mesh.png")
    grid = pyvista.read(tmp_path / "own_mesh.pvd")[0]
    assert grid.n_cells == 5036
    assert grid.get_data_range("sketched") == pytest.approx((0, 1), abs=0.01)
