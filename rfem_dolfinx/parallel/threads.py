"""Threads for a batch: as many as BLAS may use, and never more than this rank's share of cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba

from rfem_dolfinx.parallel.comm import Ranks

# Threads are kept between calls: a new one is slow to start, and may start on its parent's core.
_idle: list[ThreadPoolExecutor] = []
# The threads that `limited_blas` has taken from BLAS for `in_parts`, or 0.
_lent: ContextVar[int] = ContextVar("lent", default=0)


@cache
def _blas() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # A ReducedModel must run with NumPy and Numba alone.
        return None
    return ThreadpoolController().select(user_api="blas")


def thread_count(ranks: Ranks) -> int:
    """Return how many threads this rank may use now."""
    if lent := _lent.get():
        return lent
    cores = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    libraries = _blas().lib_controllers if _blas() else []
    asked = os.environ.get("OMP_NUM_THREADS", "")
    allowed = max(
        (library.num_threads for library in libraries),
        default=int(asked) if asked.isdigit() else cores,
    )
    # A rank that is bound to a few cores has them to itself; unbound ranks share the machine's.
    return max(1, min(allowed, cores, (os.cpu_count() or 1) // ranks.on_node))


def limited_blas(ranks: Ranks, fields: int = 1) -> AbstractContextManager[Any]:
    """Keep BLAS to this rank's share of the cores inside a ``with`` block.

    Amid a block of so many ``fields`` that `in_parts` shares them out, keep it to one thread: its
    workers spin for a while after each call, on the cores that ours need next.
    """
    shared = len(_parts(fields, ranks)) > 1
    if (ranks.on_node == 1 and not shared) or not _blas():
        return nullcontext()
    if shared or _lent.get():
        return _lending(thread_count(ranks))
    return _blas().limit(limits=thread_count(ranks))  # type: ignore[no-any-return]


@contextmanager
def _lending(threads: int) -> Iterator[None]:
    token = _lent.set(threads)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _lent.reset(token)


def in_parts(work: Callable[[slice], None], count: int, ranks: Ranks) -> None:
    """Call ``work`` on slices that cover ``count`` fields, one a thread, in multiples of eight."""
    first, *rest = _parts(count, ranks)
    if not rest:
        work(first)
        return
    with _borrowed_pool() as pool:
        others = []
        try:
            with suppress(RuntimeError):  # Once the main thread has ended, a pool takes no work.
                for part in rest:
                    others.append(pool.submit(work, part))
            for part in (first, *rest[len(others) :]):
                work(part)
        finally:
            wait(others)
    for other in others:
        other.result()


def _parts(count: int, ranks: Ranks) -> list[slice]:
    groups = -(-count // 8)
    if groups <= 1:
        return [slice(0, count)]
    threads = min(thread_count(ranks), groups)
    edges = [min(count, 8 * (groups * part // threads)) for part in range(threads + 1)]
    return list(map(slice, edges[:-1], edges[1:]))


@contextmanager
def _borrowed_pool() -> Iterator[ThreadPoolExecutor]:
    """Lend a pool that no other caller is using. It starts threads as they are needed."""
    try:
        pool = _idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="rfem_dolfinx")
    try:
        yield pool
    finally:
        _idle.append(pool)


def _stop_idle_pools() -> None:
    """A forked child has none of its parent's threads, and would wait for them for ever."""
    with suppress(IndexError):
        while True:
            _idle.pop().shutdown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_idle_pools)
