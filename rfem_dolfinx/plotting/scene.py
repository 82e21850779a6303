"""What a picture shows: its panels, their colour scales and the view. Two modules can draw it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pyvista

from rfem_dolfinx.plotting.tessellation import Lattice

_SIMPLEX_TYPES = {1: pyvista.CellType.LINE, 2: pyvista.CellType.TRIANGLE, 3: pyvista.CellType.TETRA}
# A coefficient of more contrast is shown by its logarithm, or most of it would have one colour.
_LINEAR_CONTRAST = 20.0
# Panels are stacked if the domain is this much longer than it is high.
_LONG = 2.5


@dataclass(frozen=True)
class Panel:
    """One field: the point data ``name`` of ``grid``, between two limits of a colour map."""

    grid: pyvista.UnstructuredGrid
    name: str
    title: str
    limits: tuple[float, float]
    colours: str

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and values of a field on an interval, from left to right."""
        segments = self.grid.cells_dict[pyvista.CellType.LINE]
        x = np.asarray(self.grid.points[:, 0])
        segments = np.take_along_axis(segments, x[segments].argsort(axis=1), axis=1)
        order = segments[x[segments[:, 0]].argsort()].ravel()
        return x[order], np.asarray(self.grid[self.name])[order]


@dataclass(frozen=True)
class Scene:
    """Panels that share a view.

    Attributes:
        panels: Unless they are graphs, their grids are centred, of unit size, and cut open.
        tdim: The dimension of the cells.
        is_graph: Whether the fields are drawn as curves over x.
        is_flat: Whether the domain lies in a plane of constant z.
        is_stacked: Whether the panels stand in a column, and not in a row.
        axes: Three rows: the directions to the right, upwards, and towards the eye.
    """

    panels: list[Panel]
    tdim: int
    is_graph: bool
    is_flat: bool
    is_stacked: bool
    axes: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of panels."""
        return (len(self.panels), 1) if self.is_stacked else (1, len(self.panels))

    @property
    def pixels(self) -> tuple[int, int]:
        """The picture's width and height."""
        return (1100, 350 * len(self.panels)) if self.is_stacked else (500 * len(self.panels), 560)


def solution_panels(
    lattice: Lattice, x: np.ndarray, exact: np.ndarray, sketched: np.ndarray, error: float
) -> list[Panel]:
    """Return the three panels of a comparison, from arrays of shape (cells, points, components)."""
    grid = _grid(lattice, x, exact=exact, sketched=sketched, error=sketched - exact)
    is_vector = exact.shape[2] > 1
    suffix = ", magnitude" * is_vector
    shared = _limits(grid["exact"], grid["sketched"])
    largest = float(np.abs(grid["error"]).max()) or 1.0
    return [
        Panel(grid, "exact", f"Exact{suffix}", shared, "viridis"),
        Panel(grid, "sketched", f"Sketched{suffix}", shared, "viridis"),
        Panel(
            grid,
            "error",
            f"Sketched - exact{suffix}\n{error_label(error)}",
            (0.0 if is_vector else -largest, largest),
            "Reds" if is_vector else "RdBu_r",
        ),
    ]


def coefficient_panel(lattice: Lattice, x: np.ndarray, values: np.ndarray) -> Panel:
    """Return the panel of a coefficient, from arrays of shape (cells, points, components)."""
    grid = _grid(lattice, x, coefficient=values)
    title = "Coefficient" + ", magnitude" * (values.shape[2] > 1)
    shown = grid["coefficient"]
    if 0 < _LINEAR_CONTRAST * shown.min() < shown.max():
        grid["coefficient"] = np.log10(shown)
        title += ", log10"
    return Panel(grid, "coefficient", title, _limits(grid["coefficient"]), "cividis")


def error_label(error: float) -> str:
    """Return a relative error as text: a percentage, unless that would be all zeros."""
    if error == 0:
        return "no difference"
    if not 1e-4 <= error < 10:
        return f"relative L2 error {error:.2g}"
    return f"relative L2 error {100 * error:.3g}%"


def label_format(low: float, high: float) -> str:
    """Return enough digits to tell a scale's labels apart, even under a large offset."""
    return f"%.{3 + max(0, int(math.log10(max(abs(low), abs(high)) / (high - low))))}g"


def arrange(panels: list[Panel], tdim: int) -> Scene:
    """Choose the view, and cut a solid open through its middle."""
    whole = panels[0].grid
    extent = np.ptp(whole.points, axis=0)
    if tdim == 1 and not extent[1:].any():
        return Scene(panels, tdim, is_graph=True, is_flat=True, is_stacked=False, axes=np.eye(3))

    # Look along the shortest axis, which shows the largest section; near-ties go to z, then y.
    axis = int(np.argmin(extent * [1.04, 1.02, 1.0])) if extent[2] else 2
    normal = np.eye(3)[axis] * (-1 if axis == 1 else 1)
    up = np.eye(3)[1 if axis == 2 else 2]
    eye = normal + (0.45 * np.cross(up, normal) + 0.35 * up if extent[2] else 0)
    right = np.cross(up, eye)
    axes = np.array([right, np.cross(eye, right), eye])

    centre = np.array(whole.center)
    length = whole.length
    shown = {}
    for key, grid in {id(panel.grid): panel.grid for panel in panels}.items():
        # OpenGL works in single precision, which cannot hold a small mesh far from the origin.
        grid.points = (grid.points - centre) / length
        shown[key] = _cut_open(grid, normal) if tdim == 3 else grid
    return Scene(
        [replace(panel, grid=shown[id(panel.grid)]) for panel in panels],
        tdim,
        is_graph=False,
        is_flat=not extent[2],
        is_stacked=extent[0] > _LONG * extent[1:].max(),
        axes=axes / np.linalg.norm(axes, axis=1, keepdims=True),
    )


def outline(grid: pyvista.UnstructuredGrid) -> pyvista.PolyData:
    """Return a flat domain's boundary. A small error is white, like the background."""
    return _joined(grid).extract_feature_edges(
        feature_edges=False, manifold_edges=False, non_manifold_edges=False, clear_data=True
    )


def _cut_open(grid: pyvista.UnstructuredGrid, normal: np.ndarray) -> pyvista.DataSet:
    """Return the surface of the far half, with each cell's own values on it."""
    # Just off the middle, where structured meshes have a layer of faces.
    origin = 1e-5 * normal
    corners = grid.cells_dict[pyvista.CellType.TETRA]
    # Inner faces would show through as seams, so the outer ones are found on the joined cells.
    grid.cell_data["cell"] = np.arange(len(corners))
    places = np.asarray(grid.points)
    surface = _joined(grid).clip(normal=normal, origin=origin)
    surface = surface.extract_surface(algorithm="dataset_surface").triangulate()
    cells = corners[surface.cell_data["cell"]]
    triangles = np.asarray(surface.points)[surface.regular_faces]
    edges = places[cells[:, 1:]] - places[cells[:, :1]]
    weights = (triangles - places[cells[:, :1]]) @ np.linalg.pinv(edges)
    weights = np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2)
    fields = {name: weights @ np.asarray(grid[name])[cells, None] for name in grid.point_data}
    return _grid(Lattice(np.eye(3, 2), np.arange(3)[None]), triangles, **fields)


def _joined(grid: pyvista.UnstructuredGrid) -> pyvista.UnstructuredGrid:
    return grid.clean(tolerance=1e-10, produce_merge_map=False)


def _grid(lattice: Lattice, x: np.ndarray, **fields: np.ndarray) -> pyvista.UnstructuredGrid:
    """Build a grid of separate cells. A vector field is stored as its magnitude."""
    cells, per_cell, _ = x.shape
    simplices = per_cell * np.arange(cells)[:, None, None] + lattice.simplices
    tdim = lattice.points.shape[1]
    grid = pyvista.UnstructuredGrid(
        {_SIMPLEX_TYPES[tdim]: simplices.reshape(-1, tdim + 1)}, x.reshape(-1, 3)
    )
    for name, field in fields.items():
        shown = field if field.shape[2] == 1 else np.linalg.norm(field, axis=2)
        grid.point_data[name] = shown.ravel()
    return grid


def _limits(*fields: np.ndarray) -> tuple[float, float]:
    low = float(min(map(np.min, fields)))
    high = float(max(map(np.max, fields)))
    if high - low <= 1e-13 * abs(high):
        return low - (abs(low) or 1.0), high + (abs(high) or 1.0)
    # Rounded, so that a label reads 0 and not -6e-17.
    digits = 6 - math.floor(math.log10(high - low))
    return round(low, digits) + 0.0, round(high, digits) + 0.0
