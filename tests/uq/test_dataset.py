"""Data sets: what they hold, what survives a crash, and what may not be written over them."""

import os
import resource
import signal
import time

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import COMM, Case, on_last_rank
from dolfinx import fem, mesh
from real_cases import box

import rfem_dolfinx as rfem

zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("quick_compiles")
HAS_ENDED = os.WEXITED | os.WNOHANG | os.WNOWAIT


def start(comm=COMM, n=6, **options):
    case = Case(n=n, comm=comm)
    case.prior = rfem.RandomField(case.Q, length=0.4, std=0.5, log=True)
    case.problem = case.sketched(outputs=[case.v * case.dx], **options)
    return case


@pytest.fixture(scope="module")
def case(quick_compiles):
    return start()


def read(path):
    return {name: array[...] for name, array in zarr.open_group(path, mode="r").arrays()}


def files(path):
    found = (each for each in path.rglob("*") if each.is_file())
    return {each: (each.stat().st_mtime_ns, each.read_bytes()) for each in found}


def generator(seed, index):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def assert_same(found, expected, unfinished=False):
    assert found.keys() == expected.keys()
    for name, values in found.items():
        kept = ~(unfinished & np.isnan(values).all(axis=-1))
        np.testing.assert_allclose(values[kept], expected[name][kept], rtol=1e-7, atol=1e-12)


@pytest.mark.ranks
def test_a_data_set_holds_dolfinxs_solutions_and_the_files_mesh(case, shared_path):
    rfem.write_dataset(case.problem, case.prior, 19, shared_path / "new" / "set", seed=3)
    xi = np.array([generator(3, index).standard_normal(case.prior.size) for index in range(19)])
    fields = case.prior.expand(xi)
    rows, weights = case.exact(fields), fem.assemble_vector(fem.form(case.v * case.dx)).array
    expected = {
        "xi": xi,
        "fields": rfem.to_input_order(case.Q, fields),
        "solutions": rfem.to_input_order(case.V, rows),
        "outputs": COMM.allreduce(rows @ weights)[:, None],
        "points": case.nodes,
        "cells": case.cells,
    }
    assert_same(read(shared_path / "new" / "set"), expected)


@pytest.mark.ranks
def test_loads_parameters_and_a_curved_mesh_are_written(shared_path):
    case = Case(n=3, degree=2, curved=True)
    problem, ones = (
        case.sketched(parameters=[case.f], loads=[case.L, 2 * case.L]),
        case.p.x.array + 1,
    )

    def draw(rng):
        case.f.value = rng.uniform(1, 2)
        return ones

    rfem.write_dataset(problem, draw, 3, shared_path, seed=0, dtype=np.float32)
    found, case.f.value = read(shared_path), 1.0
    loads = np.array([[generator(0, index).uniform(1, 2)] for index in range(3)])
    unit = rfem.to_input_order(case.V, case.exact(ones))
    assert found.keys() == {"fields", "parameter_0", "solutions", "points", "cells"}
    assert found["solutions"].dtype == np.float32
    np.testing.assert_allclose(found["parameter_0"], loads, rtol=1e-7)
    np.testing.assert_allclose(found["solutions"], (loads * [2, 3])[..., None] * unit, atol=1e-7)
    np.testing.assert_allclose(found["points"][found["cells"]], case.nodes[case.cells])


@pytest.mark.ranks
def test_a_form_in_blocks_is_written_block_after_block(shared_path):
    case = Case(n=4)
    fields = case.fields(1)
    true = rfem.to_input_order(case.V, case.exact(fields[0]))
    spaces = ufl.MixedFunctionSpace(case.V, fem.functionspace(case.mesh, ("Lagrange", 1)))
    (u, w), (v, z) = ufl.TrialFunctions(spaces), ufl.TestFunctions(spaces)
    a = (case.p * ufl.inner(ufl.grad(u), ufl.grad(v)) + (w - 2 * u) * z) * ufl.dx
    problem = rfem.SketchedProblem(a, v * ufl.dx, coefficient=case.p, bcs=case.bcs)
    rfem.write_dataset(problem, lambda rng: fields[0], 1, shared_path, seed=0)
    np.testing.assert_allclose(read(shared_path)["solutions"], [np.r_[true, 2 * true]], atol=1e-9)


def test_the_answers_are_the_sketchs_only_if_it_is_asked_for_without_a_tolerance(tmp_path):
    plain = start(basis=rfem.EnrichedBasis(4), max_error=None)
    for name, rtol in (("sketch", None), ("full", 1e-9)):
        rfem.write_dataset(plain.problem, plain.prior, 4, tmp_path / name, seed=0, rtol=rtol)
    sketched, full = (read(tmp_path / name) for name in ("sketch", "full"))
    fields = rfem.from_input_order(plain.Q, full["fields"])
    for found, rows in ((sketched, plain.problem.solve_many(fields)), (full, plain.exact(fields))):
        np.testing.assert_allclose(
            found["solutions"], rfem.to_input_order(plain.V, rows), atol=1e-8
        )
    assert np.abs(sketched["solutions"] - full["solutions"]).max() > 1e-4


def test_a_solid_that_is_sketched_by_default_is_labelled_by_the_full_model(tmp_path):
    case = box(22, 3)
    problem, fields = case.sketched(), case.smooth(1, 0.3)
    assert "route=sketch" in repr(problem)
    rfem.write_dataset(problem, lambda rng: fields[0], 1, tmp_path, seed=0)
    found = rfem.from_input_order(problem.u.function_space, read(tmp_path)["solutions"][0])
    assert case.errors([found], case.exact(fields))[0] < 1e-6


def test_a_nonlinear_problems_roots_are_written(tmp_path):
    case = Case(n=2)
    w = fem.Function(case.V)
    problem = rfem.NonlinearProblem((w + w**3 - case.p) * case.v * case.dx, w, coefficient=case.p)
    rfem.write_dataset(
        problem, lambda rng: np.full(case.owned, rng.uniform(1, 9)), 3, tmp_path, seed=0
    )
    roots, fields = (read(tmp_path)[name] for name in ("solutions", "fields"))
    assert roots + roots**3 - fields[:, :1] == pytest.approx(0, abs=1e-6)


@pytest.mark.ranks
def test_another_problem_draw_or_seed_is_refused_and_changes_nothing(case, shared_path):
    path = shared_path / "set"
    same = {"problem": case.problem, "draw": case.prior, "samples": 9, "path": path, "seed": 1}
    rfem.write_dataset(**same)
    before, other = files(path), start(n=5)
    wider = rfem.RandomField(case.Q, length=0.4, std=0.5001, log=True)
    heavier = rfem.SketchedProblem(
        case.a, 1.0001 * case.L, coefficient=case.p, bcs=case.bcs, outputs=[case.v * case.dx]
    )
    for changes, reason in [
        ({"seed": 2}, "seed='1', not '2'"),
        ({"samples": 10}, "samples=9"),
        ({"rtol": 1e-3}, "accuracy="),
        ({"dtype": np.float32}, "dtype="),
        ({"solutions": False}, "arrays="),
        ({"draw": wider}, "another draw"),
        ({"problem": heavier}, "another problem"),
        ({"problem": case.sketched(outputs=[case.v * case.dx(1)])}, "another list of outputs"),
        ({"problem": other.problem, "draw": other.prior}, "another mesh"),
        ({"path": shared_path}, "not a data set"),
        ({"path": path / "zarr.json"}, "not a data set"),
    ]:
        with pytest.raises(ValueError, match=reason):
            rfem.write_dataset(**same | changes)
    rfem.write_dataset(**same)
    assert files(path) == before


@pytest.mark.ranks
def test_a_bad_argument_on_one_rank_raises_on_all_and_writes_nothing(case, shared_path):
    path = shared_path / "set"
    good = {"problem": case.problem, "draw": case.prior, "samples": 9, "path": path, "seed": 1}
    for changes, reason in [
        ({"seed": None}, "seed must be an integer"),
        ({"samples": 0}, "samples must be at least 1"),
        ({"dtype": int}, "dtype must be"),
        ({"rtol": 2.0}, "rtol must be"),
        ({"path": 3}, "path must be"),
        ({"path": "memory://set"}, "folder of a file system"),
        ({"comm": 1}, "comm must be"),
        ({"draw": lambda rng: -np.ones(case.owned)}, "sample 0|same samples"),
    ]:
        with pytest.raises((TypeError, ValueError), match=reason):
            rfem.write_dataset(**good | on_last_rank(changes, {}))
    assert not list(shared_path.iterdir())


def test_a_sample_that_the_type_cannot_hold_is_refused(case, tmp_path):
    with pytest.raises(ValueError, match="solutions of sample 0 are outside the range of float16"):
        rfem.write_dataset(
            case.problem, lambda rng: np.full(case.owned, 1e4), 2, tmp_path, seed=0, dtype="f2"
        )


@pytest.mark.ranks
def test_after_a_failed_sample_the_same_call_solves_only_what_is_missing(case, shared_path):
    drawn, bad = [], {20}

    def draw(rng):
        drawn.append(index := rng.bit_generator.seed_seq.spawn_key[0])
        return case.prior.expand(rng.normal(size=case.prior.size)) * (-1 if index in bad else 1)

    with pytest.raises(ValueError, match="sample 20 has -"):
        rfem.write_dataset(case.problem, draw, 30, shared_path / "set", seed=0)
    stopped = read(shared_path / "set")
    assert np.isnan(stopped["solutions"]).any(axis=1).tolist() == [False] * 16 + [True] * 14
    bad.clear(), drawn.clear()
    rfem.write_dataset(case.problem, draw, 30, shared_path / "set", seed=0)
    assert drawn == [0, 1, *range(16, 30)]
    rfem.write_dataset(case.problem, draw, 30, shared_path / "whole", seed=0)
    assert_same(stopped, read(shared_path / "whole"), unfinished=True)
    assert_same(read(shared_path / "set"), read(shared_path / "whole"))


def test_a_full_disk_leaves_whole_chunks_and_a_torn_one_is_written_again(case, tmp_path):
    def write(name):
        rfem.write_dataset(case.problem, case.prior, 30, tmp_path / name, seed=0)

    write("whole")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in (100, 4000):  # The first stops the metadata, and the second a chunk of fields.
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(OSError):
                write("set")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert not list(tmp_path.rglob("*.partial"))
    assert_same(read(tmp_path / "set"), read(tmp_path / "whole"), unfinished=True)
    write("set")
    os.truncate(tmp_path / "set" / "solutions" / "c.1.0", 64)
    write("set")
    assert_same(read(tmp_path / "set"), read(tmp_path / "whole"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded", "ignore:os.fork")
def test_a_writer_that_is_killed_a_dozen_times_ends_with_the_same_data(tmp_path):
    case, path = start(MPI.COMM_SELF, n=12), tmp_path / "set"

    def write(path):
        rfem.write_dataset(case.problem, case.prior, 500, path, seed=0)

    write(tmp_path / "whole")
    whole, rng, finished = read(tmp_path / "whole"), np.random.default_rng(0), []
    for kill in range(12):
        # A fork spares each writer its start-up. It is killed soon after it makes its next file.
        before = len(list(tmp_path.rglob("*")))
        if (writer := os.fork()) == 0:
            try:
                write(path)
            finally:
                os._exit(0)
        deadline = time.monotonic() + 30
        while sum(len(a) + len(b) for _, a, b in os.walk(tmp_path)) <= before + kill:
            if time.monotonic() > deadline or os.waitid(os.P_PID, writer, HAS_ENDED):
                break
        time.sleep(rng.uniform(0, 1e-3))
        os.kill(writer, signal.SIGKILL)
        os.waitpid(writer, 0)
        if path.exists():
            assert_same(found := read(path), whole, unfinished=True)
            finished.append(np.isfinite(found["solutions"]).all(axis=1).sum())
    assert any(0 < count < 500 for count in finished) and finished == sorted(finished)
    write(path)
    assert_same(read(path), whole)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.ranks
def test_oriented_solutions_and_fields_are_written_in_input_order(shared_path):
    domain = Case(n=2).mesh
    domain.topology.create_entities(1)
    space = fem.functionspace(mesh.refine(domain)[0], ("RT", 1))
    u, v, flow = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    flow.interpolate(lambda x: 1 + x[:2])
    a, L = 2 * ufl.inner(u, v) * ufl.dx, ufl.inner(flow, v) * ufl.dx
    problem, field = rfem.SketchedProblem(a, L, coefficient=flow), flow.x.array.copy()
    rfem.write_dataset(problem, lambda _: field, 2, shared_path / "set", seed=0)
    found, whole = read(shared_path / "set"), np.tile(rfem.to_input_order(space, field), (2, 1))
    assert found["fields"] == pytest.approx(whole)
    assert found["solutions"] == pytest.approx(whole / 2, abs=1e-8)
