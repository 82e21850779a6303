"""Draws a scene with PyVista, which needs an OpenGL driver."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pyvista

from rfem_dolfinx.plotting.scene import Panel, Scene, label_format, outline

_PROBE = """
import contextlib
with contextlib.suppress(ImportError):
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""
# Seconds after which the probe is taken to hang, as it may on a dead display.
_PATIENCE = 60


@cache
def has_driver() -> bool:
    """Tell whether VTK can render. Where it cannot it crashes, so another process tries."""
    try:
        done = subprocess.run(
            [sys.executable, "-c", _PROBE], capture_output=True, timeout=_PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0


def draw(scene: Scene, path: Path | None) -> None:
    """Draw into a PNG file, or into a window if there is no path."""
    # Without a display VTK warns of a "bad X server connection", then draws all the same.
    with pyvista.vtk_verbosity("error"):
        plotter = pyvista.Plotter(
            shape=scene.shape,
            window_size=list(scene.pixels),
            off_screen=True if path is not None else None,
            border=False,
            theme=pyvista.themes.DocumentTheme(),
        )
        try:
            for index, panel in enumerate(scene.panels):
                plotter.subplot(*np.unravel_index(index, scene.shape))
                if scene.is_graph:
                    _draw_curve(plotter, panel)
                else:
                    _draw_surface(plotter, scene, index)
                plotter.add_text(panel.title, position="upper_edge", font_size=11)
            if not scene.is_graph:
                plotter.link_views()
                _frame(plotter, scene)
            if path is None:
                plotter.show()
            else:
                plotter.screenshot(path, return_img=False)
        finally:
            plotter.close()


def _draw_curve(plotter: pyvista.Plotter, panel: Panel) -> None:
    x, values = panel.curve()
    low, high = panel.limits
    chart = pyvista.Chart2D(size=(0.94, 0.84), loc=(0.03, 0.0), x_label="x", y_label="")
    # Charts work in single precision, so they get the unit square and labels of our own.
    chart.line(
        (x - x.min()) / np.ptp(x),
        (values - low) / (high - low),
        color="firebrick" if panel.name == "error" else "navy",
        width=2.5,
    )
    for axis, ends in ((chart.x_axis, (x.min(), x.max())), (chart.y_axis, (low, high))):
        ticks = np.linspace(ends[0], ends[1], 5)
        axis.range = [-0.03, 1.03]
        axis.tick_locations = np.linspace(0, 1, 5)
        axis.tick_labels = [label_format(*ends) % tick for tick in ticks]
        axis.tick_label_size = 16
    chart.border_style = None
    plotter.add_chart(chart)


def _draw_surface(plotter: pyvista.Plotter, scene: Scene, index: int) -> None:
    panel = scene.panels[index]
    plotter.add_mesh(
        panel.grid.copy(deep=False),
        scalars=panel.name,
        clim=panel.limits,
        cmap=panel.colours,
        lighting=not scene.is_flat,
        ambient=0.6,
        diffuse=0.4,
        line_width=6,
        scalar_bar_args={
            "title": " " * (index + 1),  # PyVista merges bars of equal title
            "fmt": label_format(*panel.limits),
            "n_labels": 3,
            "label_font_size": 18,
            "position_x": 0.15,
            "position_y": 0.02,
            "width": 0.7,
            "height": 0.16 if scene.is_stacked else 0.1,
        },
    )
    if scene.is_flat and scene.tdim == 2:
        plotter.add_mesh(outline(panel.grid), color="gray", line_width=1)


def _frame(plotter: pyvista.Plotter, scene: Scene) -> None:
    """Aim the camera so that the domain fills a panel, between its title and its colour bar."""
    _, up, eye = scene.axes
    projected = np.asarray(scene.panels[0].grid.points) @ scene.axes[:2].T
    centre = (projected.min(axis=0) + projected.max(axis=0)) / 2 @ scene.axes[:2]
    width, height = np.ptp(projected, axis=0)
    rows, columns = scene.shape
    aspect = (scene.pixels[0] / columns) / (scene.pixels[1] / rows)
    plotter.enable_parallel_projection()
    plotter.camera_position = [tuple(centre + 3 * eye), tuple(centre), tuple(up)]
    plotter.camera.parallel_scale = (
        max(height / (0.56 if scene.is_stacked else 0.72), width / aspect / 0.9) / 2
    )
    plotter.camera.clipping_range = (1.0, 5.0)
