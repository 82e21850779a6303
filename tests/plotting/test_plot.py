import os
import subprocess
import sys
import textwrap

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from PIL import Image

from rfem_dolfinx.plotting import scene, with_opengl
from rfem_dolfinx.plotting.comparison import plot_comparison

SELF = MPI.COMM_SELF


def curved_sector():
    """One quadratic triangle, with a side on the unit circle."""
    x = np.array([[0, 0], [1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return mesh.create_mesh(SELF, np.arange(6)[None], ufl.Mesh(element), x)


MESHES = {
    "interval": lambda: mesh.create_unit_interval(SELF, 6),
    "triangle": lambda: mesh.create_unit_square(SELF, 4, 4),
    "quadrilateral": lambda: mesh.create_unit_square(SELF, 4, 4, mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(SELF, 4, 4, 4),
    "hexahedron": lambda: mesh.create_unit_cube(SELF, 2, 2, 2, mesh.CellType.hexahedron),
    "curved": curved_sector,
}


def function(domain, formula, degree=1, shape=()):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree, shape)))
    u.interpolate(lambda x: np.tile(formula(x), (*shape, 1)) if shape else formula(x))
    return u


def wave(x):
    return np.sin(3 * x[0]) + x[1] + x[2]


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB")).astype(int)


def panels(path):
    """The three panels, without their titles and colour bars."""
    return np.split(pixels(path)[75:-80], 3, axis=1)


def coloured(panel):
    return np.ptp(panel, axis=2) > 40


def yellow(panel):
    """Where the panel shows the top of the fields' colour scale."""
    return (panel[..., 0] > 150) & (panel[..., 1] > 150) & (panel[..., 2] < 70)


@pytest.fixture
def pair():
    domain = MESHES["triangle"]()
    return function(domain, wave), function(domain, lambda x: 0.9 * wave(x))


@pytest.mark.parametrize(
    ("cell", "degree", "shape"),
    [
        ("interval", 3, ()),
        ("triangle", 3, (2,)),
        ("quadrilateral", 2, ()),
        ("tetrahedron", 2, ()),
        ("hexahedron", 1, (3,)),
        ("curved", 1, ()),
    ],
)
def test_every_space_is_drawn_in_three_panels(tmp_path, cell, degree, shape):
    domain = MESHES[cell]()
    exact = function(domain, wave, degree, shape)
    sketched = function(domain, lambda x: 0.9 * wave(x), degree, shape)
    assert plot_comparison(exact, sketched, tmp_path / "u.png") == pytest.approx(0.1)
    for panel in panels(tmp_path / "u.png"):
        assert coloured(panel).mean() > (0.003 if cell == "interval" else 0.2)
    assert [path.name for path in tmp_path.iterdir()] == ["u.png"]


@pytest.mark.parametrize("cell", ["interval", "curved", "tetrahedron"])
def test_matplotlib_draws_the_same_picture(tmp_path, monkeypatch, cell):
    domain = MESHES[cell]()
    exact, sketched = function(domain, wave), function(domain, lambda x: wave(x) / 2)
    monkeypatch.setattr(with_opengl, "has_driver", lambda: False)
    assert plot_comparison(exact, sketched, tmp_path / "u.png") == pytest.approx(0.5)
    shown = panels(tmp_path / "u.png")
    assert min(coloured(panel).mean() for panel in shown) > (0.003 if cell == "interval" else 0.2)
    if cell == "curved":
        assert yellow(shown[0][:-30]).any() and not yellow(shown[1][:-30]).any()


WITHOUT_A_DRIVER = """
    from mpi4py import MPI
    from dolfinx import fem, mesh
    from rfem_dolfinx.plotting import comparison, with_opengl

    u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 3, 3), ("P", 1)))
    u.interpolate(lambda x: x[0])
    comparison.plot_comparison(u, u, "u.png")
    assert not with_opengl.has_driver()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a driver")
def test_a_picture_is_written_where_vtk_would_crash(tmp_path):
    # This window needs a display, and there is none.
    settings = os.environ | {"VTK_DEFAULT_OPENGL_WINDOW": "vtkXOpenGLRenderWindow"}
    settings.pop("DISPLAY", None)
    command = [sys.executable, "-c", textwrap.dedent(WITHOUT_A_DRIVER)]
    subprocess.run(command, cwd=tmp_path, env=settings, check=True, timeout=300)
    assert coloured(panels(tmp_path / "u.png")[0]).mean() > 0.2
    assert [path.name for path in tmp_path.iterdir()] == ["u.png"]


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_coefficient_of_high_contrast_is_shown_first_by_its_logarithm(tmp_path, cell):
    domain = MESHES[cell]()
    u, p = function(domain, wave), fem.Function(fem.functionspace(domain, ("DG", 0)))
    p.interpolate(lambda x: 1e8 ** x[0])
    plot_comparison(u, u, tmp_path / "u.png", coefficient=p)
    first = np.split(pixels(tmp_path / "u.png")[75:-80], 4, axis=1)[0]
    drawn = first[first.min(axis=2) < 200]
    # The scale runs from blue to yellow. On a linear one, nearly all would be blue.
    assert 0.3 < (drawn[:, 0] > drawn[:, 2]).mean() < 0.7
    other = function(MESHES[cell](), wave)
    with pytest.raises(ValueError, match="exact and coefficient must be on the same mesh"):
        plot_comparison(u, u, tmp_path / "u.png", coefficient=other)


@pytest.mark.parametrize(
    ("error", "label"), [(0, "no difference"), (3.21e-9, "error 3.2e-09"), (0.01234, "error 1.23%")]
)
def test_a_small_error_is_not_labelled_as_zero(error, label):
    assert scene.error_label(error).endswith(label)


def test_error_figure_and_outline_follow_curved_cells(tmp_path):
    domain = curved_sector()
    exact, sketched = function(domain, wave, 2), function(domain, wave, 1)
    dx = ufl.dx(degree=8)
    difference, norm = (fem.assemble_scalar(fem.form(f**2 * dx)) for f in (sketched - exact, exact))
    error = plot_comparison(exact, sketched, tmp_path / "u.png")
    assert error == pytest.approx(np.sqrt(difference / norm), rel=1e-10)

    rows, columns = np.nonzero(coloured(panels(tmp_path / "u.png")[0]))
    assert len(rows) / (np.ptp(rows) * np.ptp(columns)) == pytest.approx(np.pi / 4, abs=0.04)


def test_fields_share_a_colour_scale(tmp_path):
    domain = MESHES["triangle"]()
    plot_comparison(
        function(domain, wave), function(domain, lambda x: wave(x) / 2), tmp_path / "u.png"
    )
    exact, sketched, _ = panels(tmp_path / "u.png")
    assert yellow(exact).any()
    assert not yellow(sketched).any()


def test_a_solid_is_cut_open(tmp_path):
    bubble = function(MESHES["tetrahedron"](), lambda x: np.prod(x * (1 - x), axis=0))
    assert plot_comparison(bubble, bubble, tmp_path / "u.png") == 0
    assert yellow(panels(tmp_path / "u.png")[0]).sum() > 100


def test_units_and_offsets_leave_the_colours_unchanged(tmp_path, pair):
    plot_comparison(*pair, tmp_path / "plain.png")
    x = pair[0].function_space.mesh.geometry.x
    x[:, :2] = 1e-3 * x[:, :2] + 1e4
    for u in pair:
        u.x.array[:] = 1e-14 * (u.x.array + 1e8)
    plot_comparison(*pair, tmp_path / "scaled.png")
    for plain, scaled in zip(panels(tmp_path / "plain.png"), panels(tmp_path / "scaled.png")):
        assert np.abs(plain - scaled).mean() < 1


def test_zero_solutions_have_zero_error(tmp_path):
    zero = function(MESHES["triangle"](), lambda x: 0 * x[0])
    assert plot_comparison(zero, zero, tmp_path / "u.png") == 0


def test_bad_input_is_named_and_writes_nothing(tmp_path, pair):
    exact, sketched = pair
    domain, path = exact.function_space.mesh, tmp_path / "u.png"
    vector = function(domain, wave, shape=(2,))
    for other, fault, message in [
        (sketched.x.array, TypeError, "sketched must be a dolfinx.fem.Function, not ndarray"),
        (function(MESHES["triangle"](), wave), ValueError, "same mesh"),
        (vector, ValueError, r"shape \(\), but sketched of \(2,\)"),
        (vector.sub(0), ValueError, "collapse"),
        (fem.Function(fem.functionspace(domain, ("N1curl", 1))), ValueError, "Lagrange"),
        (function(domain, lambda x: np.nan * x[0]), ValueError, "sketched has NaN"),
    ]:
        with pytest.raises(fault, match=message):
            plot_comparison(exact, other, path)
    with pytest.raises(ValueError, match=r"must end in \.png"):
        plot_comparison(exact, sketched, tmp_path / "u.txt")
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        plot_comparison(exact, sketched, tmp_path / "missing" / "u.png")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_no_display_asks_for_a_path(monkeypatch, pair):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(RuntimeError, match=r"no display.*path="):
        plot_comparison(*pair)


ON_THREE_RANKS = """
    import resource, signal
    from mpi4py import MPI
    import basix.ufl, numpy as np, pytest, ufl
    from dolfinx import fem, graph, mesh
    from rfem_dolfinx.plotting.comparison import plot_comparison

    def pair(domain):
        exact, sketched = (fem.Function(fem.functionspace(domain, ("P", 2))) for _ in range(2))
        exact.interpolate(lambda x: np.sin(3 * x[0]) + x[1] * x[2])
        sketched.interpolate(lambda x: np.sin(3.1 * x[0]) + x[1] * x[2])
        return exact, sketched

    def all_but_rank_0(comm, parts, types, cells):
        owners = 1 + np.arange(len(cells[0]) // 4, dtype=np.int32) % 2
        return graph.adjacencylist(owners[:, None])._cpp_object

    comm = MPI.COMM_WORLD
    whole = mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3)
    exact, sketched = pair(mesh.create_unit_cube(comm, 3, 3, 3, partitioner=all_but_rank_0))
    assert comm.allgather(exact.x.array.size > 0) == [False, True, True]
    error = plot_comparison(exact, sketched, "parallel.png")
    serial = plot_comparison(*pair(whole), "serial.png") if comm.rank == 0 else None
    assert error == pytest.approx(comm.bcast(serial))

    # The disk fills up half way through the file.
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limit[1]))
    with pytest.raises(OSError, match="cannot write parallel.png"):
        plot_comparison(sketched, exact, "parallel.png")
    resource.setrlimit(resource.RLIMIT_FSIZE, limit)

    if comm.rank == 2:
        sketched.x.array[0] = np.inf
    with pytest.raises(ValueError, match="sketched has NaN or infinite"):
        plot_comparison(exact, sketched, "bad.png")
"""


def test_ranks_draw_one_whole_picture_and_share_their_faults(tmp_path):
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py"]
    command += ["-c", textwrap.dedent(ON_THREE_RANKS)]
    # os.environ leaves out the variables that this process's own MPI has set.
    subprocess.run(command, cwd=tmp_path, env=dict(os.environ), check=True, timeout=300)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["parallel.png", "serial.png"]
    assert np.abs(pixels(tmp_path / "parallel.png") - pixels(tmp_path / "serial.png")).mean() < 0.2
