import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import rfem_dolfinx as rfem

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]

WHERE = "import sys, rfem_dolfinx; assert rfem_dolfinx.__file__.startswith(sys.argv[1])"


def run(*command, cwd, **variables):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_of(package):
    files = (path for path in package.rglob("[!.]*") if "__pycache__" not in path.parts)
    return {path.relative_to(package): path.read_bytes() for path in files if path.is_file()}


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree's sources, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    for folder in ("rfem_dolfinx", "demos", "tests"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_a_wheel_and_a_git_url_install_a_package_that_runs_the_tutorial(source, tmp_path):
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run(*git, *command, cwd=source)
    run(*PIP, "install", *OFFLINE, "--target", "from_git", f"git+{source.as_uri()}", cwd=tmp_path)
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", "dist", source, cwd=tmp_path)
    (wheel,) = (tmp_path / "dist").glob(f"rfem_dolfinx-{rfem.__version__}-py3-none-any.whl")
    run(*PIP, "install", *OFFLINE, "--target", "from_wheel", wheel, cwd=tmp_path)

    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"rfem_dolfinx"}
    assert "rfem_dolfinx/py.typed" in names
    assert any(name.endswith("/LICENSE") for name in names)

    # Both hold exactly the sources, so one run, which compiles its kernels afresh, tests both.
    expected = files_of(source / "rfem_dolfinx")
    for target in ("from_git", "from_wheel"):
        assert files_of(tmp_path / target / "rfem_dolfinx") == expected
    shutil.rmtree(source)
    installed = str(tmp_path / "from_git")
    path = os.pathsep.join(filter(None, [installed, os.environ.get("PYTHONPATH")]))
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    (tmp_path / "tutorial.py").write_text("\n".join([*code, WHERE]))
    command = [sys.executable, "tutorial.py", installed]
    alone = run(*command, cwd=tmp_path, PYTHONPATH=path)
    assert (tmp_path / "tutorial.png").exists()
    if shutil.which("mpiexec"):
        shared = run("mpiexec", "-n", "2", *command, cwd=tmp_path, PYTHONPATH=path)
        assert re.search("mean flow.*", alone)[0] in shared


def test_importing_the_package_loads_neither_dolfinx_nor_pyvista():
    script = "import sys, rfem_dolfinx; print(*sys.modules)"
    loaded = {name.split(".")[0] for name in run(sys.executable, "-c", script, cwd=ROOT).split()}
    assert "rfem_dolfinx" in loaded
    assert not loaded & {"dolfinx", "ufl", "mpi4py", "petsc4py", "pyvista", "vtkmodules"}


def test_a_small_script_loads_none_of_scipys_slow_parts():
    script = "import sys, benchmarks.small_script as s; s.main(True); print(*sys.modules)"
    run(sys.executable, "-c", script, cwd=ROOT)  # Numba loads them whenever it compiles.
    loaded = set(run(sys.executable, "-c", script, cwd=ROOT).split())
    assert not loaded & {"scipy.spatial", "scipy.special", "scipy.interpolate", "matplotlib"}


OLD_DOLFINX = """
from mpi4py import MPI
import dolfinx, pytest, rfem_dolfinx

dolfinx.__version__ = "0.9.0.post1"
for name in ("SketchedProblem", "from_input_order", "plot_comparison"):
    with pytest.raises(ImportError, match="needs DOLFINx 0.11 or newer, but this is 0.9.0"):
        getattr(rfem_dolfinx, name)
rfem_dolfinx.ReducedModel
"""


def test_too_old_a_dolfinx_is_named():
    run(sys.executable, "-c", OLD_DOLFINX, cwd=ROOT)
