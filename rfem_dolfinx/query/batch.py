"""Where the results of a batch go: the user's array, or a new one."""

import math
from collections.abc import Callable, Sized
from contextlib import nullcontext
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.discrete.parameters import Batch, ParameterSpace
from rfem_dolfinx.errors import AccuracyWarning, ConvergenceError
from rfem_dolfinx.parallel.comm import Ranks

type Work = Callable[[Block, np.ndarray], None]


def run_batch(
    batch: Batch,
    shape: tuple[int, ...],
    out: np.ndarray | None,
    ranks: Ranks,
    work: Work,
    fields: Any = None,
) -> np.ndarray:
    """Call ``work(block, rows)`` on each block of queries, and return all the rows.

    After any error or interrupt, each row of ``out`` is finished, NaN or as it was. A
    `ConvergenceError` waits until the rest of ``out`` is filled.

    Args:
        batch: The queries.
        shape: That of one query's result: ``(width,)``, or ``(loads, width)``.
        out: The user's array for the rows, if any.
        ranks: The processes that share the mesh.
        work: Fills ``rows``, which is C-contiguous float64 or float32, and has an axis of loads.
            Before it raises an `AccuracyWarning`, or a `ConvergenceError` for a row that it has
            set to NaN, it must finish every other row that it has begun.
        fields: The user's fields.
    """
    with ranks.together():
        if out is not None:
            _check_out(out, batch.count, shape)
            batch.inputs.keep_from(out)
        # One field is no batch, and its length no count.
        count = batch.count if out is None and getattr(fields, "ndim", 2) > 1 else None
        rows = np.empty((count or 0, *shape))
    ranks.require_same("type of out, or none", None if out is None else out.dtype.itemsize)
    return _collect(batch, rows, work) if out is None else _fill(batch, out, ranks, work)


def _collect(batch: Batch, rows: np.ndarray, work: Work) -> np.ndarray:
    """Return the results, in ``rows`` if they fit: an iterable's length may be an estimate."""
    parts, total = [], 0
    for block in batch.blocks:
        first, total = total, total + len(block)
        part = rows[first:total] if total <= len(rows) else np.empty((len(block), *rows.shape[1:]))
        work(block, _by_load(part))
        parts.append(part)
    return rows if total == len(rows) else np.concatenate([rows[:0], *parts])


def _fill(batch: Batch, out: np.ndarray, ranks: Ranks, work: Work) -> np.ndarray:
    in_place = not ranks.any(out.dtype not in (np.float64, np.float32) or not out.flags.carray)
    total, failure = 0, None
    for block in batch.blocks:
        first, total = total, total + len(block)
        with ranks.together():
            if total > len(out):
                raise ValueError(f"out has {len(out)} rows, but there are more fields than that")
        target = np.asarray(out[first:total])
        try:
            # In float32, a solution that is zero cannot be told from one that has underflowed.
            in_place = in_place and _work_in_place(block, target, ranks, work)
            if not in_place:
                _work_and_copy(block, target, ranks, work)
        except ConvergenceError as error:
            failure = failure or error.with_traceback(None)
    if failure is not None:
        raise failure
    with ranks.together():
        if total != len(out):
            raise ValueError(f"out has {len(out)} rows, but there were only {total} fields")
    return out


def _work_in_place(block: Block, target: np.ndarray, ranks: Ranks, work: Work) -> bool:
    """Work in the user's rows, and tell whether their type has surely held the results."""
    rows, finished = _by_load(target), np.zeros(len(target), dtype=bool)
    try:
        try:
            with np.errstate(over="ignore") if rows.itemsize < 8 else nullcontext():
                work(block, rows)
        except (ConvergenceError, AccuracyWarning) as error:
            if _spares_the_others(error, rows, ranks):
                finished = in_range(rows, rows.dtype, ranks, zero=False)
            raise
        finished = in_range(rows, rows.dtype, ranks, zero=False)
    finally:
        rows[~finished] = np.nan
    return bool(finished.all())


def _work_and_copy(block: Block, target: np.ndarray, ranks: Ranks, work: Work) -> None:
    rows = _by_load(np.full(target.shape, np.nan))

    def copy() -> np.ndarray:
        held = in_range(rows, target.dtype, ranks, zero=True)
        rows[~held] = np.nan
        target[:] = rows.reshape(target.shape)
        return held

    try:
        work(block, rows)
    except (ConvergenceError, AccuracyWarning) as error:
        if _spares_the_others(error, rows, ranks):
            copy()
        raise
    if not (held := copy()).all():
        limits = np.finfo(target.dtype)
        raise ValueError(
            f"out is {target.dtype.name}, which holds sizes from {limits.tiny:.0e} to "
            f"{limits.max:.0e}, but the solution of field {block.numbers[held.argmin()]} is "
            "outside that range: pass an out of float64, or change the units"
        )


def _spares_the_others(error: Exception, rows: np.ndarray, ranks: Ranks) -> bool:
    """Tell the failure of some fields from one that stopped the whole block."""
    return isinstance(error, AccuracyWarning) or ranks.any(np.isnan(rows[:, :, :1]).any())


def in_range(rows: np.ndarray, dtype: np.dtype, ranks: Ranks, zero: bool) -> np.ndarray:
    """Tell for which queries a type keeps its digits of each solution's largest value."""
    if dtype.itemsize >= 8:
        return np.ones(len(rows), dtype=bool)
    limits = np.finfo(dtype)
    peaks = ranks.max(np.maximum(rows.max(axis=2, initial=0), -rows.min(axis=2, initial=0)))
    held = (peaks >= limits.tiny) & (peaks <= limits.max)
    return np.asarray((held | (zero & (peaks == 0))).all(axis=1))


def _by_load(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), math.prod(rows.shape[1:-1]), rows.shape[-1])


def _check_out(out: Any, count: int | None, shape: tuple[int, ...]) -> None:
    if not isinstance(out, np.ndarray) or out.dtype.kind != "f" or not out.flags.writeable:
        raise ValueError("out must be a writable NumPy array of floats")
    if np.ma.is_masked(out):
        raise ValueError("out has masked entries, which would hide the solutions: pass out.data")
    if out.shape[1:] != shape or count not in (None, len(out)):
        wanted = ", ".join(map(str, ("fields" if count is None else count, *shape)))
        raise ValueError(f"out has shape {out.shape}, but the solutions need ({wanted})")


def are_several(variables: ParameterSpace, fields: Any, xi: Any, parameters: Any) -> bool:
    """Tell a batch from one query, for a method that takes either. Collective."""
    reader = variables.coefficient.reader
    with reader.ranks.together():
        if parameters is not None and (not isinstance(parameters, Sized) or len(parameters)):
            may_be_one, may_be_several = False, True
        elif xi is not None:
            may_be_several = real_array(xi, "xi").ndim > 1
            may_be_one = not may_be_several
        else:
            may_be_one, may_be_several = reader.readings(fields)
    if reader.ranks.size == 1:
        return may_be_several or not may_be_one
    not_one, not_several = reader.ranks.sum(np.array([not may_be_one, not may_be_several], int))
    return bool(not_one or not not_several)
