"""Where the results of a batch go: the user's array, or a new one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.discrete.parameters import Batch, ParameterSpace
from rfem_dolfinx.errors import AccuracyWarning, ConvergenceError
from rfem_dolfinx.parallel.comm import Ranks


def run_batch(
    batch: Batch,
    shape: tuple[int, ...],
    out: np.ndarray | None,
    ranks: Ranks,
    work: Callable[[Block, np.ndarray], None],
    fields: Any = None,
) -> np.ndarray:
    """Call ``work(block, rows)`` on each block of queries, and return all the rows.

    Args:
        batch: The queries.
        shape: That of one query's result: ``(width,)``, or ``(loads, width)``.
        out: The user's array for the rows, if any.
        ranks: The processes that share the mesh.
        work: Fills ``rows``, which is C-contiguous float64 or float32, and has an axis of loads.
        fields: The user's fields, which ``out`` must not overlap.
    """
    count, inner = batch.count, (1, *shape)[-2:]
    with ranks.together():
        if out is not None:
            _check_out(out, count, shape, fields)
        elif count is not None and getattr(fields, "ndim", 2) > 1:
            out = np.empty((count, *shape))
    parts, total = [np.empty((0, *shape))], 0
    for block in batch.blocks:
        first, total = total, total + len(block)
        with ranks.together():
            if out is not None and total > len(out):
                raise ValueError(f"out has {len(out)} rows, but there are more fields than that")
        target = None if out is None else np.asarray(out[first:total])
        if target is not None and target.dtype in (np.float64, np.float32) and target.flags.carray:
            work(block, target.reshape(len(block), *inner))
            continue
        rows = np.empty((len(block), *shape)) if target is None else np.full(target.shape, np.nan)
        try:
            work(block, rows.reshape(len(block), *inner))
        except (ConvergenceError, AccuracyWarning):
            if target is not None:  # The other rows are finished.
                target[:] = rows
            raise
        if target is None:
            parts.append(rows)
        else:
            target[:] = rows
    with ranks.together():
        if out is not None and total != len(out):
            raise ValueError(f"out has {len(out)} rows, but there were only {total} fields")
    return np.concatenate(parts) if out is None else out


def _check_out(out: Any, count: int | None, shape: tuple[int, ...], fields: Any) -> None:
    if not isinstance(out, np.ndarray) or out.dtype.kind != "f" or not out.flags.writeable:
        raise ValueError("out must be a writable NumPy array of floats")
    if out.shape[1:] != shape or count not in (None, len(out)):
        wanted = ", ".join(map(str, ("fields" if count is None else count, *shape)))
        raise ValueError(f"out has shape {out.shape}, but the solutions need ({wanted})")
    if isinstance(fields, np.ndarray) and np.shares_memory(out, fields):
        raise ValueError("out overlaps the fields, which it would overwrite")


def are_several(variables: ParameterSpace, fields: Any, xi: Any, parameters: Any) -> bool:
    """Tell a batch from one query, for a method that takes either. Collective."""
    reader = variables.coefficient.reader
    if xi is None and not parameters:
        return reader.are_several(fields)
    with reader.ranks.together():
        several = bool(parameters) or real_array(xi, "xi").ndim > 1
    return reader.ranks.any(several)
