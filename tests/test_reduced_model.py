"""ReducedModel: the problem's answers in input order, with only NumPy and Numba."""

import pickle
import subprocess
import sys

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
