"""Work arrays for each thread, kept between calls, within a limit on memory."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts, thread_count

# The most bytes that a route's factors and work arrays take on one rank.
MEMORY_LIMIT = 2 * 2**30
# `in_parts` gives a thread this many items at least.
_ITEMS_PER_THREAD = 8


class Workers[W]:
    """Workers of several shapes. Each holds the arrays that one thread needs for one block."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._kept: dict[tuple[Hashable, int], tuple[W, int]] = {}

    @staticmethod
    def fits(size: int) -> bool:
        """Tell whether so many bytes are within the limit."""
        return size <= MEMORY_LIMIT

    def first(self, shape: Hashable) -> W | None:
        """Return the calling thread's worker of a shape, if it has one."""
        return self._kept.get((shape, 0), (None, 0))[0]

    def run(
        self,
        shape: Hashable,
        make: Callable[[], W],
        size: int,
        blocks: Sequence[Any],
        work: Callable[[W, Any], None],
    ) -> None:
        """Call ``work(worker, block)`` for each block, on as many threads as fit.

        Args:
            shape: What tells this kind of worker from the others.
            make: Makes one.
            size: Its bytes.
            blocks: The threads take them in turn.
            work: The work.
        """
        threads = min(len(blocks), max(1, MEMORY_LIMIT // size), thread_count(self._ranks))
        others = sum(held for (kind, _), (_, held) in self._kept.items() if kind != shape)
        if not self.fits(others + threads * size):
            self._kept = {key: each for key, each in self._kept.items() if key[0] == shape}
        waiting = iter(blocks)

        def serve(part: slice) -> None:
            key = shape, part.start // _ITEMS_PER_THREAD
            if key not in self._kept:
                self._kept[key] = make(), size
            for block in waiting:
                work(self._kept[key][0], block)

        in_parts(serve, _ITEMS_PER_THREAD * threads, self._ranks)

    def release(self) -> None:
        """Free all the workers."""
        self._kept = {}


class Loans[W]:
    """Work arrays that are lent to owners, and are free again once those have been dropped."""

    def __init__(self) -> None:
        self._lent: list[tuple[weakref.ref[Any], Hashable, W, int]] = []

    def lend(
        self, owner: Any, shape: Hashable, make: Callable[[], W], size: int, count: int, room: int
    ) -> list[W]:
        """Return up to ``count`` of a shape: those that the owner has, and then others.

        Each takes ``size`` bytes, and all the owners' together stay within ``room``.
        """
        mine = [each for whose, kind, each, _ in self._lent if whose() is owner and kind == shape]
        if len(mine) < count:
            # Fresh memory can be slower to touch than to factorise in.
            free = [
                each for whose, kind, each, _ in self._lent if whose() is None and kind == shape
            ]
            self._lent = [loan for loan in self._lent if loan[0]() is not None]
            room -= sum(loan[3] for loan in self._lent)
            for _ in range(min(count - len(mine), room // size)):
                mine.append(free.pop() if free else make())
                self._lent.append((weakref.ref(owner), shape, mine[-1], size))
        return mine
