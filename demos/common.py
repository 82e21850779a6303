"""What the demos share: their command line, random fields, error measure and flat pictures."""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem


def command_line(lesson: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every demo has."""
    parser = argparse.ArgumentParser(
        description=lesson, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small run, of a few seconds")
    parser.add_argument(
        "--output", type=_folder, default="output", help="where to write (default: output)"
    )
    return parser


def _folder(name: str) -> Path:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot make folder {name}: {error.strerror}") from error
    return Path(name)


def say(text: object) -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def gaussian_modes(space: fem.FunctionSpace, length: float, count: int = 100) -> np.ndarray:
    """Return random Fourier features at a DG0 space's cells, shape (cells, count).

    With z standard normal, `modes @ z` is a Gaussian field of variance 1 whose covariance is
    near exp(-d^2 / (2 length^2)). It is the same field on any number of ranks.
    """
    frequencies = np.random.default_rng(0).normal(scale=1 / length, size=(3, count // 2))
    phases = space.tabulate_dof_coordinates() @ frequencies
    return np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(count // 2)


def relative_error(exact: fem.Function, other: fem.Function) -> float:
    """Return the L2 norm of `other - exact`, relative to that of `exact`."""
    w = fem.Function(exact.function_space)
    square = fem.form(ufl.inner(w, w) * ufl.dx)
    norms = []
    for values in (other.x.array - exact.x.array, exact.x.array):
        w.x.array[:] = values
        norms.append(w.function_space.mesh.comm.allreduce(fem.assemble_scalar(square)) ** 0.5)
    return norms[0] / norms[1] if norms[0] else 0.0


def require_one_rank() -> None:
    """Stop a demo that is written for one rank."""
    if MPI.COMM_WORLD.size > 1:
        raise SystemExit("this demo runs on one rank: start it without mpiexec")


def draw(axes: Any, space: fem.FunctionSpace, values: np.ndarray, title: str, **style: Any) -> None:
    """Draw a P1 or DG0 field of a triangle mesh on Matplotlib axes, with a colour bar."""
    if space.ufl_element().degree == 0:
        x, cells = space.mesh.geometry.x, space.mesh.geometry.dofmaps[0]
        image = axes.tripcolor(x[:, 0], x[:, 1], cells, facecolors=values, **style)
    else:
        x, cells = space.tabulate_dof_coordinates(), space.dofmap.list
        image = axes.tripcolor(x[:, 0], x[:, 1], cells, values, shading="gouraud", **style)
    axes.set(title=title, aspect="equal")
    axes.margins(0)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
