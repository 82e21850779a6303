"""A progress bar for long work."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY = 1.0


class _Bar(tqdm):
    # tqdm's monitor is a thread that outlives the bar, and makes it unsafe to fork workers.
    monitor_interval = 0


def progress_bar(rank: int, title: str, total: int | None, unit: str) -> Any:
    """Return a bar that shows on rank 0, on a terminal, once the work has taken a second."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return _Bar(
        desc=title,
        total=total,
        unit=unit,
        delay=_DELAY,
        leave=False,
        disable=rank > 0 or not on_terminal,
    )
