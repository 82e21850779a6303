"""Files and pickles that each release has written. None of them may be made again."""

import os
import pickle
import pickletools
import struct
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem
from flow import flow
from plate import plate

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")
FOLDER = Path(__file__).parent


def stored(name, version):
    assert (FOLDER / name).read_bytes()[12:16] == struct.pack("<I", version)
    return FOLDER / name


@pytest.mark.ranks
def test_a_file_of_format_1_opens_and_is_saved_again(shared_path):
    """It holds ``plate(n=4)`` with its outputs, and a basis of all 20 unknowns."""
    case, path = plate(n=4), stored("format_1.rfem", 1)
    field, options = case.noise(0), {"outputs": case.outputs, "max_error": None}
    case.loaded(path, **options).save(shared_path / "again.rfem")
    for each in (path, shared_path / "again.rfem"):
        problem, model = case.loaded(each, **options), rfem.ReducedModel.load(each)
        assert case.error(problem.solve(field), case.exact(field)) < 1e-5
        found = model.output(rfem.to_input_order(case.Q, field))
        assert found == pytest.approx(problem.output(field, rtol=1e-10), rel=1e-5)


@pytest.mark.ranks
def test_a_file_of_format_1_whose_weights_are_sums_gives_the_same_numbers(shared_path):
    case = Case(n=4)
    case.a = ((1 + case.x[0] + case.p) * case.stiffness + case.p * case.u * case.v) * case.dx
    case.L = (case.p + case.x[1]) * case.v * case.dx
    outputs, fields = [case.v * case.dx, rfem.PointValues([[0.3, 0.4]])], case.fields(2)
    problem = case.loaded(stored("format_1_sums.rfem", 1), outputs=outputs, max_error=None)
    then = np.array([[0.045163766, 0.058634353], [0.044797915, 0.058283896]])
    assert problem.output(fields) == pytest.approx(then, rel=1e-6)
    assert case.error(problem.solve_many(fields, rtol=1e-9), case.exact(fields)) < 1e-9
    problem.save(shared_path / "again.rfem")
    again = case.loaded(shared_path / "again.rfem", outputs=outputs, max_error=None)
    assert again.output(fields) == pytest.approx(then, rel=1e-6)


@pytest.mark.parametrize("sketch", ["regions", "projection", "rows"])
def test_a_pickle_of_format_1_gives_the_same_numbers(sketch):
    then = pickle.loads((FOLDER / "format_1_models.pickle").read_bytes())[sketch]
    model, fields = pickle.loads(then["pickle"]), then["fields"]
    assert model.solve_many(fields) == pytest.approx(np.array(then["solutions"]), rel=1e-6)
    model = pickle.loads(then["pickle"])  # Each query draws new rows.
    assert model.output(fields) == pytest.approx(np.array(then["outputs"]), rel=1e-6)
    if sketch != "rows":
        assert model.gradient(fields[0]) == pytest.approx(then["gradient"], rel=1e-5)


OTHER_PROCESSOR = """
import sys
from mpi4py import MPI
import numpy as np
from real_cases import box
from rfem_dolfinx.io import fingerprint, problem_file

model = box(210, 2).sketched(rtol=0.1)._driver.discretisation
placement = problem_file.placement_of(model)
np.save(sys.argv[1], [fingerprint.dof_marks(model, placement, v)["operator"] for v in (1, 2)])
"""


def test_a_large_problems_marks_do_not_depend_on_the_processors_instructions(tmp_path):
    """Above 41,000 dofs, the last bit of a power showed in the marks of format 1."""
    features = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    search = os.pathsep.join(map(str, [FOLDER.parent, FOLDER.parents[1]]))
    for name, disabled in (("ours", ""), ("plain", " ".join(features))):
        settings = os.environ | {"NPY_DISABLE_CPU_FEATURES": disabled, "PYTHONPATH": search}
        command = [sys.executable, "-c", OTHER_PROCESSOR, tmp_path / name]
        subprocess.run(command, env=settings, check=True, timeout=300)
    ours, plain = (np.load(tmp_path / f"{name}.npy") for name in ("ours", "plain"))
    assert (np.abs(ours[:, 0] - plain[:, 0]) <= 1e-9 * ours[:, 1]).all()


def test_a_pickle_holds_only_plain_arrays():
    content = pickle.dumps(plate().sketched().model)
    names = {text for _, text, _ in pickletools.genops(content) if isinstance(text, str)}
    assert [name for name in names if name.startswith("rfem_dolfinx")] == ["rfem_dolfinx.model"]


def nodal_problem():
    """A nodal coefficient, a prior, parameters and loads: what format 2 adds."""
    case = Case(n=4)
    case.p, case.wall = fem.Function(case.V), case.constant(0.25)
    case.a = ufl.exp(case.p) * case.stiffness * case.dx
    case.bcs = [case.held(0, 0.0, case.wall)]
    return case, {
        "parameters": [case.f, case.wall],
        "loads": [case.v * case.ds(2), rfem.PointSources([[0.4, 0.7]])],
        "outputs": [ufl.exp(case.p) * case.v * case.dx, rfem.PointValues([0.3, 0.6])],
        "max_error": None,
    }


@pytest.mark.ranks
@pytest.mark.filterwarnings("error:this model is from")
def test_a_file_and_a_pickle_of_format_2_open():
    """They hold `nodal_problem`, with a prior of four modes, and a basis of all its unknowns."""
    (case, options), path = nodal_problem(), stored("format_2.rfem", 2)
    problem, xi = case.loaded(path, **options), np.array([[0.5, -1.0, 0.3, 1.2]])
    exact = problem.output(xi=xi, parameters={case.f: [2.0], case.wall: [1.0]}, rtol=1e-10)
    pickled = pickle.loads((FOLDER / "format_2_model.pickle").read_bytes())
    for model in (rfem.ReducedModel.load(path), pickled):
        assert model.output(xi=xi, parameters={0: [2.0], 1: [1.0]}) == pytest.approx(exact, 1e-4)
    assert problem.output(xi=xi) == pytest.approx(problem.output(xi=xi, rtol=1e-10), rel=1e-4)


def flow_outputs(problem, models, arguments, set_flow):
    """Return the outputs for a new flow: the full model's, the sketch's, and some models'."""
    (w,), p = arguments["parameters"], arguments["coefficient"]
    whole = rfem.to_input_order(p.function_space, p)[None]
    rows = {0: [rfem.to_input_order(w.function_space, set_flow(2.0))]}
    found = [problem.output(), *(each.output(whole, parameters=rows)[0] for each in models)]
    return problem.output(rtol=1e-10), found


@pytest.mark.ranks
@pytest.mark.filterwarnings("error:this model is from")
@pytest.mark.parametrize(("name", "version"), [("format_2_flow.rfem", 2), ("format_3.rfem", 3)])
def test_a_file_with_a_raviart_thomas_parameter_gives_the_same_numbers(name, version):
    """They hold `flow`, saved on one rank. The numbers are those of the first one's writer."""
    forms, arguments, set_flow = flow()
    problem = rfem.SketchedProblem.load(stored(name, version), *forms, **arguments)
    with (
        pytest.warns(match=r"parameters\[0\] may have oriented") if version == 2 else nullcontext()
    ):
        models = rfem.ReducedModel.load(FOLDER / name), problem.model
    for found in flow_outputs(problem, models, arguments, set_flow)[1]:
        assert found == pytest.approx([0.73089214, 0.43903382], rel=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [
        {"element": ("N1curl", 2), "cell": "tetrahedron", "n": 2},
        {"element": ("RT", 2), "refined": True, "n": 2},
    ],
    ids=["faces", "refined"],
)
def test_an_oriented_parameter_is_saved_for_any_number_of_ranks(options, shared_path):
    path, comms = shared_path / "flow.rfem", (MPI.COMM_WORLD, MPI.COMM_SELF)
    forms, arguments, _ = flow(**options)
    saved = rfem.SketchedProblem(*forms, sketch=rfem.ExactProjection(), **arguments)
    saved.save(path)
    model, before = rfem.ReducedModel.load(path), saved.output(rtol=1e-10)
    assert model.output(np.ones(model._variables.starts[0])) == pytest.approx(before, rel=1e-7)
    for comm in comms:
        forms, arguments, set_flow = flow(comm=comm, **options)
        problem = rfem.SketchedProblem.load(path, *forms, **arguments)
        exact, found = flow_outputs(problem, [model, problem.model], arguments, set_flow)
        assert np.array(found) == pytest.approx(np.tile(exact, (3, 1)), rel=1e-6)
        problem.rebuild()  # At the saved reference.
        assert problem.output() == pytest.approx(exact, rel=1e-6)


@pytest.mark.ranks
def test_an_oriented_coefficient_keeps_its_prior_and_its_gradient(shared_path):
    forms, arguments, set_flow = flow(refined=True, n=2)
    (w,), p = arguments["parameters"], arguments["coefficient"]
    arguments |= {"coefficient": w, "parameters": [p]}
    space, modes, xi = w.function_space, [set_flow(1.0), set_flow(-1.0)], np.array([0.3, -0.2])
    prior = rfem.RandomField.from_modes(space, modes=modes, mean=set_flow(0.5))
    problem = rfem.SketchedProblem(*forms, prior=prior, sketch=rfem.ExactProjection(), **arguments)
    problem.save(shared_path / "flow.rfem")
    loaded = rfem.SketchedProblem.load(shared_path / "flow.rfem", *forms, **arguments)
    for each in (loaded, problem.model):
        assert each.output(xi=xi) == pytest.approx(problem.output(xi=xi), rel=1e-9)
    field, change = (rfem.to_input_order(space, each) for each in modes)
    ends = problem.output(modes[0] + np.outer([1e-5, -1e-5], modes[1]), rtol=1e-12).sum(axis=1)
    assert problem.model.gradient(field) @ change == pytest.approx((ends[0] - ends[1]) / 2e-5, 1e-5)
    prior = rfem.RandomField.from_modes(space, modes=modes, log=True)
    with pytest.raises(ValueError, match="log=True cannot be saved"):
        rfem.SketchedProblem(*forms, prior=prior, **arguments).save(shared_path / "flow.rfem")


@pytest.mark.filterwarnings("error::rfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_model_of_any_format_warns_of_a_wild_field_alone(version):
    name = {1: "format_1_models", 2: "format_2_plate", 3: "format_3_models"}[version]
    then = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())["regions"]
    model, fields = pickle.loads(then["pickle"]), np.array(then["fields"])
    wild = np.exp(np.random.default_rng(0).normal(0, 4, fields.shape[1]))
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert each.solve_many(fields) == pytest.approx(np.array(then["solutions"]), rel=1e-5)
        with pytest.warns(rfem.AccuracyWarning):
            each.solve_many([wild])


@pytest.mark.filterwarnings("error::rfem_dolfinx.AccuracyWarning")
def test_pickles_of_format_3_keep_their_bound_and_their_cells_tensors():
    then = pickle.loads((FOLDER / "format_3_models.pickle").read_bytes())
    for name in ("halves", "fibres"):
        model, fields = pickle.loads(then[name]["pickle"]), then[name]["fields"]
        assert model.solve_many(fields) == pytest.approx(np.array(then[name]["solutions"]), 1e-6)
    with pytest.raises(ValueError, match="positive definite tensor"):
        model.solve_many([[1.0, -0.45]])
