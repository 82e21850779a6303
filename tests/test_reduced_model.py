"""ReducedModel: the problem's answers in input order, with only NumPy and Numba."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from cases import METHODS, Case
from catalogue import FORMS

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")

WORKER = """
import pickle, sys
for name in "dolfinx ufl basix petsc4py slepc4py scipy mpi4py tqdm threadpoolctl pyvista".split():
    sys.modules[name] = None
import rfem_dolfinx as rfem

results = []
for model, path, fields, smooth in pickle.load(sys.stdin.buffer):
    for each in (model, rfem.ReducedModel.load(path)):
        results.append([each.solve_many(fields), each.output(fields)])
        results[-1] += [each.gradient(fields[0])] if smooth else []
pickle.dump(results, sys.stdout.buffer)
"""


def is_smooth(options):
    return not isinstance(options.get("sketch"), rfem.RowSampling)


def build(case, **options):
    outputs = [case.L, rfem.PointValues([0.3, 0.6])]
    return case.sketched(**options, outputs=outputs, seed=0, max_error=None)


def answers(case, problem, fields, smooth):
    found = [rfem.to_input_order(case.V, problem.solve_many(fields)), problem.output(fields)]
    return found + ([rfem.to_input_order(case.Q, problem.gradient(fields[0]))] if smooth else [])


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=pytest.mark.ranks) if "E" in name else name for name in METHODS],
)
def test_the_model_answers_as_the_problem_does(method):
    case, smooth = Case(), is_smooth(METHODS[method])
    case.bcs = [case.held(0, 0.0, 0.1), case.held(0, 1.0, 0.2)]
    problem, fields = build(case, **METHODS[method]), case.fields(3)
    model, whole = pickle.loads(pickle.dumps(problem.model)), rfem.to_input_order(case.Q, fields)
    found = [model.solve_many(iter(whole)), model.output(whole.tolist())]
    found += [model.gradient(whole[0])] if smooth else []
    for one, other in zip(found, answers(case, problem, fields, smooth), strict=True):
        # The sampled rows are other ones in input order.
        assert np.abs(one - other).max() < (1e-5 if smooth else 0.1) * np.abs(other).max()
    assert model.output(whole[0]).shape == (2,)
    assert repr(model) == "ReducedModel(cells=128, dofs=81, basis=12, outputs=2)"


def test_the_model_runs_without_dolfinx_scipy_or_mpi(tmp_path):
    plain, (tensor, make) = Case(), FORMS["tensor_stored_whole"]()
    runs = [(plain, options, plain.fields(17)) for options in METHODS.values()]
    runs.append((tensor, {}, np.array([make(seed, 0.3) for seed in range(3)])))
    jobs, expected = [], []
    for index, (case, options, fields) in enumerate(runs):
        problem, path = build(case, **options), tmp_path / f"{index}.rfem"
        problem.save(path)
        jobs.append((problem.model, path, rfem.to_input_order(case.Q, fields), is_smooth(options)))
        expected += [(answers(case, problem, fields, is_smooth(options)), is_smooth(options))] * 2
    run = subprocess.run(
        [sys.executable, "-c", WORKER], input=pickle.dumps(jobs), capture_output=True, timeout=600
    )
    assert run.returncode == 0, run.stderr.decode()
    for found, (wanted, smooth) in zip(pickle.loads(run.stdout), expected, strict=True):
        for one, other in zip(found, wanted, strict=True):
            assert np.abs(one - other).max() < (1e-5 if smooth else 0.2) * np.abs(other).max()


def test_the_model_checks_its_input_and_names_cells_in_input_order():
    case = Case()
    model, fields = build(case).model, np.ones((3, 128))
    fields[2, 77] = 0.0
    with pytest.raises(ValueError, match=r"field 2 has 0 in cell 77$"):
        model.solve_many(fields)
    for query in (model.output, model.gradient):
        for bad, reason in [
            (fields[2], "cell 77"),
            (np.ones(5), "length 5"),
            (case.p, "input_order"),
        ]:
            with pytest.raises(ValueError, match=reason):
                query(bad)
    out = np.empty((2, 81))
    assert model.solve_many(fields[:2], out=out) is out
    assert case.error(rfem.from_input_order(case.V, out[0]), case.exact(fields[0])) < 1e-5


def errors_of(case, model, fields):
    """Return the model's true error for each field, and whether it warns of that field."""
    found = []
    for field in fields:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rfem.AccuracyWarning)
            row = model.solve_many([rfem.to_input_order(case.Q, field)])[0]
        error = case.error(rfem.from_input_order(case.V, row), case.exact(field))
        found.append((error, len(caught)))
    return np.array(found).T


@pytest.fixture(scope="module")
def plate():
    case = Case(n=24)
    return case, build(case).model


def test_the_model_is_silent_on_ordinary_fields(plate):
    case, model = plate
    uniform = np.random.default_rng(0).uniform(0.1, 100, (3, case.owned))
    errors, warned = errors_of(case, model, [*case.fields(4, 1.0), *uniform, 1e6 * uniform[0]])
    assert errors.max() < 0.1 and not warned.any()


def test_the_model_warns_of_fields_that_it_gets_far_wrong(plate):
    case, model = plate
    white = np.exp(np.random.default_rng(0).normal(0, 4, case.owned))
    phases = [np.where(np.sin(12 * case.noise(1)) > 0, value, 1.0) for value in (1e4, 1e-4)]
    errors, warned = errors_of(case, model, [white, *phases])
    assert errors.min() > 0.3 and warned.all()


def test_each_call_warns_once_at_the_users_line_and_still_answers(plate):
    case, model = plate
    fields = np.exp(np.random.default_rng(0).normal(0, 4, (300, case.owned)))
    fields[:7], out = 1.0, np.zeros((300, 625))
    for call, words in [
        (lambda: model.solve_many(fields, out=out), "field 7 and 292 more has"),
        (lambda: model.output(iter(fields[6:8])), "field 1 has"),
        (lambda: model.output(fields[7]), "field 0 has"),
        (lambda: pickle.loads(pickle.dumps(model)).gradient(fields[7]), "field 0 has"),
    ]:
        with pytest.warns(rfem.AccuracyWarning, match=words) as caught:
            assert np.isfinite(call()).all()
        assert [each.filename for each in caught] == [__file__]


def test_a_contrast_that_the_model_was_trained_for_is_no_alarm():
    case = Case(n=16)
    x = case.Q.tabulate_dof_coordinates()
    quarter = (x[:, 0] > 0.5) + 2 * (x[:, 1] > 0.5)
    fields = (10 ** np.random.default_rng(0).uniform(-2, 2, (36, 4)))[:, quarter]
    errors, warned = errors_of(case, build(case, training=fields[:30]).model, fields[30:])
    assert errors.max() < 0.01 and not warned.any()


def test_a_basis_of_every_unknown_is_no_alarm():
    case = Case(n=4)
    fields = np.exp(np.random.default_rng(0).normal(0, 2, (8, case.owned)))
    errors, warned = errors_of(case, build(case).model, fields)
    assert errors.max() < 1e-3 and not warned.any()


@pytest.mark.ranks
@pytest.mark.filterwarnings("error::rfem_dolfinx.AccuracyWarning")
def test_constants_are_doubted_only_where_their_bound_cannot_clear_them():
    case = Case(n=16)
    halves = [case.constant(1.0), case.constant(1.0)]
    a = sum(k * case.stiffness * case.dx(tag) for tag, k in enumerate(halves, start=1))
    options = {"coefficient": halves, "bcs": case.bcs, "loads": [case.v * case.dx(1)]}
    rows = np.array([[1e-3, 1.0], [50.0, 0.1], [1.0, 1.0]])
    problem = rfem.SketchedProblem(a, case.L, **options)
    exact = rfem.to_input_order(case.V, problem.solve_many(rows, rtol=1e-10))
    found = pickle.loads(pickle.dumps(problem.model)).solve_many(rows)
    assert found == pytest.approx(exact, abs=1e-6 * exact.max())
    a, rows = a + case.u * case.v * case.dx, [[1.0, 1.0], [1e-4, 1.0]]
    problem = rfem.SketchedProblem(
        a, case.L, coefficient=halves, bcs=case.bcs, basis=rfem.EnrichedBasis(2)
    )
    exact = rfem.to_input_order(case.V, problem.solve_many(rows, rtol=1e-10))
    with pytest.warns(rfem.AccuracyWarning, match="field 1 has"):
        assert np.abs(problem.model.solve_many(rows) - exact).max() > 0.1 * exact.max()


@pytest.mark.ranks
def test_a_boundary_value_that_is_a_parameter_hides_no_error():
    case = Case(n=16)
    wall = case.constant(0.0)
    case.bcs = [case.held(0, 0.0, wall)]
    problem = build(case, parameters=[wall], basis=rfem.EnrichedBasis(12))
    fields = np.array([np.exp(case.noise(1, deviation)) for deviation in (0.3, 4.0)])
    for level in (0.0, 300.0):
        with pytest.warns(rfem.AccuracyWarning, match="field 1 has"):
            problem.model.output(rfem.to_input_order(case.Q, fields), parameters={0: [level] * 2})
    audited = case.sketched(parameters=[wall], basis=rfem.EnrichedBasis(12), max_error=0.1)
    wall.value = 300.0
    assert case.error(audited.solve_many(fields) - 300, case.exact(fields) - 300) < 0.1
