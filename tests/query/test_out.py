"""The user's array of results: after a fault, in a narrow type, and where it overlaps an input."""

import signal

import numpy as np
import pytest
from cases import COMM, Case, on_last_rank
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")
BEFORE = -7.0


@pytest.fixture(scope="module")
def case(quick_compiles):
    """The coefficient is in the solution's space, so that a field fits in a row of ``out``."""
    case = Case(n=6)
    case.p = fem.Function(case.V)
    case.a = case.p * case.stiffness * case.dx
    x = case.V.tabulate_dof_coordinates()[:, 0]
    case.given = 1 + np.outer(np.linspace(0, 1, 17), x)
    case.true = case.exact(case.given)
    case.prior = rfem.RandomField.from_modes(case.V, [x], log=True)
    case.problem = case.sketched(parameters=[case.f], prior=case.prior, rtol=1e-9)
    return case


def finished(out, true):
    return np.isclose(out, true, rtol=0, atol=1e-3 * COMM.allreduce(true.max(initial=0), max)).all(
        1
    )


def assert_each_row_tells(out, true):
    assert (finished(out, true) | np.isnan(out).all(1) | (out == BEFORE).all(1)).all()


@pytest.mark.ranks
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16])
def test_no_row_looks_finished_after_a_bad_field(case, dtype):
    fields, out = case.given.copy(), np.full(case.true.shape, BEFORE, dtype)
    fields[11] *= on_last_rank(-1, 1)
    with pytest.raises(ValueError, match="field 11"):
        case.problem.solve_many(fields, out=out)
    assert_each_row_tells(out, case.true)


def test_no_row_looks_finished_after_an_interrupt(case):
    fields, true = np.tile(case.given, (20, 1)), np.tile(case.true, (20, 1))
    out = case.problem.solve_many(fields)
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(1e-4, 5e-3, 40):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(1000):
                    out[:] = BEFORE
                    case.problem.solve_many(fields, out=out)
            assert_each_row_tells(out, true)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("dtype", "load"),
    [("f4", 1e-42), ("f4", 1e-60), ("f4", 1e45), (">f4", 1e-60), ("f2", 1e-5), ("f2", 1e7)],
)
def test_a_solution_that_out_cannot_hold_is_refused_and_the_others_are_kept(case, dtype, load):
    out, loads = np.full(case.true[:4].shape, BEFORE, dtype), np.array([1, 0, load, 1])
    with pytest.raises(ValueError, match=r"out is float.*field 2 is outside that range"):
        case.problem.solve_many(case.given[:4], parameters={case.f: loads}, out=out)
    assert np.isnan(out[2]).all() and not out[1].any()
    assert finished(out[[0, 3]], case.true[[0, 3]]).all()


@pytest.mark.ranks
def test_float32_keeps_its_digits_at_both_ends_of_its_range(case):
    out, loads = np.empty(case.true[:3].shape, np.float32), np.array([1e-36, 0, 1e38])
    case.problem.solve_many(case.given[:3], parameters={case.f: loads}, out=out)
    np.testing.assert_allclose(out, loads[:, None] * case.true[:3], rtol=1e-6, atol=0)


@pytest.mark.ranks
def test_out_may_overlap_no_input(case):
    out = case.given.copy()
    for arguments, name in [
        ({"fields": list(out[::-1])}, "the fields"),
        ({"fields": iter(out[::-1])}, "the fields"),
        ({"xi": on_last_rank(out.ravel()[:17, None], np.ones((17, 1)))}, "xi"),
        ({"parameters": {case.f: on_last_rank(out.ravel()[:17], np.ones(17))}}, "the rows of"),
    ]:
        with pytest.raises(ValueError, match=f"out overlaps {name}|same xi"):
            case.problem.solve_many(**arguments, out=out)
    assert np.array_equal(out, case.given)


def test_two_maps_of_one_file_may_not_cover_the_same_rows(case, tmp_path):
    np.save(tmp_path / "rows.npy", np.vstack([case.given, case.given]))
    fields, out = (np.load(tmp_path / "rows.npy", mmap_mode=mode) for mode in ("r", "r+"))
    with pytest.raises(ValueError, match="overlaps the fields"):
        case.problem.solve_many(fields[:17], out=out[16:33])
    assert finished(case.problem.solve_many(fields[:17], out=out[17:]), case.true).all()


def test_a_masked_out_is_refused(case):
    with pytest.raises(ValueError, match="out has masked entries"):
        case.problem.solve_many(case.given, out=np.ma.masked_all(case.true.shape))
