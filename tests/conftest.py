"""Fixtures for every test."""

import gc
import os
from pathlib import Path

from mpi4py import MPI

import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "ranks: test_under_mpi.py runs it under mpiexec too")
    config.addinivalue_line("markers", "conda: scripts/test_conda.sh runs it with conda's packages")


def pytest_collection_finish(session):
    # What was imported lives to the end. Sparing it keeps each collection below short.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def collect_garbage():
    """Run destructors, some of which are collective, at the same point on every rank."""
    yield
    gc.collect()
    MPI.COMM_WORLD.Barrier()


@pytest.fixture(scope="module")
def quick_compiles():
    """Compile forms without optimisation, for a file of many forms on small meshes."""
    from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", (["-O0", "-g0"], ""))
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real meshes and fields."""
    folder = os.environ.get("RFEM_TEST_DATA")
    if not folder:
        pytest.skip("RFEM_TEST_DATA is not set: it names the folder of real meshes and fields")
    if not Path(folder).is_dir():
        pytest.skip(f"RFEM_TEST_DATA names {folder}, which is not a folder")
    return Path(folder)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
