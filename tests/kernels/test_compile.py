"""The kernels' cache, on a small package that each test edits between runs."""

import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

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
