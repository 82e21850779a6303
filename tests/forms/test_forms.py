"""Every form of the catalogue, through every kind of query, against LinearProblem."""

import numpy as np
import pytest
import ufl
from catalogue import FORMS

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")

ON_RANKS = {"degree_3", "weighted_robin_and_flux", "tensor_stored_whole"}
ON_RANKS |= {"lame_parameters_on_rollers", "all_at_once"}


class Solved:
    def __init__(self, name):
        self.case, field = FORMS[name]()
        self.reference = field(0, 0.0)
        self.fields = np.array([field(seed, 0.3) for seed in range(9)])
        self.reference_solution, *rows = self.case.exact([self.reference, *self.fields])
        self.exact = np.array(rows)
        points = np.array([[0.31, 0.52, 0.4], [0.77, 0.3, 0.6]])[:, : self.case.dim]
        self.outputs = [
            ufl.inner(self.case.f, self.case.v) * self.case.dx,
            rfem.PointValues(points),
        ]
        self.problem = self.case.sketched(
            reference=self.reference, outputs=self.outputs, max_error=None
        )


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.ranks] * (name in ON_RANKS)) for name in FORMS],
)
def solved(request, quick_compiles):
    return Solved(request.param)


def test_solutions_match_dolfinx(solved):
    case, problem, fields, exact = solved.case, solved.problem, solved.fields, solved.exact
    errors = {
        "reference": (case.error(problem.solve(solved.reference), solved.reference_solution), 1e-5),
        "batch": (case.error(problem.solve_many(fields), exact), 1e-2),
        "single": (case.error(problem.solve(fields[0]), exact[0]), 1e-2),
        "batch to rtol": (case.error(problem.solve_many(fields, rtol=1e-8), exact), 1e-8),
        "single to rtol": (case.error(problem.solve(fields[1], rtol=1e-8), exact[1]), 1e-8),
        "exact": (case.error(problem.solve_exact(fields[2]), exact[2]), 1e-10),
    }
    assert not {name: error for name, (error, limit) in errors.items() if not error <= limit}
    assert 0.5 < problem.estimate_error(fields[0]) / errors["single"][0] < 2


def test_regions_of_many_cells_follow_the_field(solved):
    case = solved.case
    problem = case.sketched(
        basis=rfem.EnrichedBasis(32),
        sketch=rfem.RegionSketch(len(case.cells) // 8),
        reference=solved.reference,
        max_error=None,
    )
    assert case.error(problem.solve(solved.reference), solved.reference_solution) < 1e-5
    ignoring_the_field = case.error([solved.reference_solution] * 9, solved.exact)
    # Eight hexahedra span half of each side of their small mesh.
    share = 0.35 if case.mesh.topology.cell_name() == "hexahedron" else 0.22
    assert case.error(problem.solve_many(solved.fields), solved.exact) < share * ignoring_the_field


@pytest.mark.parametrize("rtol", [None, 1e-10])
def test_gradient_passes_the_taylor_test(solved, rtol):
    case, problem, field = solved.case, solved.problem, solved.fields[0]
    direction = (solved.fields[1] - field) * 0.08
    steps = 0.5 ** np.arange(3)
    values = problem.output([field, *(field + h * direction for h in steps)], rtol=rtol)
    weights = np.linspace(1.0, 2.0, values.shape[1]) / np.abs(values).max()
    gradient = problem.gradient(field, weights=weights, rtol=rtol)
    dofmap = case.p.function_space.dofmap
    owned = dofmap.index_map.size_local * dofmap.index_map_bs
    slope = case.comm.allreduce(gradient[:owned] @ direction[:owned])
    remainders = np.abs((values[1:] - values[0]) @ weights - steps * slope)
    assert gradient.shape == field.shape
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.15)


def test_saved_problem_and_its_model_give_the_same_answers(solved, shared_path):
    case, problem, fields = solved.case, solved.problem, solved.fields
    expected, space = problem.solve_many(fields), case.p.function_space
    problem.save(shared_path / "saved.rfem")
    assert (
        case.error(
            case.loaded(shared_path / "saved.rfem", max_error=None).solve_many(fields), expected
        )
        < 1e-6
    )
    model, whole = (
        rfem.ReducedModel.load(shared_path / "saved.rfem"),
        rfem.to_input_order(space, fields),
    )
    assert case.error(rfem.from_input_order(case.V, model.solve_many(whole)), expected) < 1e-6
    gradient = rfem.to_input_order(space, problem.gradient(fields[0]))
    assert model.gradient(whole[0]) == pytest.approx(gradient, abs=1e-5 * np.abs(gradient).max())
