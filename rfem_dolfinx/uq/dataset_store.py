"""A data set on disk: a Zarr 3 group, each of whose files is whole or absent."""

import math
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from rfem_dolfinx import __version__

# The attribute that holds the settings, and so marks a group as one of these data sets.
_MARK = "rfem_dolfinx"
_FORMAT = 1
# A chunk has about this many values, so that its arrays are reused while they are in the cache.
_CHUNK_VALUES = 2**21
# It has whole sets of lanes, at most a block of them, and a data set has this many chunks if it
# can, so that a small one is shared among groups too.
_LANES, _MOST_ROWS, _LEAST_CHUNKS = 8, 256, 32
# Two runs' first samples agree to this share of their variation: far above what they are solved to.
_MARGIN = 100
# And to this share of their size, which allows for rounding under an offset.
_ROUNDING = 1e-12
_AXES = {"fields": "value", "solutions": "dof", "outputs": "output", "xi": "mode"}
_WHAT = {
    "points": "mesh",
    "cells": "mesh",
    "solutions": "problem: its forms, their data or its boundary conditions differ",
    "outputs": "list of outputs",
}

type Arrays = Mapping[str, np.ndarray]


class DatasetStore:
    """One process's handle on a data set. Nothing here communicates.

    Zarr writes the metadata. The chunks are uncompressed, and are written from here: that spares
    their copies, and a chunk's size then tells whether it is whole.

    Attributes:
        rows: The number of samples in a chunk.
    """

    def __init__(self, path: Path) -> None:
        """Open a data set, or say that the path holds something else."""
        self._path = path
        try:
            self._group = zarr.open_group(str(path), mode="r", zarr_format=3)
            said: Any = self._group.attrs[_MARK]
            version, self._settings = said["format"], said["settings"]
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"{path} exists, and is not a data set of write_dataset: choose another path"
            ) from None
        if version > _FORMAT:
            raise ValueError(f"{path} has a newer format than this release's: upgrade rfem-dolfinx")
        self._accuracy = said["first_samples_rtol"]
        self._arrays: dict[str, Any] = {
            name: self._group[name] for name in self._settings["arrays"]
        }
        self.rows: int = next(iter(self._arrays.values())).chunks[0]
        self._latest: list[Path] = []

    @staticmethod
    def create(
        path: Path, settings: dict[str, Any], mesh: Arrays, first: Arrays, accuracy: float
    ) -> None:
        """Make a data set with no chunks, unless the path is taken. It appears all at once.

        Args:
            path: Where.
            settings: What must be the same in each call. It names the arrays of samples.
            mesh: The points and the cells.
            first: Each array's first samples, by which a later call is known to be the same.
            accuracy: The tolerance of those.
        """
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            return
        samples, width = settings["samples"], max(each[0].size for each in first.values())
        rows = min(_CHUNK_VALUES // width, samples // _LEAST_CHUNKS, _MOST_ROWS)
        rows = min(max(rows // _LANES, 1) * _LANES, samples)
        said = {"format": _FORMAT, "version": __version__, "settings": settings}
        draft = path.with_name(f".{path.name}.partial")
        shutil.rmtree(draft, ignore_errors=True)  # That of a run which was killed.
        try:
            attributes = {_MARK: said | {"first_samples_rtol": accuracy}}
            group = zarr.create_group(str(draft), zarr_format=3, attributes=attributes)
            for name in settings["arrays"]:
                shape, axis = first[name].shape[1:], _AXES.get(name, f"{name}_value")
                group.create_array(
                    name,
                    shape=(samples, *shape),
                    chunks=(rows, *shape),
                    dtype=settings["dtype"],
                    compressors=None,
                    fill_value=np.nan,
                    chunk_key_encoding={"name": "default", "separator": "."},
                    dimension_names=[*("sample", "load")[: len(shape)], axis],
                )
            _add(group, "points", mesh["points"], ["node", "axis"])
            _add(group, "cells", mesh["cells"], ["cell", "cell_node"])
            check = group.create_group("check")
            for name, values in first.items():
                _add(check, name, values, [f"{name}_{axis}" for axis in range(values.ndim)])
            os.rename(draft, path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def require_same(
        self, settings: dict[str, Any], mesh: Arrays, first: Arrays, accuracy: float
    ) -> None:
        """Raise unless these arguments of `create` are those that the data set was made with."""
        for name, value in settings.items():
            if (before := self._settings.get(name)) != value:
                raise self._refusal(f"{name}={before!r}, not {value!r}")
        for name, values in (*mesh.items(), *first.items()):
            stored: Any = self._group[name if name in mesh else f"check/{name}"]
            if not _agree(name, values, stored[...], _MARGIN * max(accuracy, self._accuracy)):
                raise self._refusal(f"another {_WHAT.get(name, 'draw, or other parameters')}")

    def missing(self) -> list[int]:
        """Return the chunks that some array lacks, and delete what a killed run left half done."""
        count = math.ceil(self._settings["samples"] / self.rows)
        lacking: set[int] = set()
        for name, array in self._arrays.items():
            size = math.prod(array.chunks) * array.dtype.itemsize
            for draft in (self._path / name).glob(".*.partial"):
                draft.unlink(missing_ok=True)
            whole = {
                each.name for each in os.scandir(self._path / name) if each.stat().st_size == size
            }
            lacking.update(chunk for chunk in range(count) if _key(array, chunk) not in whole)
        return sorted(lacking)

    def write(self, chunk: int, arrays: Arrays) -> None:
        """Write one chunk of each array, in order: no answer is on disk before its field."""
        files = []
        for name, array in self._arrays.items():
            values = np.ascontiguousarray(arrays[name], dtype=array.dtype.newbyteorder("<"))
            draft = self._path / name / f".{uuid.uuid4().hex}.partial"
            try:
                with draft.open("xb") as file:
                    file.write(values.data)
                    # Zarr stores the last chunk at its full size too.
                    spare = (self.rows - len(values)) * values[0].size
                    file.write(np.full(spare, np.nan, values.dtype).data)
                files.append(draft.replace(draft.with_name(_key(array, chunk))))
            finally:
                draft.unlink(missing_ok=True)
        # This starts the new files on their way to the disk, and frees the pages of the last ones
        # for the next. Otherwise a data set fills the memory, whose fresh pages can be slow.
        for path in (*self._latest, *files):
            _uncache(path)
        self._latest = files

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"{self._path} was written with {difference}. It is unchanged: choose another path, "
            "or delete it"
        )


def _add(group: Any, name: str, values: np.ndarray, axes: list[str]) -> None:
    shape, dtype = values.shape, values.dtype
    group.create_array(name, shape=shape, dtype=dtype, dimension_names=axes)[...] = values


def _uncache(path: Path) -> None:
    with suppress(AttributeError, OSError), path.open("rb") as file:  # Not every system can.
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _key(array: Any, chunk: int) -> str:
    return str(array.metadata.encode_chunk_key((chunk, *[0] * (array.ndim - 1))))


def _agree(name: str, new: np.ndarray, old: np.ndarray, tolerance: float) -> bool:
    if new.shape != old.shape:
        return False
    if name == "cells":  # A refined mesh lists a cell's nodes differently on each number of ranks.
        return np.array_equal(np.sort(new, axis=1), np.sort(old, axis=1))
    if name == "points":
        new, old = new.T, old.T
    size = np.abs(old).max(axis=-1, keepdims=True)
    scale = np.abs(old) if name == "outputs" else np.ptp(old, axis=-1, keepdims=True)
    return bool((np.abs(new - old) <= tolerance * scale + _ROUNDING * size).all())
