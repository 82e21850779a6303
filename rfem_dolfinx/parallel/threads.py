"""Threads for a batch: as many as BLAS may use, and never more than this rank's share of cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import numba

from rfem_dolfinx.parallel.comm import Ranks

_FREE = nullcontext()
# Threads are kept between calls: a new one is slow to start, and may start on its parent's core.
_idle: list[ThreadPoolExecutor] = []
# One thread at a time may limit BLAS. A second would note the first one's limit, and restore that.
_turn = threading.RLock()
# The threads that BLAS had before it was limited, or 0.
_lent = 0


def _blas() -> Any:
    # SciPy may bring a BLAS of its own, which is loaded when it is first used.
    return _loaded_blas("scipy.linalg" in sys.modules)


@cache
def _loaded_blas(with_scipy: bool) -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # A ReducedModel must run with NumPy and Numba alone.
        return None
    return ThreadpoolController().select(user_api="blas")


@cache
def _share_of_cores(on_node: int) -> int:
    # A rank that is bound to a few cores has them to itself; unbound ranks share the machine's.
    cores = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return max(1, min(cores, (os.cpu_count() or 1) // on_node))


def _blas_threads() -> int:
    """Return how many threads BLAS has now, or 0 if that cannot be told."""
    libraries = _blas().lib_controllers if _blas() else ()
    return max([library.num_threads or 0 for library in libraries], default=0)


def thread_count(ranks: Ranks) -> int:
    """Return how many threads this rank may use now."""
    share = _share_of_cores(ranks.on_node)
    if share > 1 and (allowed := _lent or _blas_threads()):
        return min(share, allowed)
    asked = os.environ.get("OMP_NUM_THREADS", "") if share > 1 else ""
    return max(1, min(share, int(asked))) if asked.isdigit() else share


def limited_blas(ranks: Ranks, fields: int = 1) -> AbstractContextManager[Any]:
    """Keep BLAS to this rank's share of the cores inside a ``with`` block.

    Amid a block of so many ``fields`` that `in_parts` shares them out, keep it to one thread: its
    workers spin for a while after each call, on the cores that ours need next.
    """
    if fields <= 8 and ranks.on_node == 1:
        return _FREE
    threads, share = _blas_threads(), _share_of_cores(ranks.on_node)
    limit = 1 if fields > 8 else share
    return _limited(limit, threads) if threads > limit else _FREE


@contextmanager
def _limited(limit: int, threads: int) -> Iterator[None]:
    global _lent
    if not _turn.acquire(blocking=False):
        yield
        return
    before = _lent
    try:
        _lent = before or threads
        with _blas().limit(limits=limit):
            yield
    finally:
        _lent = before
        _turn.release()


def in_parts(work: Callable[[slice], None], count: int, ranks: Ranks) -> None:
    """Call ``work`` on slices that cover ``count`` fields, one a thread, in multiples of eight."""
    first, *rest = _parts(count, ranks)
    if not rest:
        work(first)
        return
    with _borrowed_pool() as pool:
        others = []
        with suppress(RuntimeError):  # Once the main thread has ended, a pool takes no work.
            for part in rest:
                others.append(pool.submit(work, part))
        for part in (first, *rest[len(others) :]):
            work(part)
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
    except BaseException:
        pool.shutdown()  # Wherever an interrupt came, no thread may go on writing after it.
        raise
    _idle.append(pool)


def _stop_idle_pools() -> None:
    """A forked child has none of its parent's threads, and would wait for them for ever."""
    with suppress(IndexError):
        while True:
            _idle.pop().shutdown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_idle_pools)
