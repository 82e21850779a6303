"""Draws a scene with Matplotlib, which comes with PyVista and needs no driver."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from rfem_dolfinx.plotting.scene import Panel, Scene, label_format, outline
from rfem_dolfinx.plotting.tessellation import split_reference_cell

_DOTS_PER_INCH = 100
# A triangle has one colour, so a coarse surface is split into about this many.
_TRIANGLES = 40_000


def draw(scene: Scene, path: Path) -> None:
    """Draw into a PNG file."""
    width, height = np.divide(scene.pixels, _DOTS_PER_INCH)
    figure = Figure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")
    for axes, panel in zip(figure.subplots(*scene.shape), scene.panels):
        axes.set_title(panel.title, fontsize=15)
        if scene.is_graph:
            axes.plot(*panel.curve(), color="firebrick" if panel.name == "error" else "navy")
            axes.update_datalim([(0, limit) for limit in panel.limits], updatex=False)
            axes.set_xlabel("x")
            continue
        scale = ScalarMappable(Normalize(*panel.limits), panel.colours)
        _draw_cells(axes, scene, panel, scale)
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale()
        axes.set_axis_off()
        figure.colorbar(
            scale,
            ax=axes,
            location="bottom",
            shrink=0.7,
            ticks=np.linspace(*panel.limits, 3),
            format=label_format(*panel.limits),
        )
    figure.savefig(path, dpi=_DOTS_PER_INCH)


def _draw_cells(axes: Any, scene: Scene, panel: Panel, scale: ScalarMappable) -> None:
    """Paint the cells from the furthest to the nearest."""
    tdim = min(scene.tdim, 2)
    kind = pyvista.CellType.TRIANGLE if tdim == 2 else pyvista.CellType.LINE
    cells = panel.grid.cells_dict[kind]
    divisions = max(1, int(math.sqrt(_TRIANGLES / len(cells))))
    lattice = split_reference_cell(tdim, True, divisions)
    weights = np.column_stack([1 - lattice.points.sum(axis=1), lattice.points])[lattice.simplices]
    nodes = np.column_stack([panel.grid.points @ scene.axes.T, panel.grid[panel.name]])
    pieces = (weights @ nodes[cells][:, None]).reshape(-1, tdim + 1, 4)
    pieces = pieces[np.argsort(pieces[..., 2].mean(axis=1))]
    colours = np.array(scale.to_rgba(pieces[..., 3].mean(axis=1)))
    if tdim == 1:
        axes.add_collection(LineCollection(pieces[..., :2], colors=colours, linewidths=4))
        return
    normals = np.cross(pieces[:, 1, :3] - pieces[:, 0, :3], pieces[:, 2, :3] - pieces[:, 0, :3])
    facing = np.cos(np.arctan2(np.hypot(normals[:, 0], normals[:, 1]), np.abs(normals[:, 2])))
    colours[:, :3] *= 0.6 + 0.4 * facing[:, None]
    axes.add_collection(
        PolyCollection(pieces[..., :2], facecolors=colours, linewidths=0, antialiaseds=False)
    )
    if scene.is_flat:
        edges = outline(panel.grid)
        segments = np.asarray(edges.points)[edges.lines.reshape(-1, 3)[:, 1:], :2]
        axes.add_collection(LineCollection(list(segments), colors="gray", linewidths=0.7))
