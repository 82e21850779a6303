"""Fields in every form that a user has them, good and bad."""

import numpy as np
import pytest
from cases import COMM, Case, on_last_rank
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture(scope="module")
def case(quick_compiles):
    return Case()


@pytest.fixture(scope="module")
def problem(case):
    return case.sketched(outputs=[case.L], basis=rfem.EnrichedBasis(24), max_error=None)


@pytest.fixture(scope="module")
def fields(case):
    """More fields than one block holds. Small whole numbers, which every dtype holds exactly."""
    whole = np.random.default_rng(0).integers(8, 12, (261, len(case.cells)))
    return rfem.from_input_order(case.Q, whole.astype(float))


@pytest.fixture(scope="module")
def expected(case, problem, fields):
    rows = problem.solve_many(fields)
    assert case.error(rows[[0, 255, 256, 260]], case.exact(fields[[0, 255, 256, 260]])) < 0.03
    return rows


def assert_same(found, expected):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max(initial=0.0) < 1e-7


def as_function(case, field):
    function = fem.Function(case.Q)
    function.x.array[:] = field
    return function


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


def reusing(fields):
    buffer = np.empty(fields.shape[1])
    for buffer[:] in fields:
        yield buffer


def refilling(case, fields):
    for case.p.x.array[:] in fields:
        yield case.p


ARRAYS = {
    "list": np.ndarray.tolist,
    "tuple": tuple,
    "strided": lambda x: x.repeat(2, axis=-1)[..., ::2],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "unaligned": unaligned,
    "masked": np.ma.array,
} | {
    dtype: lambda x, dtype=dtype: x.astype(dtype)
    for dtype in ("float32", "float16", "longdouble", ">f8", "int64", "uint8", "object")
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_any_real_array_is_accepted_and_left_unchanged(case, problem, fields, expected, kind):
    one, many, before = ARRAYS[kind](fields[3]), ARRAYS[kind](fields), case.p.x.array.copy()
    assert_same(problem.solve(one).x.array, expected[3])
    assert_same(problem.solve_many(many), expected)
    assert_same(problem.output(many)[3], problem.output(one))
    assert_same(problem.gradient(one), problem.gradient(fields[3]))
    assert_same(problem.gradient(one, rtol=1e-8), problem.gradient(fields[3], rtol=1e-8))
    assert_same(problem.solve_many(many[:4], rtol=1e-8)[3], problem.solve_exact(one).x.array)
    assert problem.estimate_error(one) == pytest.approx(problem.estimate_error(fields[3]), rel=1e-3)
    assert np.array_equal(one, fields[3]) and np.array_equal(many, fields)
    assert np.array_equal(case.p.x.array, before)


@pytest.mark.ranks
def test_a_field_may_be_a_function_or_the_present_values(case, problem, fields, expected):
    assert problem.solve(as_function(case, fields[1])) is problem.u
    assert_same(problem.u.x.array, expected[1])
    case.p.x.array[:] = fields[2]
    assert_same(problem.solve().x.array, expected[2])
    assert_same(problem.solve_many([as_function(case, fields[0]), fields[1], case.p]), expected[:3])
    assert problem.solve_exact(fields[0]) is problem.solve_exact() is not problem.u
    assert_same(problem.u.x.array, expected[2])


@pytest.mark.ranks
def test_ghost_entries_are_ignored_and_ghost_dofs_are_updated(case, problem, fields, expected):
    spoiled = fields[:9].copy()
    spoiled[:, case.owned :] = np.nan
    for block in (spoiled, spoiled[:, : case.owned]):
        assert_same(problem.solve_many(block), expected[:9])
        solution = problem.solve(block[0], rtol=1e-6)
        before = solution.x.array.copy()
        solution.x.scatter_forward()
        assert_same(solution.x.array, before)
        assert problem.gradient(block[0]).shape == block[0].shape


@pytest.mark.ranks
def test_a_generator_may_reuse_its_array(case, problem, fields, expected):
    assert_same(problem.solve_many(reusing(fields)), expected)
    assert_same(problem.solve_many(refilling(case, fields)), expected)
    assert_same(problem.solve_many(on_last_rank(reusing(fields), fields)), expected)
    assert_same(problem.output(reusing(fields)), problem.output(fields))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_memory_maps_go_in_and_out(problem, fields, expected, tmp_path, dtype):
    np.save(tmp_path / "fields.npy", fields.astype(dtype))
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", dtype, expected.shape)
    assert problem.solve_many(np.load(tmp_path / "fields.npy", mmap_mode="r"), out=out) is out
    out.flush()
    assert_same(np.load(tmp_path / "out.npy"), expected)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 256])
def test_a_batch_may_have_any_length(problem, fields, expected, count):
    for given in (fields[:count], list(fields[:count]), iter(fields[:count])):
        assert_same(problem.solve_many(given), expected[:count])
    assert problem.output(fields[:count]).shape == (count, 1)


@pytest.mark.parametrize("kind", ["strided", "fortran", "reversed", "float32", ">f8"])
def test_out_may_have_any_layout(problem, fields, expected, kind):
    for given in (fields, reusing(fields)):
        out = ARRAYS[kind](np.zeros_like(expected))
        assert problem.solve_many(given, out=out) is out
        assert_same(out, expected)


@pytest.mark.ranks
def test_a_bad_out_is_refused(problem, fields, expected):
    good = np.empty_like(expected[:3])
    for out, reason in [
        (good[:2], "out has"),
        (np.empty((4, good.shape[1])), "out has"),
        (good[:, 1:], "out has shape"),
        (good.ravel(), "out has shape"),
        (read_only(good), "writable"),
        (np.zeros(good.shape, int), "of floats"),
        (np.zeros(good.shape).tolist(), "NumPy array"),
    ]:
        for given in (fields[:3], iter(fields[:3])):
            with pytest.raises(ValueError, match=reason):
                problem.solve_many(given, out=on_last_rank(out, good))
    assert_same(problem.solve_many(fields[:3], out=good), expected[:3])


def test_out_may_not_overlap_the_fields(problem, fields, expected):
    given = fields[:3].copy()
    with pytest.raises(ValueError, match="overlaps"):
        problem.solve_many(given, out=given[:, : expected.shape[1]])


def queries(problem):
    return [
        *(problem.solve, problem.solve_exact, problem.estimate_error, problem.error_report),
        *(problem.output, problem.gradient, lambda p: problem.solve(p, rtol=1e-4)),
    ]


@pytest.mark.parametrize(
    "value", [0.0, -0.0, pytest.param(-0.3, marks=pytest.mark.ranks), np.nan, np.inf, -np.inf]
)
def test_a_bad_value_is_named_with_its_field_and_cell(case, problem, fields, expected, value):
    bad, last = fields.copy(), COMM.bcast(case.owned - 1, root=COMM.size - 1)
    if COMM.rank == COMM.size - 1:
        bad[258, last] = value
    place = f"in cell {last}" + f" of rank {COMM.size - 1}" * (COMM.size > 1) + r", near \(0\."
    for query in queries(problem):
        with pytest.raises(ValueError, match=f"positive and finite: field 0 has {value:g} {place}"):
            query(bad[258])
    for given in (bad, bad.astype(np.float32), reusing(bad)):
        with pytest.raises(ValueError, match=f"field 258 has {value:g} {place}"):
            problem.solve_many(given)
    with pytest.raises(ValueError, match=f"field 3 has {value:g} {place}"):
        problem.output(np.vstack([bad[255:], fields[:8]]), rtol=1e-3)
    assert_same(problem.solve_many(fields), expected)


@pytest.mark.ranks
def test_a_field_of_the_wrong_kind_is_refused(case, problem, fields, expected):
    good = fields[0]
    for bad, reason in [
        (np.ones(3), "has length 3, but a field has"),
        (good + 0j, "complex"),
        (list(good + 1j), "complex"),
        (np.array(list(good + 1j), dtype=object), "complex|real numbers"),
        (good.astype(str), "must be real"),
        (2.0, r"shape \(\)"),
        ([None] * len(good), "nan|real numbers"),
        (np.ma.masked_greater(good, 0), "nan"),
        (fem.Function(case.V), "outside the coefficient's function space"),
        (Case().p, "outside the coefficient's function space"),
        (fem.Function(case.Q, dtype=np.complex128), "complex"),
    ]:
        for query in (problem.solve, problem.output):
            with pytest.raises(ValueError, match=f"field 0.*({reason})"):
                query(on_last_rank(bad, good))
        with pytest.raises(ValueError, match=f"field 1.*({reason})"):
            problem.solve_many([good, on_last_rank(bad, good)])
    assert_same(problem.solve(good).x.array, expected[0])


@pytest.mark.ranks
def test_a_batch_of_the_wrong_kind_is_refused(case, problem, fields, expected):
    for bad, reason in [
        (fields[0], "one field"),
        (case.p, "one field"),
        (np.ones((2, 3)), "has length 3"),
        (fields[:2] + 0j, "complex"),
        (None, "no queries"),
        (2.0, "2-D array or an iterable"),
    ]:
        with pytest.raises(ValueError, match=reason):
            problem.solve_many(on_last_rank(bad, fields[:2]))
    assert_same(problem.solve_many(fields[:2]), expected[:2])


@pytest.mark.ranks
@pytest.mark.parametrize("pickles", [True, False])
def test_an_error_in_the_users_generator_reaches_every_rank(problem, fields, expected, pickles):
    def failing():
        yield from fields[:260]
        raise KeyError("no such sample", None if pickles else failing)

    out = np.zeros_like(expected)
    with pytest.raises(
        KeyError if pickles else on_last_rank(KeyError, RuntimeError), match="no such sample"
    ):
        problem.solve_many(on_last_rank(failing(), fields), out=out)
    assert_same(out[:256], expected[:256])


@pytest.mark.ranks
def test_a_bad_tolerance_is_refused(problem, fields):
    for rtol in (0, 1, -1e-3, np.nan, "1e-3", True):
        for query in (problem.solve, problem.output, problem.gradient):
            with pytest.raises(ValueError, match="rtol must be"):
                query(fields[0], rtol=on_last_rank(rtol, 1e-3))
        with pytest.raises(ValueError, match="rtol must be"):
            problem.solve_many([], rtol=rtol)


@pytest.mark.ranks
@pytest.mark.skipif(COMM.size == 1, reason="test_under_mpi.py runs it on several ranks")
def test_ranks_that_disagree_all_raise(problem, fields, expected):
    for count in (0, 2, 256):
        with pytest.raises(ValueError, match="same number of fields"):
            problem.solve_many(on_last_rank(fields[:count], fields))
    for rtol in (None, 1e-2):
        with pytest.raises(ValueError, match="same rtol"):
            problem.solve(fields[0], rtol=on_last_rank(rtol, 1e-8))
        with pytest.raises(ValueError, match="same rtol"):
            problem.solve_many(fields[:2], rtol=on_last_rank(rtol, 1e-8))
    with pytest.raises(ValueError, match="same weights"):
        problem.gradient(fields[0], weights=[COMM.rank])
    assert_same(problem.solve(fields[0]).x.array, expected[0])
