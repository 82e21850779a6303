"""Draws the three panels of a comparison with PyVista, on one rank."""

import math
import os
import uuid
from pathlib import Path

import numpy as np
import pyvista

from rfem_dolfinx.plotting import tessellation

_PANELS = ("exact", "sketched", "error")
_SIMPLEX_TYPES = {1: pyvista.CellType.LINE, 2: pyvista.CellType.TRIANGLE, 3: pyvista.CellType.TETRA}


def make_grid(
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


def render(
    grid: pyvista.UnstructuredGrid,
    tdim: int,
    is_vector: bool,
    error: float,
    path: str | os.PathLike[str] | None,
) -> None:
    """Draw the grid into a PNG file, or into a window if there is no path."""
    titles = ["Exact", "Sketched", "Sketched - exact"]
    if is_vector:
        titles = [f"{title}, magnitude" for title in titles]
    titles[2] += f"\nrelative L2 error {100 * error:.3g}%"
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
