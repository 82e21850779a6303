"""Fixtures for every test."""

import gc
import inspect
import os
from pathlib import Path
from types import CodeType

from mpi4py import MPI

import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "ranks: test_under_mpi.py runs it under mpiexec too")
    config.addinivalue_line("markers", "conda: scripts/test_conda.sh runs it with conda's packages")
    config.addinivalue_line("markers", "slow: `make test-quick` leaves it out")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the kinds of test that are slow, so that a new one needs no mark of its own.

    They start processes, read real data, draw their inputs, or are a test's second case or later.
    """
    seen = set()
    for item in items:
        test = item.parent, item.originalname
        if (
            test in seen
            or "data" in item.fixturenames
            or hasattr(item.function, "hypothesis")
            or "subprocess" in names_used(item.module, [item.originalname, *item.fixturenames])
        ):
            item.add_marker(pytest.mark.slow)
        seen.add(test)


def names_used(module, names):
    """Return these names, and all that the module's functions of those names lead to."""
    found, waiting = set(), list(names)
    while waiting:
        if (item := waiting.pop()) not in found:
            found.add(item)
            if isinstance(item, CodeType):
                waiting += [*item.co_names, *(c for c in item.co_consts if isinstance(c, CodeType))]
            elif inspect.isfunction(function := inspect.unwrap(vars(module).get(item))):
                waiting.append(function.__code__)
    return found


@pytest.fixture(scope="session", autouse=True)
def load_each_form_once():
    """FFCx lists its whole cache folder whenever it is asked for a form, even a loaded one."""
    from ffcx.codegeneration import jit

    find, loaded = jit.get_cached_module, {}

    def remembered(name, objects, folder, timeout):
        if loaded.get((name, folder), (None,))[0] is None:
            loaded[name, folder] = find(name, objects, folder, timeout)
        return loaded[name, folder]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "get_cached_module", remembered)
        yield


@pytest.fixture(scope="module", autouse=True)
def freeze_survivors():
    """What outlives a file of tests lives to the end. Sparing it keeps each collection short."""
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
