"""Start a module in a new process, with a set number of ranks and threads."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def mpiexec() -> str | None:
    """Return the launcher that belongs to this Python, else the first on the path."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def launch(
    module: str,
    *arguments: str,
    quick: bool = False,
    ranks: int = 1,
    threads: int = 1,
    **options: Any,
) -> subprocess.CompletedProcess:
    """Run `python -m module` from the project's root. `options` go to `subprocess.run`."""
    command = [sys.executable, "-m", module, *arguments, *(["--quick"] if quick else [])]
    if ranks > 1:
        command = [mpiexec() or "mpiexec", "-n", str(ranks), *command]
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS, str(threads))
    return subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, **options)


def measured_by(module: str, *arguments: str, **options: Any) -> Any:
    """Launch a module, and return the JSON on the last line that it prints."""
    done = launch(module, *arguments, stdout=subprocess.PIPE, text=True, check=True, **options)
    return json.loads(done.stdout.splitlines()[-1])
