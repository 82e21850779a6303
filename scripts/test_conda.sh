#!/usr/bin/env bash
# Run the tests marked `conda` in the environment of environment.yml, with the packages that only
# conda-forge has. Arguments replace pytest's choice of tests. The exit status is 75 if that
# environment cannot be had, and else pytest's.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(dolfinx_mpc pytorch-cpu pytest hypothesis)
version=$({ cat environment.yml; echo "${packages[@]}"; } | cksum | cut -d' ' -f1)
prefix=${RFEM_CONDA_PREFIX:-${XDG_CACHE_HOME:-$HOME/.cache}/rfem_dolfinx/conda-$version}

not_tested() {
    echo "NOT TESTED with conda, dolfinx_mpc or PyTorch: $*" >&2
    exit 75
}

command -v micromamba >/dev/null || not_tested "there is no micromamba"
if [[ ! -e "$prefix/.ready" ]]; then
    timeout 1200 micromamba create --yes --quiet --prefix "$prefix" --file environment.yml \
        "${packages[@]}" || not_tested "micromamba could not install the packages"
    touch "$prefix/.ready"
fi

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# So that every kernel and form is compiled by this environment's own compilers.
export NUMBA_CACHE_DIR=$prefix/cache/numba XDG_CACHE_HOME=$prefix/cache
export PYTHONPATH=$PWD # The package is not installed there, and tests start ranks of their own.
python=(micromamba run --prefix "$prefix" python)
# The tests skip where an import fails, which must not pass here.
"${python[@]}" -c "from mpi4py import MPI; import dolfinx_mpc, torch"
if (($# == 0)); then
    mapfile -t files < <(grep -rl --include='test_*.py' 'mark\.conda' tests | sort)
    set -- -m conda "${files[@]}"
fi
"${python[@]}" -m pytest -p no:cacheprovider "$@"
