"""Compiles kernels with Numba, and keeps them on disk.

Numba's own cache notices a change only to a kernel's own file, although the machine code holds a
copy of every kernel, intrinsic and constant that it uses. This one is keyed on all of them. Each
entry is one file with a checksum, so that ranks which compile at once share no index.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, event, registry, serialize
from numba.core.runtime import rtsys
from numba.extending import is_jitted

if config.DISABLE_JIT:
    raise ImportError(
        "rfem_dolfinx cannot run with NUMBA_DISABLE_JIT set: its kernels are vector instructions, "
        "which have no version in Python. Unset that variable"
    )

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,  # No kernel is passed as a value, and the wrapper slows compilation.
}
_PACKAGE = __name__.partition(".")[0]
# The length of a SHA-256 checksum, with which an entry begins.
_CHECKSUM_BYTES = 32


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call, cached on disk wherever a cache can be written.

    One that Python calls must not return a named tuple: Numba crashes if it meets Ctrl-C there.
    """
    _read_sources(function.__module__)
    dispatcher: Any = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    dispatcher.__class__ = _Kernel
    dispatcher._cache = _Cache(function)
    return dispatcher


class _Kernel(registry.CPUDispatcher):
    """A compiled function that lets Ctrl-C through as a ``KeyboardInterrupt``."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return _call(self, *arguments, **named)
        except SystemError as error:
            # Numba runs Python code to return each array. A signal's handler may raise there, and
            # Numba goes on to the next array regardless.
            cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause


_call = registry.CPUDispatcher.__call__


class _Cache(caching.NullCache):
    """One kernel's compiled variants. Whatever goes wrong here costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own cache refreshes the context, which imports its whole library. That is slow.
        rtsys.initialize(target_context)
        with suppress(Exception):
            name = self._name(sig, target_context.codegen())
            for folder in _folders(self._function):
                if (payload := _read(folder / name)) is not None:
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            if not cres.library.has_dynamic_globals:  # Addresses hold for one process only.
                payload = serialize.dumps(cres._reduce())
                path = _folders(self._function)[-1] / self._name(sig, cres.codegen)
                _write(path, hashlib.sha256(payload).digest() + payload)
                _remove_stale(path)

    def _name(self, signature: Any, codegen: Any) -> str:
        """Return ``<kernel>-<digest of its sources>-<digest of the variant>.nbc``."""
        uses = _Uses(self._function, signature)
        sources = [_source_digest(name) for name in sorted(uses.modules)]
        variant = (
            self._function.__code__.co_firstlineno,
            str(signature),
            uses.constants,
            _OPTIONS,
            codegen.magic_tuple(),
            (sys.version, numba.__version__, llvmlite.__version__),
            [str(getattr(config, name)) for name in ("BOUNDSCHECK", "OPT")],
        )
        name = f"{self._function.__module__}.{self._function.__name__}"
        return f"{name}-{_digest(sources)}-{_digest(variant)}.nbc"


class _Uses:
    """What a kernel's machine code is made from.

    Attributes:
        modules: The names of the modules that define it, and the functions and types that it uses.
        constants: The values that are frozen into it, wherever they were defined.
    """

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self.modules: set[str] = set()
        self.constants: list[Any] = []
        self._packages = {_PACKAGE, function.__module__.partition(".")[0]}
        self._seen: set[Any] = set()
        self._add_function(function)
        self._add(signature, [])

    def _is_ours(self, module: Any) -> bool:
        return isinstance(module, str) and module.partition(".")[0] in self._packages

    def _add_function(self, function: Any) -> None:
        if function in self._seen or not self._is_ours(function.__module__):
            return
        self._seen.add(function)
        self.modules.add(function.__module__)
        names = sorted(set(_names_in(function.__code__)))
        self._add(tuple(function.__globals__.get(name) for name in names), names)
        self._add(tuple(cell.cell_contents for cell in function.__closure__ or ()), names)
        self._add(function.__defaults__, names)

    def _add(self, value: Any, names: list[str]) -> None:
        """Add a value, to which some code that holds these ``names`` refers."""
        if is_jitted(value):
            self._add_function(value.py_func)
        elif isinstance(function := getattr(value, "_defn", value), FunctionType):
            self._add_function(function)  # An intrinsic keeps its function as `_defn`.
            self._add_overloads(function.__module__)
        elif isinstance(value, ModuleType):
            if self._is_ours(value.__name__):
                members = (vars(value).get(name) for name in names)
                self._add(tuple(m for m in members if not isinstance(m, ModuleType)), names)
        elif isinstance(value, tuple):
            self.constants.append(len(value))
            for item in value:
                self._add(item, names)
        elif isinstance(value, np.ndarray):
            self.constants.append((value.dtype.str, value.shape, value.tobytes()))
        elif isinstance(value, int | float | complex | str | np.generic | np.dtype):
            self.constants.append(value)
        elif isinstance(value, numba.types.BaseTuple):
            self.constants.append(getattr(value, "fields", None))
            self._add(tuple(value.types), names)
        elif value is not None:
            kind = value if isinstance(value, type) else type(value)
            self.constants.append(kind.__name__)
            if self._is_ours(kind.__module__):
                self.modules.add(kind.__module__)

    def _add_overloads(self, module: str) -> None:
        """A plain function's compiled version is another function of its module: add them all."""
        if module in self._seen or not self._is_ours(module):
            return
        self._seen.add(module)
        for value in list(vars(sys.modules[module]).values()):
            if isinstance(value, FunctionType) and value.__module__ == module:
                self._add_function(value)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@cache
def _read_sources(module: str) -> None:
    """Read the files that are imported so far: an upgrade may replace them before a call."""
    packages = (_PACKAGE, module.partition(".")[0])
    for name in list(sys.modules):
        if name.partition(".")[0] in packages:
            with suppress(Exception):
                _source_digest(name)


@cache
def _source_digest(module: str) -> str:
    return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).hexdigest()


def _digest(item: Any) -> str:
    return hashlib.sha256(repr(item).encode()).hexdigest()[:16]


def _folders(function: Any) -> list[Path]:
    """Return Numba's folders for a function, as far as the first that can be written.

    Numba itself skips the others, such as that of an image which was made with its kernels.
    """
    chosen, beside, users = caching.CacheImpl._locator_classes[:3]  # Their names vary by version.
    folders = []
    for kind in (chosen, beside, users) if config.CACHE_DIR else (beside, users):
        folders.append(Path(kind(function, function.__code__.co_filename).get_cache_path()))
        with suppress(OSError):
            folders[-1].mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folders[-1]).close()
            break
    return folders


def _read(path: Path) -> bytes | None:
    """Return an entry's payload, if it is whole: damaged machine code would crash the process."""
    with suppress(OSError):
        content = path.read_bytes()
        payload = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() == content[:_CHECKSUM_BYTES]:
            return payload
    return None


def _write(path: Path, content: bytes) -> None:
    """Write beside ``path`` and rename, so that no other process reads half a file."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _remove_stale(path: Path) -> None:
    """Delete the entries of this variant that were compiled from other sources."""
    name, _, variant = path.name.rsplit("-", 2)
    for other in path.parent.glob(f"{name}-*-{variant}"):
        if other != path:
            other.unlink(missing_ok=True)


class _Note(event.Listener):
    """Says on a terminal which kernel is being compiled. Numba compiles one at a time."""

    def __init__(self) -> None:
        self._depth = 0
        self._count = 0
        self._width = 0

    def on_start(self, started: Any) -> None:
        if isinstance(started.data["dispatcher"], _Kernel):
            self._depth += 1
            self._count += 1
            self._show(f"{_PACKAGE}: compiling kernel {self._count}, on first use only")

    def on_end(self, ended: Any) -> None:
        if isinstance(ended.data["dispatcher"], _Kernel):
            self._depth -= 1
            if self._depth == 0:
                self._show("")

    def _show(self, text: str) -> None:
        with suppress(AttributeError, OSError, ValueError):  # There may be no open stderr.
            if sys.stderr.isatty():
                sys.stderr.write(f"\r{text.ljust(self._width)}\r")
                sys.stderr.flush()
        self._width = len(text)


class _Interrupts(event.Listener):
    """Raises a Ctrl-C that was lost in the compiler.

    LLVM calls Python back when it has made the machine code, which takes long. A signal that came
    meanwhile is handled in that callback, from which Python cannot raise.
    """

    def __init__(self) -> None:
        self._hooks: list[Callable[[Any], Any]] = []
        self._lost = False

    def on_start(self, started: Any) -> None:
        if isinstance(started.data["dispatcher"], _Kernel):
            self._hooks.append(sys.unraisablehook)
            sys.unraisablehook = self._note

    def on_end(self, ended: Any) -> None:
        if isinstance(ended.data["dispatcher"], _Kernel):
            sys.unraisablehook = self._hooks.pop()
            lost, self._lost = self._lost, False
            if lost:
                raise KeyboardInterrupt

    def _note(self, unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            self._lost = True
        else:
            self._hooks[0](unraisable)


event.register("numba:compile", _Note())
event.register("numba:compile", _Interrupts())
