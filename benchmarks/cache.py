"""Arrays that are costly to make, kept on disk between runs."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / ".cache"


def cached(name: str, make: Callable[[], Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return the arrays stored under `name`, making and storing them first if need be."""
    path = FOLDER / f"{name}.npz"
    if not path.exists():
        arrays = make()
        FOLDER.mkdir(parents=True, exist_ok=True)
        # Another process must never see half a file.
        partial = FOLDER / f"{name}.{os.getpid()}.partial.npz"
        np.savez(partial, **arrays)
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)


def digest(*parts: np.ndarray | str) -> str:
    """Return a short name that changes whenever one of the parts does."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).data)
    return total.hexdigest()[:16]
