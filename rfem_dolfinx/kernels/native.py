"""Compiles C for this processor, with the compiler that DOLFINx's forms use, and keeps it on disk.

As for the forms, ``CC`` names the compiler, ``CFLAGS`` adds to its options, and the cache is under
``XDG_CACHE_HOME``. An entry is one file, named for its inputs and for its own checksum, and renamed
into place when whole. So ranks that compile at once need no lock, and damage costs a compilation.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

_FOLDER = Path(__file__).parent
_OPTIONS = (
    "-std=gnu17",
    "-O2",
    "-ftree-vectorize",
    "-g0",
    "-fPIC",
    "-shared",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-fno-strict-aliasing",
)
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
# Threads that need the same library wait for one compilation.
_LOCK = threading.Lock()


class CompilerError(RuntimeError):
    """The C compiler is missing, or has refused a kernel."""


@cache
def library(name: str, *options: str, **macros: int | str) -> ctypes.CDLL:
    """Load one of the C files beside this module, named without its suffix. See `compiled`."""
    defined = (f"-D{key}={value}" for key, value in macros.items())
    return compiled(name, f'#include "{name}.c"', [*options, *defined])


def compiled(name: str, source: str, options: Sequence[str] = ()) -> ctypes.CDLL:
    """Load the library that some C compiles to. Its functions run without the GIL.

    Args:
        name: Starts the name of its file in the cache.
        source: The C. It may ``#include "..."`` the files beside this module.
        options: More of the compiler's options.

    Raises:
        CompilerError: If it is not in the cache and cannot be compiled.
    """
    source = _with_includes(source)
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    tuning = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    # The user's options come first, since conda's name an old processor.
    command = [*shlex.split(compiler), *shlex.split(os.environ.get("CFLAGS", ""))]
    command += [tuning, *_OPTIONS, *options]
    stem = f"{name}-{_digest(repr((source, command, _processor())).encode())}"
    with _LOCK:
        with suppress(OSError, RuntimeError):
            for path in _cache_folder().glob(f"{stem}-*.so"):
                if path.stem == f"{stem}-{_digest(path.read_bytes())}":
                    return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / f"{stem}.so"
            _compile(command, source, path)
            # The cached copy comes first, since the temporary folder may forbid running code.
            with suppress(OSError, RuntimeError):
                return ctypes.CDLL(str(_keep(stem, path.read_bytes())))
            return ctypes.CDLL(str(path))


@cache
def register_bytes() -> int:
    """Return the size of the registers that the compiler will use, and at least 32."""
    source = "#ifdef __AVX512F__\nint bytes = 64;\n#else\nint bytes = 32;\n#endif\n"
    return ctypes.c_int.in_dll(compiled("register", source), "bytes").value


class Record:
    """A C struct whose members all take eight bytes, which may be passed to a function.

    Its members are given in the struct's order, and are its attributes too. An ``int`` becomes an
    ``int64_t``, a ``float`` a ``double``, and an array or a record a pointer.
    """

    def __init__(self, **members: Any) -> None:
        vars(self).update(members)
        self._words = np.zeros(len(members), np.int64)
        for at, member in enumerate(members.values()):
            word = self._words.view(np.float64) if isinstance(member, float) else self._words
            word[at] = argument(member).value
        self._as_parameter_ = ctypes.c_void_p(self._words.ctypes.data)

    if TYPE_CHECKING:  # The members are dynamic. At run time this would slow each look-up.

        def __getattr__(self, name: str) -> Any: ...


def address(array: np.ndarray) -> int:
    """Return ``array.ctypes.data``, and sooner if the array is contiguous and writable."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError, BufferError):
        return int(array.ctypes.data)


def argument(value: Any) -> Any:
    """Return an ``int64_t``, a ``double``, or a pointer to a C-contiguous array or a `Record`."""
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("a kernel in C needs a C-contiguous array")
        return ctypes.c_void_p(address(value))
    return value._as_parameter_ if isinstance(value, Record) else ctypes.c_int64(int(value))


def call(function: Any, *values: Any) -> int:
    """Call a function of a library on each value's `argument`, and return any ``int64_t``."""
    function.restype = ctypes.c_int64
    return int(function(*map(argument, values)))


def _with_includes(source: str) -> str:
    return _INCLUDE.sub(lambda match: _with_includes(_text(match[1])), source)


@cache
def _text(file: str) -> str:
    return (_FOLDER / file).read_text()


def _compile(command: list[str], source: str, path: Path) -> None:
    if shutil.which(command[0]) is None:
        raise CompilerError(
            f"the C compiler {command[0]!r} was not found: install it, or name GCC or Clang in the "
            "environment variable CC"
        )
    path.with_suffix(".c").write_text(source)
    files = [str(path.with_suffix(".c")), "-o", str(path), "-lm"]
    done = subprocess.run([*command, *files], capture_output=True, text=True, check=False)
    if done.returncode:
        raise CompilerError(f"`{shlex.join(command)}` failed:\n{done.stderr}")


def _keep(stem: str, content: bytes) -> Path:
    path = _cache_folder() / f"{stem}-{_digest(content)}.so"
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rfem_dolfinx"


@cache
def _processor() -> list[str]:
    """Return what tells this processor from others that share the cache."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = "".join(iter(lambda: file.readline().lstrip("\n"), ""))
        if found := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return found
    return [platform.machine(), platform.node()]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
