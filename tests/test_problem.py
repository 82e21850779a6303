"""The constructor's arguments, stale data, and a problem's manners."""

import gc
import io
import os
import re
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import COMM, METHODS, Case, on_last_rank
from dolfinx import fem

import rfem_dolfinx as rfem
from rfem_dolfinx.parallel import progress

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture
def case():
    return Case()


def test_the_users_function_is_filled(case):
    mine = fem.Function(case.V)
    problem, field = case.sketched(u=mine), case.fields(1)[0]
    assert problem.solve(field) is mine
    assert case.error(mine, case.exact(field)) < 1e-2


def test_the_default_reference_is_the_training_mean_then_the_present_values_then_one(case):
    fields, small = case.fields(3, 1.0), {"basis": rfem.EnrichedBasis(2), "max_error": None}

    def is_exact(field, **options):
        return case.error(case.sketched(**small, **options).solve(field), case.exact(field)) < 1e-5

    case.p.x.array[:] = fields[0]
    assert is_exact(fields[0]) and not is_exact(fields[1])
    assert is_exact(fields.mean(axis=0), training=fields)
    assert is_exact(fields[1], training=fields, reference=fields[1])
    case.p.x.array[5] = -1.0
    assert is_exact(np.ones(case.owned))
    assert case.p.x.array[5] == -1.0


@pytest.mark.ranks
def test_training_fields_may_come_from_any_iterable(case):
    fields = case.fields(5, 1.0)
    problems = [case.sketched(training=each, max_error=None) for each in (fields, iter(fields))]
    problems[1].rebuild()
    assert case.error(*(problem.solve_many(fields) for problem in problems)) < 1e-5


def test_rebuild_checks_the_training_fields_again(case):
    fields, field = case.fields(5, 1.0), case.fields(7)[6]
    problem = case.sketched(training=fields, basis=rfem.EnrichedBasis(8))
    before = problem.solve(field).x.array.copy()
    fields[2] = 0.0
    with pytest.raises(ValueError, match="training field 2 has 0"):
        problem.rebuild()
    assert case.error(problem.solve(field), before) < 1e-6


@pytest.mark.ranks
def test_bad_arguments_on_one_rank_raise_on_all(case):
    good = case.fields(2)
    for name, bad, fine, reason in [
        ("reference", -good[0], good[0], "the reference field has -"),
        ("reference", np.ones(3), good[0], "the reference field has length 3"),
        ("training", good * [[1], [np.nan]], good, "training field 1 has nan"),
        ("training", good[0], good, "one field"),
        ("training", good[:0], good[:0], "training has no fields"),
        ("seed", -1, 1, "seed must be"),
        ("seed", 1.5, 1, "seed must be"),
        (
            "u",
            case.p,
            case.function(lambda x: x[0]),
            "u must be a real Function in the trial space",
        ),
        ("basis", "laplacian", None, "basis must be"),
        ("sketch", rfem.RegionSketch, None, "sketch must be"),
        ("sketch", rfem.RegionSketch(case.facet_tags), rfem.RegionSketch(case.cell_tags), "cells"),
    ]:
        with pytest.raises((ValueError, TypeError), match=reason):
            case.sketched(**{name: on_last_rank(bad, fine)})


@pytest.mark.ranks
@pytest.mark.skipif(COMM.size == 1, reason="test_under_mpi.py runs it on several ranks")
def test_ranks_that_choose_differently_all_raise(case):
    with pytest.raises(ValueError, match="same basis"):
        case.sketched(basis=rfem.EnrichedBasis(5 + COMM.rank))
    with pytest.raises(ValueError, match="same sketch"):
        case.sketched(sketch=on_last_rank(rfem.ExactProjection(), None))


@pytest.mark.parametrize("size", [0, -3, 2.5, "8", True])
def test_a_size_must_be_a_positive_integer(size):
    for option in (rfem.EnrichedBasis, rfem.LaplacianBasis, rfem.RegionSketch, rfem.RowSampling):
        with pytest.raises(ValueError, match="must be a positive integer"):
            option(size)


@pytest.mark.parametrize("method", [None, *METHODS])
def test_the_same_seed_gives_the_same_results(case, method):
    fields = case.fields(2)

    def run(seed):
        return case.sketched(**METHODS.get(method, {}), seed=seed).solve_many(fields)

    assert np.array_equal(run(3), run(np.int64(3)))
    assert np.array_equal(run(np.random.default_rng(4)), run(np.random.default_rng(4)))
    is_random = method is not None and isinstance(METHODS[method]["sketch"], rfem.RowSampling)
    assert np.array_equal(run(None), run(None)) != is_random
    assert not is_random or not np.array_equal(run(3), run(4))


def test_repr_shows_sizes_basis_sketch_and_memory(case):
    text = repr(case.sketched(basis=rfem.EnrichedBasis(30), sketch=rfem.RegionSketch(100)))
    assert "cells=128, dofs=81, basis=EnrichedBasis(30), sketch=RegionSketch(100)" in text
    tables = 100 * (30 * 33 // 2) * 4e-6
    assert tables <= float(re.search(r"memory=([\d.]+) MB", text)[1]) < 10 * tables
    text = repr(case.sketched(**METHODS["LaplacianBasis-norm"]))
    assert "LaplacianBasis(12), sketch=RowSampling(4000, scores='norm')" in text


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.ranks
@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_progress_shows_on_rank_0_on_a_terminal_only(case, monkeypatch, capsys, stream):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", stream())
    case.sketched(max_error=None).solve_many(case.fields(2))
    text, shown = sys.stderr.getvalue(), stream is Terminal and COMM.rank == 0
    assert ("offline stage" in text and "solving" in text) if shown else not text
    assert not capsys.readouterr().out


@pytest.fixture
def changeable(case):
    """Return ways to change each kind of data, by the words that must name it."""
    factor, rate, level = case.constant(1.0), case.constant(1.0), case.constant(0.1)
    source, edge, probe = (case.function(lambda x: 1 + x[1]) for _ in range(3))
    source.name, probe.name = "source", "probe"
    case.a = factor * ufl.exp(rate * case.p) * case.stiffness * case.dx
    case.L += source * case.v * case.dx
    case.bcs = [case.held(0, 0.0, level), case.held(0, 1.0, edge), case.held(1, 0.0, 0.5)]
    case.outputs = [probe * case.v * case.dx]
    return {
        "Constant .* of the load L": case.f.value,
        "Constant .* of a": rate.value,
        "Function 'source'.* of the load L": source.x.array,
        r"Function 'probe'.* of outputs\[0\]": probe.x.array,
        r"boundary value of bcs\[0\]": level.value,
        r"boundary value of bcs\[1\]": edge.x.array,
        r"boundary value of bcs\[2\]": case.bcs[2].g.value,
        "geometry": case.mesh.geometry.x,
    }


def test_changed_data_is_never_answered_and_rebuild_takes_it_in(case, changeable, tmp_path):
    problem, field = case.sketched(outputs=case.outputs), case.noise(0)
    solution = problem.u
    for name, values in changeable.items():
        before = problem.model
        values[...] *= 1.25
        for query in (
            *(problem.solve, problem.solve_exact, problem.estimate_error, problem.error_report),
            *(problem.output, problem.gradient, lambda p: problem.solve_many([p], rtol=1e-3)),
            *(lambda _: problem.save(tmp_path / "stale"), lambda _: problem.model),
        ):
            with pytest.raises(rfem.StaleProblemError, match=rf"{name} has changed.*rebuild\(\)"):
                query(field)
        problem.rebuild()
        assert problem.solve(field) is solution and problem.model is not before
        assert case.error(solution, case.exact(field)) < 1e-2
        assert case.error(problem.solve_exact(field), case.exact(field)) < 1e-10
        measured = case.integral(ufl.action(case.outputs[0], solution))
        assert problem.output(field) == pytest.approx([measured], rel=1e-5)


@pytest.mark.ranks
def test_the_least_change_on_one_rank_raises_on_all_until_it_is_undone(case, changeable):
    problem, field = case.sketched(outputs=case.outputs), case.noise(0)
    expected = problem.solve(field).x.array.copy()
    for name, values in changeable.items():
        if name.endswith(r"[0\]") and "bcs" in name:  # That side is not on the last rank.
            continue
        before = values.copy()
        values[...] = on_last_rank(np.nextafter(values, 9.0), values)
        if r"[2\]" not in name or COMM.size == 1:
            with pytest.raises(rfem.StaleProblemError, match=name):
                problem.solve(field)
        values[...] = before
        assert np.array_equal(problem.solve(field).x.array, expected)


def test_a_boundary_function_may_change_away_from_the_boundary(case):
    solution = case.function(lambda x: x[0])
    case.bcs = [case.held(0, at, solution) for at in (0.0, 1.0)]
    problem = case.sketched(u=solution)
    for field in case.fields(2):
        assert case.error(problem.solve(field), case.exact(field)) < 1e-2


def test_a_generator_that_changes_the_load_gets_no_stale_answer(case):
    def fields():
        for case.f.value in (1.0, 2.0, 1.0):
            yield np.ones(case.owned)

    with pytest.raises(rfem.StaleProblemError):
        case.sketched().solve_many(fields())


def test_a_failed_rebuild_leaves_the_problem_as_it_was(case):
    problem, field = case.sketched(), case.fields(1)[0]
    expected = problem.solve(field).x.array.copy()
    case.f.value = np.nan
    with pytest.raises(ValueError, match=r"the load L .* NaN"):
        problem.rebuild()
    with pytest.raises(rfem.StaleProblemError):
        problem.solve(field)
    case.f.value = 1.0
    assert np.array_equal(problem.solve(field).x.array, expected)


def free_communicators():
    """Count the communicators that MPI can still make, up to more than MPICH's 2048."""
    made = []
    try:
        while len(made) < 2100:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's size from /proc")
@pytest.mark.parametrize("options", [{}, {"sketch": rfem.RegionSketch()}])
def test_20000_solves_leak_neither_memory_nor_communicators(case, options):
    problem, fields = case.sketched(outputs=[case.L], **options), case.fields(7)

    def work(calls):
        for call in range(calls):
            problem.solve(fields[call % 7])
        for field in fields[np.arange(calls // 200) % 7]:
            problem.solve(field, rtol=1e-6), problem.solve_exact(field), problem.solve_many(fields)
            problem.estimate_error(field), problem.output(field), problem.gradient(field, rtol=1e-6)
        gc.collect()

    work(1000)
    communicators, blocks, size = free_communicators(), sys.getallocatedblocks(), resident_bytes()
    work(20_000)
    assert sys.getallocatedblocks() - blocks < 1000
    assert resident_bytes() - size < 1e6
    assert free_communicators() == communicators


@pytest.mark.ranks
def test_rebuilt_and_discarded_problems_give_their_communicators_back(case):
    def work():
        problem = case.sketched(
            outputs=[rfem.PointValues([0.5, 0.5])], basis=rfem.LaplacianBasis(4)
        )
        problem.rebuild()
        problem.solve_exact(np.ones(case.owned))

    work()
    gc.collect()
    communicators = free_communicators()
    for _ in range(5):
        work()
    gc.collect()
    assert free_communicators() == communicators
