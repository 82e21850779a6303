"""A progress bar for long work."""

import sys
from typing import Any, Self

from tqdm import tqdm

_DELAY = 1.0


class _Bar(tqdm):
    # tqdm's monitor is a thread that outlives the bar, and makes it unsafe to fork workers.
    monitor_interval = 0
    # A Ctrl-C in a finaliser's Python code is lost. This runs none, and `with` closes the bar.
    __del__ = tuple


class _NoBar:
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *fault: Any) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str) -> None:
        pass


def progress_bar(rank: int, title: str, total: int | None, unit: str) -> Any:
    """Return a bar for a ``with`` block. It shows on rank 0, on a terminal, after a second."""
    if rank > 0 or sys.stderr is None or not sys.stderr.isatty():
        return _NoBar()
    return _Bar(desc=title, total=total, unit=unit, delay=_DELAY, leave=False)
