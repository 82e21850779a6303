"""The kernels' cache, on a small package that each test edits between runs."""

import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import codegen, config

from rfem_dolfinx.kernels.compile import kernel

ROOT = Path(__file__).parents[2]
KERNEL = "from rfem_dolfinx.kernels.compile import kernel\n"
FILES = {
    "__init__.py": "",
    "constants.py": "OFFSET = 100\n",
    "unused.py": "def helper(): pass\n",
    "inner.py": KERNEL + "@kernel\ndef scale(x): return 2 * x\n",
    "outer.py": KERNEL
    + "from toy.constants import OFFSET\nfrom toy.inner import scale\n"
    + "from toy.unused import helper\n"
    + "@kernel\ndef shift(x): return scale(x) + OFFSET\n",
}
RUN = "from toy.outer import shift; print(shift(1), len(shift.stats.cache_hits))"
# Root may write anywhere, until it gives up its capabilities. Others have none to give up.
OBEY_PERMISSIONS = (
    "import ctypes as c; c.CDLL(None).capset((c.c_uint32 * 2)(0x20080522), (c.c_uint32 * 6)()); "
)


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def run(toy, before="", stderr=subprocess.PIPE):
    """Return the kernel's answer in a new process, and whether it came from the cache."""
    settings = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{toy.parent}", "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", before + RUN]
    done = subprocess.run(command, env=settings, stdout=subprocess.PIPE, stderr=stderr, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
    answer, hits = map(int, done.stdout.split())
    return answer, hits > 0


def test_a_kernel_is_compiled_again_only_when_something_that_it_uses_changes(toy):
    assert run(toy) == (102, False)
    (toy / "unused.py").write_text("def helper(): return 1\n")
    os.utime(toy / "outer.py", (0, 0))
    assert run(toy) == (102, True)
    (toy / "inner.py").write_text(FILES["inner.py"].replace("2 * x", "3 * x"))
    assert run(toy) == (103, False)
    assert len(list(toy.rglob("*.nbc"))) == 2
    (toy / "constants.py").write_text("OFFSET = 200\n")
    assert run(toy) == (203, False)


def test_a_full_disk_or_a_damaged_cache_costs_only_a_compilation(toy):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert run(toy, no_room) == (102, False)
    assert not list(toy.glob("__pycache__/*"))
    run(toy)
    for entry in toy.rglob("*.nbc"):
        content = entry.read_bytes()
        start = content.index(b"ELF") + 60
        entry.write_bytes(content[:start] + bytes(200) + content[start + 200 :])
    assert run(toy) == (102, False)


def test_a_terminal_is_told_of_a_compilation(toy):
    screen, terminal = pty.openpty()
    try:
        run(toy, stderr=terminal)
        os.set_blocking(screen, False)
        assert b"compiling kernel 2" in os.read(screen, 4096)
    finally:
        os.close(screen)
        os.close(terminal)


@pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's capabilities")
def test_a_cache_that_cannot_be_written_is_still_read(toy):
    run(toy)
    (toy / "__pycache__").chmod(0o555)
    try:
        assert run(toy, OBEY_PERMISSIONS) == (102, True)
    finally:
        (toy / "__pycache__").chmod(0o755)


def test_a_cache_that_cannot_be_made_moves_to_the_users_folder(toy, tmp_path, monkeypatch):
    (toy / "__pycache__").write_text("")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert [run(toy), run(toy)] == [(102, False), (102, True)]
    assert len(list((tmp_path / "user").rglob("*.nbc"))) == 2


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    command = [sys.executable, "-c", "from rfem_dolfinx import ReducedModel"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    assert "NUMBA_DISABLE_JIT" in said.splitlines()[-1]


def test_an_interrupt_of_a_kernel_that_returns_two_arrays_is_a_keyboard_interrupt():
    @kernel
    def copies(values):
        return values.copy(), values.copy()

    values = copies(np.ones(20_000))[0]
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(50):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 1e-3)
                for _ in range(10**6):
                    copies(values)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def test_an_interrupt_while_machine_code_is_made_is_not_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))

    @kernel
    def shift(value):
        return value + 2

    def interrupt(frame, event, argument):
        if frame.f_code is codegen.CPUCodeLibrary._object_compiled_hook.__code__:
            signal.raise_signal(signal.SIGINT)

    kernel(lambda: 0)()  # Numba compiles its own runtime first.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs have none.
    with pytest.raises(KeyboardInterrupt):
        sys.setprofile(interrupt)
        try:
            shift(1.0)
        finally:
            sys.setprofile(None)
            signal.signal(signal.SIGINT, handler)
    assert shift(1.0) == 3.0
