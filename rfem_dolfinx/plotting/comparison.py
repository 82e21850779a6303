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

from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.plotting import scene, tessellation, with_opengl


def plot_comparison(
    exact: fem.Function,
    sketched: fem.Function,
    path: str | os.PathLike[str] | None = None,
    *,
    coefficient: fem.Function | None = None,
) -> float:
    """Show the exact field, the sketched field and the error side by side.

    The two fields share a colour scale, and the relative L2 error is printed above the last
    panel. A solid is cut open through its middle, a vector field is shown by its magnitude, and
    a function on an interval is drawn as a curve. The panels of a long, flat domain are stacked.

    Collective: rank 0 draws the whole mesh, and its `path` is the one that counts.

    Args:
        exact: A Lagrange function, such as `problem.solve_exact()`.
        sketched: A Lagrange function on the same mesh, such as `problem.solve()`.
        path: The PNG file to write, which needs no display. Where there is no OpenGL driver
            either, Matplotlib draws it. Default: open a window.
        coefficient: A Lagrange or DG function on the same mesh, to show in a panel before the
            others. One that is positive and of high contrast is shown by its logarithm.

    Returns:
        The L2 norm of `sketched - exact` relative to that of `exact`, on every rank.

    Raises:
        TypeError: An argument is not a `Function`.
        ValueError: The functions do not match or are not finite, or `path` is not a PNG file.
        OSError: The file cannot be written. An earlier file of that name is left whole.
        RuntimeError: There is no `path`, and no display or no OpenGL driver.
    """
    named = {"exact": exact, "sketched": sketched}
    if coefficient is not None:
        named["coefficient"] = coefficient
    functions = [f for f in named.values() if isinstance(f, fem.Function)]
    ranks = Ranks(functions[0].function_space.mesh.comm if functions else MPI.COMM_SELF)
    with ranks.together("number of functions", len(named)):
        _check_functions(named)
        if ranks.rank == 0:
            _check_destination(path)

    domain = exact.function_space.mesh
    difference, norm = np.sqrt(ranks.sum(tessellation.squared_norms(exact, sketched)))
    error = float(difference / norm) if norm else (math.inf if difference else 0.0)

    degree = max(f.function_space.ufl_element().degree for f in functions)
    lattice = tessellation.lattice_for(domain, degree)
    points = lattice.points.astype(domain.geometry.x.dtype)
    x = ranks.stack_rows(tessellation.positions(domain, points), everywhere=False)
    values: list[Any] = [
        ranks.stack_rows(tessellation.values(f, points), everywhere=False) for f in functions
    ]

    with ranks.together():
        if x is not None:
            panels = [scene.coefficient_panel(lattice, x, each) for each in values[2:]]
            panels += scene.solution_panels(lattice, x, values[0], values[1], error)
            arranged = scene.arrange(panels, domain.topology.dim)
            if path is None:
                with_opengl.draw(arranged, None)
            else:
                _save(arranged, Path(path))
    return error


def _save(arranged: scene.Scene, path: Path) -> None:
    """Write beside `path` and rename, so that a failed write leaves no broken picture."""
    partial = path.with_name(f".{uuid.uuid4().hex}.png")
    try:
        if with_opengl.has_driver():
            with_opengl.draw(arranged, partial)
        else:
            from rfem_dolfinx.plotting import without_opengl  # Matplotlib is slow to import.

            without_opengl.draw(arranged, partial)
        partial.replace(path)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def _check_functions(named: dict[str, Any]) -> None:
    exact, sketched = named["exact"], named["sketched"]
    for name, function in named.items():
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}: "
                "copy a row into a Function's x.array first"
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
        if space.mesh.ufl_domain() != exact.function_space.mesh.ufl_domain():
            raise ValueError(f"exact and {name} must be on the same mesh")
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
        if not with_opengl.has_driver():
            raise RuntimeError(
                'a window needs an OpenGL driver, and none works: pass path="picture.png", or '
                "install Mesa (on Debian or Ubuntu: apt-get install libgl1 libegl1 libosmesa6)"
            )
        return
    path = Path(path)
    if path.suffix.lower() != ".png":
        raise ValueError(f"path must end in .png, but is {str(path)!r}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
