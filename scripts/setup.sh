#!/bin/sh
# Build .venv for the Makefile. If a DOLFINx is already importable, .venv is layered over its
# environment, which is left unchanged. Otherwise DOLFINx comes from the extra `wheels`.
# An argument names the other extras to install, where not all are needed.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "make setup: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

has_dolfinx() {
    "$1" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("dolfinx"))' 2>/dev/null
}

find_python() {
    for candidate in python3 python; do
        if is_recent "$candidate" && has_dolfinx "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    for candidate in python3 python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "found no Python 3.12 or newer; install one, or name it with PYTHON=/path/to/python"
}

if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    python=${PYTHON:-$(find_python)}
    is_recent "$python" || fail "$python is not Python 3.12 or newer"
    # Resolved now, because the Makefile puts the new .venv first on PATH.
    python=$("$python" -c 'import sys; print(sys.executable)')
    "$python" -m venv .venv || fail "$python cannot create a virtual environment"
    if has_dolfinx "$python"; then
        # --system-site-packages would miss a DOLFINx that lives in a virtual environment itself.
        packages=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
        "$python" - >"$packages/outer_environment.pth" <<'PYTHON'
import site
import sys
from pathlib import Path

folders = site.getsitepackages() + ([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])
for folder in folders:
    print(f"import site; site.addsitedir({folder!r})")
# mpi4py's wheels look for MPI under sys.prefix, which is about to become .venv.
libraries = Path(sys.prefix, "lib")
if any(libraries.glob("libmpi.*")):
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!r})")
PYTHON
        for tool in mpiexec mpirun; do
            launcher=$(dirname "$python")/$tool
            if [ -x "$launcher" ]; then
                printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >".venv/bin/$tool"
                chmod +x ".venv/bin/$tool"
            fi
        done
    fi
fi

extras=${1:-demos,test,bench}
if ! has_dolfinx .venv/bin/python; then
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx wheels exist for Linux x86-64 only; install DOLFINx from environment.yml"
    extras=wheels,$extras
fi
.venv/bin/python -m pip install --no-compile --editable ".[$extras]"
# Bytecode, on every core where pip would use one. Like pip, pass over files that do not compile.
PYTHONWARNINGS=ignore .venv/bin/python -m compileall -qq -j0 .venv/lib rfem_dolfinx || true

.venv/bin/python - <<'PYTHON'
import sys

from mpi4py import MPI

import dolfinx
import slepc4py

if not dolfinx.__version__.startswith("0.11."):
    sys.exit(f"make setup: found DOLFINx {dolfinx.__version__}, but 0.11 is needed")
try:
    import gmsh
except OSError as error:
    sys.exit(
        f"make setup: Gmsh cannot load ({error}). On Debian or Ubuntu, run: apt-get install "
        "libglu1-mesa libegl1 libopengl0 libxcursor1 libxft2 libxinerama1 libgomp1"
    )
print(f"Ready: DOLFINx {dolfinx.__version__}, SLEPc {slepc4py.__version__}, Gmsh {gmsh.__version__}")
PYTHON
