"""Writes samples and their solutions to disk, in chunks that survive a crash."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rfem_dolfinx.arguments import check_share
from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.input_order import numbering
from rfem_dolfinx.kernels.compile import kernel
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.problem import NonlinearProblem, SketchedProblem
from rfem_dolfinx.query.batch import in_range
from rfem_dolfinx.query.route import EXACT
from rfem_dolfinx.query.sampler import Sampler, Samples
from rfem_dolfinx.uq.draws import Draw, Draws, checked_count, entropy_of, named_by_sample
from rfem_dolfinx.uq.ensemble import Ensemble, cell_places, solution_places
from rfem_dolfinx.uq.random_field import RandomField

# Each call solves so many samples again, to see that its problem and draw are the data set's.
_CHECKED_SAMPLES = 2
# Their tolerance, if a problem is too ill-conditioned for the usual one.
_LOOSE = 1e-4
# Groups meet, to hear of errors, after so many chunks each. A meeting waits for the slowest, and
# the times of single writes vary severalfold.
_CHUNKS_IN_A_TURN = 8


def write_dataset(
    problem: SketchedProblem | NonlinearProblem,
    draw: Draw,
    samples: int,
    path: str | os.PathLike[str],
    *,
    seed: int | np.random.Generator,
    rtol: float | None = None,
    solutions: bool = True,
    dtype: Any = np.float64,
    comm: MPI.Comm | None = None,
) -> None:
    """Draw fields, solve for them, and write both to a Zarr 3 group. It needs the extra ``zarr``.

    The arrays ``fields``, ``solutions``, ``outputs`` and ``xi``, those that apply, have a row for
    each sample, in input order. ``points`` and ``cells`` are the mesh. A row that has yet to be
    written reads as NaN. After a kill, a full disk or an error, the same call finishes what is
    missing, on any number of ranks.

    Collective on the mesh's communicator, and on ``comm``.

    Args:
        problem: The problem to solve. The answers are its full model's, unless it asked for the
            sketch and there is no ``rtol``.
        draw: As for `monte_carlo`. If it is a function, it may set the problem's parameters, and
            each one's values are written too, as ``parameter_0`` and so on.
        samples: The number of fields.
        path: A folder that every rank can reach. It must be new, empty, or this data set.
        seed: As for `monte_carlo`, whose samples are the same.
        rtol: The tolerance. By default the problem's, else 1e-8, or 1e-6 where it is iterated.
        solutions: ``False`` leaves the solutions out.
        dtype: The type of float to store.
        comm: All the ranks. Each mesh lives on a group of them, and the groups share the chunks.

    Raises:
        ImportError: If the extra ``zarr`` is not installed.
        ValueError: If the path holds anything else, such as the data of another problem, draw or
            seed; if a field is not admissible; or if a sample is outside the range of ``dtype``.
        ConvergenceError: If a solve fails.
        OSError: If a chunk cannot be written.
    """
    ensemble = Ensemble(problem, comm)
    everyone, speaks = ensemble.everyone, ensemble.group.rank == 0
    with everyone.together():
        if find_spec("zarr") is None:
            raise ImportError("write_dataset needs Zarr 3: pip install 'rfem-dolfinx[zarr]'")
        from rfem_dolfinx.uq.dataset_store import DatasetStore

        samples, rtol = checked_count("samples", samples, 1), check_share("rtol", rtol)
        folder, entropy, kind = _checked(path, seed, dtype)
        solutions = bool(solutions)
    everyone.require_same(
        "samples, path, seed, rtol, solutions, dtype and kind of draw",
        (samples, folder, entropy, rtol, solutions, kind, callable(draw)),
    )
    with everyone.together():
        sampler = problem._sampler(samples)
        if not solutions and not sampler.outputs:
            raise ValueError("solutions=False leaves no answers: the problem has no outputs")
        draws = Draws(sampler, draw, entropy)
    with everyone.together():
        tables = _Tables(sampler, draws, isinstance(draw, RandomField))
        first, accuracy = tables.first(range(min(samples, _CHECKED_SAMPLES)))
        mesh, element = _mesh_arrays(ensemble.mesh, ensemble.group)
        settings = {
            "samples": samples,
            "seed": str(entropy),  # Other readers of JSON would round a long integer.
            "dtype": kind.name,
            "arrays": [name for name in first if solutions or name != "solutions"],
            "accuracy": sampler.label_accuracy(rtol),
            **element,
        }
    creates = speaks and ensemble.index == 0
    with everyone.together():
        if creates:
            DatasetStore.create(folder, settings, mesh, first, accuracy)
    with everyone.together():
        store = DatasetStore(folder) if speaks else None
        if store is not None:
            store.require_same(settings, mesh, first, accuracy)
    with everyone.together():
        plan = (store.rows, store.missing()) if store is not None and creates else None
    rows, chunks = next(each for each in everyone.gather(plan) if each is not None)

    step = ensemble.size * _CHUNKS_IN_A_TURN
    with progress_bar(everyone.rank, "data set", len(chunks), "chunk") as progress:
        for start in range(0, len(chunks), step):
            with everyone.together():
                turn = chunks[start : start + step]
                for at, chunk in enumerate(turn[ensemble.index :: ensemble.size]):
                    indices = range(chunk * rows, min(samples, (chunk + 1) * rows))
                    with ensemble.group.together():
                        arrays = tables.labelled(indices, rtol, solutions)
                        if store is not None:
                            _require_in_range(arrays, indices, kind)
                            store.write(chunk, arrays)
                    progress.update(min(ensemble.size, len(turn) - at * ensemble.size))


class _Tables:
    """Makes a data set's rows, which are whole on the first rank of a group. Collective on that."""

    def __init__(self, sampler: Sampler, draws: Draws, has_xi: bool) -> None:
        self._sampler, self._draws, self._has_xi = sampler, draws, has_xi
        variables = sampler.variables
        readers = {f"parameter_{i}": each.reader for i, each in enumerate(variables.parameters)}
        # The input order of each array that the ranks hold in parts.
        places, _, orientation = solution_places(sampler)
        self._places, self._orientations = {"solutions": places}, {"solutions": orientation}
        for name, reader in {"fields": sampler.reader, **({} if has_xi else readers)}.items():
            if reader.space is not None:
                order = numbering(reader.space)
                self._places[name] = order.index[: reader.owned]
                self._orientations[name] = order.orientation
        self._orders = {
            name: np.argsort(places).astype(np.uint32) for name, places in self._places.items()
        }

    def first(self, indices: range) -> tuple[dict[str, np.ndarray], float]:
        """Return rows that identify the problem and the draw, and their tolerance."""
        queries = self._draws.queries(indices)
        with named_by_sample(indices):
            try:
                answers, rtol = self._sampler.accurate(EXACT, **queries), EXACT
            except ConvergenceError:
                answers, rtol = self._sampler.accurate(_LOOSE, **queries), _LOOSE
        return self._arrays(indices, queries, answers), rtol

    def labelled(
        self, indices: range, rtol: float | None, solutions: bool
    ) -> dict[str, np.ndarray]:
        """Return the rows of some samples."""
        queries = self._draws.queries(indices)
        with named_by_sample(indices):
            answers = self._sampler.labels(rtol, solutions, **queries)
        return self._arrays(indices, queries, answers)

    def _arrays(
        self, indices: range, queries: dict[str, Any], answers: Samples
    ) -> dict[str, np.ndarray]:
        parts = {
            "xi": self._draws.xi(indices) if self._has_xi else None,
            "fields": queries["fields"],
            **{f"parameter_{i}": rows for i, rows in queries.get("parameters", {}).items()},
            "solutions": answers[0],
            "outputs": answers[1],
        }
        return {name: self._whole(name, rows) for name, rows in parts.items() if rows is not None}

    def _whole(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Return rows in input order. Those that are given may be overwritten."""
        ranks, places = self._sampler.ranks, self._places.get(name)
        if places is None:
            return rows
        if ranks.size == 1:
            whole = np.ascontiguousarray(rows[..., : len(places)])
            _reorder(whole.reshape(-1, len(places)), self._orders[name], np.empty(len(places)))
        else:
            found = ranks.gather_rows(places, np.moveaxis(rows[..., : len(places)], -1, 0), False)
            if found is None:
                return rows
            whole = np.moveaxis(found, 0, -1)
        orientation = self._orientations[name]
        return whole if orientation is None else orientation.apply(whole)


@kernel
def _reorder(rows: np.ndarray, columns: np.ndarray, spare: np.ndarray) -> None:
    """Set ``rows[:] = rows[:, columns]``, through one row that stays in the cache."""
    for i in range(len(rows)):
        row = rows[i]
        for j in range(len(columns)):
            spare[j] = row[j]
        for j in range(len(columns)):
            row[j] = spare[columns[j]]


def _mesh_arrays(mesh: Any, ranks: Ranks) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the points and cells in input order, on the first rank, and the kind of cell."""
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    space, cells = fem.functionspace(mesh, element), cell_places(mesh)
    places, owned = numbering(space).index, space.dofmap.index_map.size_local
    points = np.empty((len(places), mesh.geometry.dim))
    points[space.dofmap.list] = mesh.geometry.x[geometry_of(mesh)[0], : mesh.geometry.dim]
    arrays = {
        "points": ranks.gather_rows(places[:owned], points[:owned], False),
        "cells": ranks.gather_rows(cells, places[space.dofmap.list[: len(cells)]], False),
    }
    return arrays, {"cell_type": mesh.topology.cell_type.name, "cell_degree": int(element.degree)}


def _checked(path: Any, seed: Any, dtype: Any) -> tuple[Path, int, np.dtype]:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    if "://" in str(path):
        raise ValueError(f"path must be a folder of a file system, not the address {path}")
    if seed is None:
        raise TypeError("seed must be an integer, so that a second call draws the same samples")
    if (kind := np.dtype(dtype)).name not in ("float16", "float32", "float64"):
        raise ValueError(f"dtype must be float16, float32 or float64, not {kind.name}")
    return Path(path).expanduser().resolve(), entropy_of(seed), kind


def _require_in_range(arrays: dict[str, np.ndarray], indices: range, dtype: np.dtype) -> None:
    for name, values in arrays.items() if dtype.itemsize < 8 else ():
        # Each output is a quantity of its own.
        rows = values.reshape(len(values), -1, 1 if name == "outputs" else values.shape[-1])
        if not (held := in_range(rows, dtype, Ranks(), zero=True)).all():
            raise ValueError(
                f"the {name} of sample {indices[held.argmin()]} are outside the range of "
                f"{dtype.name}: pass dtype=np.float64, or change the units"
            )
