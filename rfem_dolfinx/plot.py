"""A picture of an exact solution, its sketch and their difference."""

from __future__ import annotations

import math
import os
import sys
import uuid
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import pyvista
from dolfinx import fem

from rfem_dolfinx import tessellation
from rfem_dolfinx.online.ranks import Ranks

_PANELS = ("exact", "sketched", "error")
_SIMPLEX_TYPES = {1: pyvista.CellType.LINE, 2: pyvista.CellType.TRIANGLE, 3: pyvista.CellType.TETRA}


def plot_comparison(
    exact: fem.Function, sketched: fem.Function, path: str | os.PathLike[str] | None = None
) -> float:
    """Show the exact field, the sketched field and the error side by side.

    The two fields share a colour scale, and the relative L2 error is printed above the third
    panel. A solid is cut open through its middle, a vector field is shown by its magnitude, and
    a function on an interval is drawn as a curve. The panels of a long, flat domain are stacked.

    Collective: rank 0 draws the whole mesh, and its `path` is the one that counts.

    Args:
        exact: A Lagrange function, such as `problem.solve_exact()`.
        sketched: A Lagrange function on the same mesh, such as `problem.solve()`.
        path: The PNG file to write, which needs no display. Default: open a window.

    Returns:
        The L2 norm of `sketched - exact` relative to that of `exact`, on every rank.

    Raises:
        TypeError: An argument is not a `Function`.
        ValueError: The functions do not match or are not finite, or `path` is not a PNG file.
        OSError: The file cannot be written. An earlier file of that name is left whole.
        RuntimeError: There is neither a `path` nor a display.
    """
    functions = [f for f in (exact, sketched) if isinstance(f, fem.Function)]
    comm = functions[0].function_space.mesh.comm if functions else MPI.COMM_SELF
    ranks = Ranks(comm)
    with ranks.together():
        _check_functions(exact, sketched)
        if ranks.rank == 0:
            _check_destination(path)

    domain = exact.function_space.mesh
    difference, norm = np.sqrt(ranks.sum(tessellation.squared_norms(exact, sketched)))
    error = float(difference / norm) if norm else (math.inf if difference else 0.0)

    elements = [f.function_space.ufl_element() for f in functions]
    lattice = tessellation.lattice_for(domain, max(element.degree for element in elements))
    points = lattice.points.astype(domain.geometry.x.dtype)
    pieces = comm.gather(
        (
            tessellation.positions(domain, points),
            *(tessellation.values(f, points) for f in functions),
        )
    )

    with ranks.together():
        if pieces is not None:
            x, exact_values, sketched_values = (np.concatenate(part) for part in zip(*pieces))
            grid = _grid(lattice, x, exact_values, sketched_values)
            if domain.topology.dim == 3 and not any(e.discontinuous for e in elements):
                # Joined cells have no inner faces, which would show through as seams.
                grid = grid.clean(tolerance=1e-10 * grid.length, produce_merge_map=False)
            # Without a display VTK warns of a "bad X server connection", then draws all the same.
            with pyvista.vtk_verbosity("error"):
                _render(grid, domain.topology.dim, exact_values.shape[2] > 1, error, path)
    return error


def _check_functions(exact: Any, sketched: Any) -> None:
    for name, function in (("exact", exact), ("sketched", sketched)):
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}: "
                "copy a solution row into a Function's x.array first"
            )
        space = function.function_space
        element = space.ufl_element()
        if element.is_mixed or element.family_name not in ("P", "Q"):
            raise ValueError(f"{name} must be in a Lagrange space, not {element.family_name}")
        if np.iscomplexobj(function.x.array):
            raise ValueError(f"{name} must be real, not {function.x.array.dtype}")
        if space.component():
            raise ValueError(f"{name} is a view of a larger function: pass {name}.collapse()")
        if not np.isfinite(function.x.array).all():
            raise ValueError(f"{name} has NaN or infinite values, so it cannot be drawn")
    if exact.function_space.mesh.ufl_domain() != sketched.function_space.mesh.ufl_domain():
        raise ValueError("exact and sketched must be on the same mesh")
    if exact.ufl_shape != sketched.ufl_shape:
        raise ValueError(
            f"exact has values of shape {exact.ufl_shape}, but sketched of {sketched.ufl_shape}"
        )


def _check_destination(path: str | os.PathLike[str] | None) -> None:
    if path is None:
        has_display = sys.platform != "linux" or any(
            map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))
        )
        if not (has_display or pyvista.OFF_SCREEN or "ipykernel" in sys.modules):
            raise RuntimeError('there is no display to open a window on: pass path="picture.png"')
        return
    path = Path(path)
    if path.suffix.lower() != ".png":
        raise ValueError(f"path must end in .png, but is {str(path)!r}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")


def _grid(
    lattice: tessellation.Lattice, x: np.ndarray, exact: np.ndarray, sketched: np.ndarray
) -> pyvista.UnstructuredGrid:
    """Build one grid from arrays of shape (cells, lattice points, components)."""
    cells, per_cell, components = exact.shape
    simplices = per_cell * np.arange(cells)[:, None, None] + lattice.simplices
    tdim = lattice.points.shape[1]
    grid = pyvista.UnstructuredGrid(
        {_SIMPLEX_TYPES[tdim]: simplices.reshape(-1, tdim + 1)}, x.reshape(-1, 3)
    )
    for name, field in zip(_PANELS, (exact, sketched, sketched - exact)):
        field = field.reshape(-1, components)
        grid.point_data[name] = field[:, 0] if components == 1 else np.linalg.norm(field, axis=1)
    return grid


def _render(
    grid: pyvista.UnstructuredGrid,
    tdim: int,
    is_vector: bool,
    error: float,
    path: str | os.PathLike[str] | None,
) -> None:
    titles = ["Exact", "Sketched", "Sketched - exact"]
    if is_vector:
        titles = [f"{title}, magnitude" for title in titles]
    titles[2] += "\nrelative L2 error " + (
        f"{100 * error:.3g}%" if error > 1e-5 else f"{error:.1e}"
    )
    largest = float(np.abs(grid["error"]).max()) or 1.0
    shared = _limits(grid["exact"], grid["sketched"])
    limits = [shared, shared, (0.0 if is_vector else -largest, largest)]

    extent = np.ptp(grid.points, axis=0)
    is_graph = tdim == 1 and not extent[1:].any()
    stacked = not is_graph and extent[0] > 2.5 * extent[1:].max()
    plotter = pyvista.Plotter(
        shape=(3, 1) if stacked else (1, 3),
        window_size=[1100, 1050] if stacked else [1500, 560],
        off_screen=True if path is not None else None,
        border=False,
        theme=pyvista.themes.DocumentTheme(),
    )
    try:
        if is_graph:
            _draw_curves(plotter, grid, titles, limits)
        else:
            colours = ["viridis", "viridis", "Reds" if is_vector else "RdBu_r"]
            _draw_surfaces(plotter, grid, tdim, titles, limits, colours)
        if path is None:
            plotter.show()
        else:
            _save(plotter, Path(path))
    finally:
        plotter.close()


def _limits(*fields: np.ndarray) -> tuple[float, float]:
    low, high = float(min(map(np.min, fields))), float(max(map(np.max, fields)))
    if high - low <= 1e-13 * abs(high):
        return low - (abs(low) or 1.0), high + (abs(high) or 1.0)
    # Rounded, so that a label reads 0 and not -6e-17.
    digits = 6 - math.floor(math.log10(high - low))
    return round(low, digits) + 0.0, round(high, digits) + 0.0


def _label_format(low: float, high: float) -> str:
    """Return enough digits to tell the labels apart, even under a large offset."""
    return f"%.{3 + max(0, int(math.log10(max(abs(low), abs(high)) / (high - low))))}g"


def _draw_curves(
    plotter: pyvista.Plotter,
    grid: pyvista.UnstructuredGrid,
    titles: list[str],
    limits: list[tuple[float, float]],
) -> None:
    segments = grid.cells_dict[pyvista.CellType.LINE]
    x = np.asarray(grid.points[:, 0])
    segments = np.take_along_axis(segments, x[segments].argsort(axis=1), axis=1)
    order = segments[x[segments[:, 0]].argsort()].ravel()
    for panel, (name, title, (low, high)) in enumerate(zip(_PANELS, titles, limits)):
        plotter.subplot(0, panel)
        chart = pyvista.Chart2D(size=(0.94, 0.84), loc=(0.03, 0.0), x_label="x", y_label="")
        # Charts work in single precision, so they get the unit square and labels of our own.
        chart.line(
            (x[order] - x.min()) / np.ptp(x),
            (grid[name][order] - low) / (high - low),
            color="firebrick" if name == "error" else "navy",
            width=2.5,
        )
        for axis, ends in ((chart.x_axis, (x.min(), x.max())), (chart.y_axis, (low, high))):
            ticks = np.linspace(ends[0], ends[1], 5)
            axis.range = [-0.03, 1.03]
            axis.tick_locations = np.linspace(0, 1, 5)
            axis.tick_labels = [_label_format(*ends) % tick for tick in ticks]
            axis.tick_label_size = 16
        chart.border_style = None
        plotter.add_chart(chart)
        plotter.add_text(title, position="upper_edge", font_size=11)


def _draw_surfaces(
    plotter: pyvista.Plotter,
    grid: pyvista.UnstructuredGrid,
    tdim: int,
    titles: list[str],
    limits: list[tuple[float, float]],
    colours: list[str],
) -> None:
    # OpenGL works in single precision, which cannot hold a small mesh far from the origin.
    grid.points = (grid.points - grid.center) / grid.length
    extent = np.ptp(grid.points, axis=0)
    # Look along the shortest axis, which shows the largest section; near-ties go to z, then y.
    axis = int(np.argmin(extent * [1.04, 1.02, 1.0])) if extent[2] else 2
    normal, up = np.eye(3)[axis] * (-1 if axis == 1 else 1), np.eye(3)[1 if axis == 2 else 2]
    right = np.cross(up, normal)
    eye = normal if extent[2] == 0 else normal + 0.45 * right + 0.35 * up
    if tdim == 3:
        # Just off the middle, where structured meshes have a layer of faces.
        grid = grid.clip(normal=normal, origin=1e-5 * normal)

    for panel, name in enumerate(_PANELS):
        plotter.subplot(*np.unravel_index(panel, plotter.shape))
        plotter.add_mesh(
            grid.copy(deep=False),
            scalars=name,
            clim=limits[panel],
            cmap=colours[panel],
            lighting=bool(extent[2]),
            ambient=0.6,
            diffuse=0.4,
            line_width=6,
            scalar_bar_args={
                "title": " " * (panel + 1),  # PyVista merges bars of equal title
                "fmt": _label_format(*limits[panel]),
                "n_labels": 3,
                "label_font_size": 18,
                "position_x": 0.15,
                "position_y": 0.02,
                "width": 0.7,
                "height": 0.16 if plotter.shape[0] > 1 else 0.1,
            },
        )
        if not extent[2] and tdim == 2:
            # A small error is white, like the background, so draw where the domain ends.
            outline = grid.clean(produce_merge_map=False, tolerance=1e-10).extract_feature_edges(
                feature_edges=False, manifold_edges=False, non_manifold_edges=False, clear_data=True
            )
            plotter.add_mesh(outline, color="gray", line_width=1)
        plotter.add_text(titles[panel], position="upper_edge", font_size=11)
    plotter.link_views()
    _frame(plotter, np.asarray(grid.points), eye, up)


def _frame(plotter: pyvista.Plotter, points: np.ndarray, eye: np.ndarray, up: np.ndarray) -> None:
    """Aim the camera so that the points fill a panel, between its title and its colour bar."""
    eye = eye / np.linalg.norm(eye)
    right = np.cross(up, eye)
    right /= np.linalg.norm(right)
    screen = np.array([right, np.cross(eye, right)])
    projected = points @ screen.T
    centre = (projected.min(axis=0) + projected.max(axis=0)) / 2 @ screen
    width, height = np.ptp(projected, axis=0)
    rows, columns = plotter.shape
    aspect = (plotter.window_size[0] / columns) / (plotter.window_size[1] / rows)
    plotter.enable_parallel_projection()
    plotter.camera_position = [tuple(centre + 3 * eye), tuple(centre), tuple(up)]
    plotter.camera.parallel_scale = (
        max(height / (0.56 if rows > 1 else 0.72), width / aspect / 0.9) / 2
    )
    plotter.camera.clipping_range = (1.0, 5.0)


def _save(plotter: pyvista.Plotter, path: Path) -> None:
    """Write beside `path` and rename, so that a failed write leaves no broken picture."""
    partial = path.with_name(f".{uuid.uuid4().hex}.png")
    try:
        plotter.screenshot(partial, return_img=False)
        partial.replace(path)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)
