"""A picture of an exact solution, its sketch and their difference."""

from __future__ import annotations

import math
import os
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import pyvista
from dolfinx import fem

from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.plotting import rendering, tessellation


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
            grid = rendering.make_grid(lattice, x, exact_values, sketched_values)
            if domain.topology.dim == 3 and not any(e.discontinuous for e in elements):
                # Joined cells have no inner faces, which would show through as seams.
                grid = grid.clean(tolerance=1e-10 * grid.length, produce_merge_map=False)
            # Without a display VTK warns of a "bad X server connection", then draws all the same.
            with pyvista.vtk_verbosity("error"):
                rendering.render(grid, domain.topology.dim, exact_values.shape[2] > 1, error, path)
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
