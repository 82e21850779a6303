"""save and load: the same answers on any ranks, and a reason for every refusal."""

import errno
import hashlib
import os
import resource
import signal
import struct
import subprocess
import sys
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import COMM, METHODS, mesh_file
from plate import plate

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture
def saved(shared_path):
    plate().sketched().save(shared_path / "plate.rfem")
    return shared_path / "plate.rfem"


@pytest.mark.ranks
def test_a_basis_in_sixteen_bits_gives_one_answer_by_every_route(shared_path, monkeypatch):
    case = plate()
    fields = np.log(case.fields(9))
    long = case.sketched(max_error=None).solve_many(fields)
    monkeypatch.setattr("rfem_dolfinx.reduced.subspace._LARGE", 0)
    problem = case.sketched(max_error=None)
    short, u = problem.solve_many(fields), problem.solve(fields[0])
    problem.save(shared_path / "plate.rfem")
    before = u.x.array.copy()
    u.x.scatter_forward()

    assert np.array_equal(u.x.array, before)
    assert 0 < case.error(short, long) < 1e-5
    assert case.error(before, short[0]) < 1e-6
    assert (
        case.error(
            case.loaded(shared_path / "plate.rfem", max_error=None).solve_many(fields), short
        )
        < 1e-7
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
def test_a_loaded_problem_does_all_that_the_saved_one_does(method, shared_path):
    case, other, path = plate(), plate(), shared_path / "plate.rfem"
    problem = case.sketched(**METHODS[method], outputs=case.outputs, seed=1)
    problem.save(str(path))
    loaded, fields = other.loaded(path, outputs=other.outputs), np.log(case.fields(3))
    path.unlink()
    assert repr(loaded).split("memory")[0] == repr(problem).split("memory")[0]
    assert case.error(loaded.solve_many(fields), problem.solve_many(fields)) < 1e-6
    assert loaded.output(fields) == pytest.approx(problem.output(fields), rel=1e-6)
    assert loaded.estimate_error(fields[0]) == pytest.approx(
        problem.estimate_error(fields[0]), 1e-3
    )
    assert case.error(loaded.solve(fields[0], rtol=1e-8), case.exact(fields[0])) < 1e-8
    other.f.value = case.f.value = 3.0
    with pytest.raises(rfem.StaleProblemError):
        loaded.solve()
    for each in (loaded, problem):
        each.rebuild()
    assert case.error(loaded.solve_many(fields), problem.solve_many(fields)) < 1e-6
    loaded.save(path)
    assert case.error(case.loaded(path).solve(fields[0]), problem.solve(fields[0]).x.array) < 1e-6


@pytest.mark.ranks
@pytest.mark.skipif(COMM.size == 1, reason="test_under_mpi.py runs it on several ranks")
@pytest.mark.parametrize("method", ["EnrichedBasis-regions", "EnrichedBasis-projection"])
def test_a_file_saved_on_two_ranks_loads_on_one_and_on_all(method, shared_path):
    def solutions(case, problem):
        return rfem.to_input_order(case.V, problem.solve_many(np.log(case.fields(3))))

    pair, path, expected = COMM.Split(COMM.rank // 2), shared_path / "plate.rfem", None
    if COMM.rank < 2:
        case = plate(degree=3, comm=pair)
        problem = case.sketched(**METHODS[method], max_error=None)
        problem.save(path)
        expected = solutions(case, problem)
    expected = COMM.bcast(expected)
    for case in (plate(degree=3, comm=MPI.COMM_SELF), plate(degree=3)):
        assert solutions(case, case.loaded(path, max_error=None)) == pytest.approx(
            expected, rel=1e-5
        )


def test_outputs_may_be_added_or_left_out_on_loading(saved):
    case, field = plate(), np.zeros(72)
    expected = case.sketched(outputs=case.outputs).output(field, rtol=1e-8)
    assert case.loaded(saved, outputs=case.outputs).output(field) == pytest.approx(expected, 1e-5)
    with pytest.raises(ValueError, match="no outputs"):
        case.loaded(saved).output(field)


def test_another_spelling_of_the_same_problem_is_accepted(saved):
    case = plate()
    flux = np.e**case.p * ufl.grad(case.u)
    case.a = 2 * case.v * case.u * case.ds(2) + ufl.dot(ufl.grad(case.v), flux) * ufl.dx
    field = case.noise(0)
    assert case.error(case.loaded(saved).solve(field), case.exact(field)) < 1e-2


def moved():
    nodes, cells = mesh_file("triangle", 6)
    inner = (np.abs(nodes - 0.5) < 0.01).all(axis=1)
    return plate(file=(nodes + 1e-5 * inner[:, None], cells))


def changed(name, value):
    case = plate()
    if hasattr(getattr(case, name), "value"):
        getattr(case, name).value = value
    else:
        setattr(case, name, value(case))
    return case


OTHERS = {
    "finer": (lambda: plate(n=7), "mesh"),
    "larger": (lambda: plate(length=1.001), "mesh"),
    "one node moved": (moved, "mesh"),
    "renumbered": (lambda: plate(file=(plate().nodes, plate().cells[::-1].copy())), "mesh"),
    "degree": (lambda: plate(degree=3), "form"),
    "weight": (lambda: changed("rate", 1.0001), "bilinear form"),
    "fixed term": (lambda: changed("film", 2.0001), "bilinear form"),
    "fewer terms": (lambda: changed("a", lambda c: c.p * c.stiffness * c.dx), "bilinear form"),
    "load": (lambda: changed("f", 1.00001), "load"),
    "flux": (lambda: changed("L", lambda c: c.L + c.constant(1e-4) * c.v * c.ds(2)), "load"),
    "weighted load": (lambda: changed("L", lambda c: c.L + c.p * c.v * c.dx), "load"),
    "boundary value": (lambda: changed("level", 0.25001), "boundary condition"),
    "side": (lambda: changed("bcs", lambda c: [c.held(1, 0.0, 0.25)]), "boundary condition"),
    "no condition": (lambda: changed("bcs", lambda c: []), "boundary condition"),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.ranks] * (n == "one node moved")) for n in OTHERS]
)
def test_a_file_for_another_problem_is_refused_with_the_reason(saved, name):
    make, reason = OTHERS[name]
    with pytest.raises(ValueError, match=f"plate.rfem was saved for another {reason}"):
        make().loaded(saved)


def assert_refused(path, content, reason):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=reason):
        rfem.ReducedModel.load(path)


def test_a_damaged_file_is_refused_with_the_reason(saved):
    content = saved.read_bytes()
    for length in (0, 5, 40, 500, len(content) // 2, len(content) - 1):
        assert_refused(saved, content[:length], "truncated")
    for place in (*range(34), 100, len(content) // 2, len(content) - 1):
        altered = bytearray(content)
        altered[place] ^= 2
        assert_refused(saved, altered, "altered")
    assert_refused(saved, content + b"\n", "altered")
    assert_refused(saved, b"$MeshFormat\n" * 9, "not a saved rfem_dolfinx problem")
    with pytest.raises(ValueError, match="not a saved rfem_dolfinx problem"):
        plate().loaded(saved)


def test_a_newer_format_is_refused_with_the_remedy(saved):
    body = bytearray(saved.read_bytes()[:-32])
    body[12:16] = struct.pack("<I", 4)
    assert_refused(saved, body + hashlib.sha256(body).digest(), "version 4, .* newer.*upgrade")


@pytest.mark.ranks
def test_a_bad_path_raises_on_every_rank(shared_path):
    case = plate()
    with pytest.raises(FileNotFoundError):
        case.loaded(shared_path / "absent.rfem")
    problem = case.sketched()
    with pytest.raises(FileNotFoundError, match=r"folder .* does not exist"):
        problem.save(shared_path / "absent" / "plate.rfem")
    with pytest.raises(OSError, match="not an ordinary file"):
        problem.save(shared_path)


@contextmanager
def room_for(size):
    """Make writes fail beyond a size, as on a full disk."""
    limits, before = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, before)


@pytest.mark.ranks
def test_a_full_disk_leaves_the_earlier_file_whole(saved):
    before, problem = saved.read_bytes(), plate(n=7).sketched()
    with room_for(len(before) // 2), pytest.raises(OSError) as caught:
        problem.save(saved)
    assert caught.value.errno == errno.EFBIG
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_an_interrupted_save_leaves_the_earlier_file_whole(saved, monkeypatch):
    before, problem = saved.read_bytes(), plate(n=7).sketched()
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        problem.save(saved)
    signal.signal(signal.SIGINT, handler)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_process_that_dies_as_it_writes_leaves_the_earlier_file_whole(saved):
    script = """
import resource, signal, sys
from rfem_dolfinx.io import container
archive = container.read(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
container.write(sys.argv[1], archive)
"""
    before = saved.read_bytes()
    run = subprocess.run([sys.executable, "-c", script, saved], timeout=120)
    assert run.returncode == -signal.SIGXFSZ
    assert saved.read_bytes() == before


def test_saving_follows_a_link_and_keeps_the_files_permissions(saved):
    link = saved.with_name("latest.rfem")
    link.symlink_to(saved)
    saved.chmod(0o640)
    plate(n=7).sketched().save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o640
    assert "cells=98" in repr(rfem.ReducedModel.load(saved))
