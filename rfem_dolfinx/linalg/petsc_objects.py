"""Safe use of PETSc's objects: one thread at a time, and each one freed."""

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any

from petsc4py import PETSc

# PETSc keeps global state, and is not built for threads.
LOCK = threading.RLock()


def locked[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a function hold the `LOCK`."""

    @wraps(function)
    def holding(*arguments: P.args, **keywords: P.kwargs) -> R:
        with LOCK:
            return function(*arguments, **keywords)

    return holding


@contextmanager
def destroying(*objects: Any) -> Iterator[None]:
    """Destroy objects after a ``with`` block. On several ranks, Python's collector does not."""
    try:
        yield
    finally:
        for each in objects:
            each.destroy()


def stop_reason(solver: PETSc.KSP) -> str:
    """Say in PETSc's words why a solve has failed, or return an empty string if it has not."""
    code = solver.getConvergedReason()
    if code >= 0:
        return ""
    text = f"PETSc stopped with {_name(PETSc.KSP.ConvergedReason, code, 'DIVERGED')}"
    if failed := solver.getPC().getFailedReason():
        return f"{text} ({_name(PETSc.PC.FailedReason, failed)})"
    return f"{text} after {solver.getIterationNumber()} iterations"


def _name(codes: type, code: int, start: str = "") -> str:
    names = (name for name, value in vars(codes).items() if value == code)
    return next((name for name in names if name.startswith(start)), f"reason {code}")


def describe(error: PETSc.Error) -> str:
    """Return the message of one of PETSc's errors, without its call stack."""
    lines = (re.sub(r"^\[\d+\]", "", line).strip() for line in str(error).splitlines())
    return "PETSc raised " + ": ".join(line for line in lines if line and "() at " not in line)


@contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Hold options in PETSc's database inside a ``with`` block, and then put back what it had."""
    database = PETSc.Options(prefix)
    before = {key: database.getString(key) for key in options if database.hasName(key)}
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            del database[key]
        for key, value in before.items():
            database[key] = value
