"""Where the results of a batch go: the user's array, or a new one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.fields import FieldReader, count_of


def run_batch(
    reader: FieldReader,
    fields: Any,
    width: int,
    out: np.ndarray | None,
    work: Callable[[int, np.ndarray, np.ndarray], None],
) -> np.ndarray:
    """Call ``work(first, block, rows)`` on each block of fields, and return all the rows.

    Args:
        reader: The reader of the fields.
        fields: A 2-D array, or any iterable of fields.
        width: The length of a row.
        out: The user's array for the rows, if any.
        work: Fills ``rows``, which is C-contiguous float64.
    """
    count = count_of(fields)
    with reader.ranks.together():
        if out is not None:
            _check_out(out, count, width, fields)
        elif count is not None and getattr(fields, "ndim", 2) > 1:
            out = np.empty((count, width))
    parts, total = [np.empty((0, width))], 0
    for first, block in reader.blocks(fields):
        total = first + len(block)
        with reader.ranks.together():
            if out is not None and total > len(out):
                raise ValueError(f"out has {len(out)} rows, but there are more fields than that")
        target = None if out is None else np.asarray(out[first:total])
        if target is not None and target.dtype == np.float64 and target.flags.carray:
            work(first, block, target)
            continue
        rows = np.empty((len(block), width))
        work(first, block, rows)
        if target is None:
            parts.append(rows)
        else:
            target[:] = rows
    with reader.ranks.together():
        if out is not None and total != len(out):
            raise ValueError(f"out has {len(out)} rows, but there were only {total} fields")
    return np.concatenate(parts) if out is None else out


def _check_out(out: Any, count: int | None, width: int, fields: Any) -> None:
    if not isinstance(out, np.ndarray) or out.dtype.kind != "f" or not out.flags.writeable:
        raise ValueError("out must be a writable NumPy array of floats")
    if out.ndim != 2 or out.shape[1] != width or count not in (None, len(out)):
        rows = "fields" if count is None else count
        raise ValueError(f"out has shape {out.shape}, but the solutions need ({rows}, {width})")
    if isinstance(fields, np.ndarray) and np.shares_memory(out, fields):
        raise ValueError("out overlaps the fields, which it would overwrite")
