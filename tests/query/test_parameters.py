"""Constants as the coefficient, and parameters: their sketches, and their bad input."""

import pickle

import numpy as np
import pytest
import ufl
from cases import Case, on_last_rank
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


def blocks():
    """Four Constants, each the conductivity of a quarter, and a flux."""
    case = Case(n=16)
    case.p, case.flux = [case.constant(1.0) for _ in range(4)], case.constant(1.0)
    right, top = (ufl.conditional(case.x[axis] > 0.5, 1.0, 0.0) for axis in (0, 1))
    quarters = [right * top, right * (1 - top), (1 - right) * top, (1 - right) * (1 - top)]
    case.a = sum(k * quarter for k, quarter in zip(case.p, quarters)) * case.stiffness * case.dx
    case.L, case.bcs = case.L + case.flux * case.v * case.ds(2), case.bcs[:1]
    case.options = {"parameters": [case.flux], "outputs": [case.v * case.ds(2)]}
    return case


def exact_outputs(case, fields, fluxes):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    stock = LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="blocks_"
    )
    values, output = [], fem.form(ufl.action(case.options["outputs"][0], stock.u))
    for field, case.flux.value in zip(fields, fluxes):
        for constant, constant.value in zip(case.p, field):  # noqa: B007
            pass
        stock.solve()
        values.append([case.comm.allreduce(fem.assemble_scalar(output))])
    return np.array(values)


def draw(count, decades, seed):
    return 10 ** np.random.default_rng(seed).uniform(-decades, decades, (count, 4))


@pytest.mark.ranks
def test_trained_constants_meet_a_tolerance_by_the_sketch_and_others_are_solved_in_full():
    case = blocks()
    problem = case.sketched(**case.options, training=draw(40, 1, 0), rtol=1e-4)
    fields, fluxes = np.vstack([draw(60, 1, 1), draw(20, 5, 2)]), np.linspace(0.5, 3, 80)
    exact = exact_outputs(case, fields, fluxes)
    assert problem.output(fields, parameters={case.flux: fluxes}) == pytest.approx(exact, rel=1e-4)
    assert 50 <= problem.counts["sketched"] < 80


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
def test_a_basis_that_is_too_small_for_the_constants_is_repaired():
    case = blocks()
    fields, options = draw(100, 2, 1), {**case.options, "basis": rfem.EnrichedBasis(3)}
    exact = exact_outputs(case, fields, np.ones(100))
    for constant in case.p:
        constant.value = 1.0
    assert np.abs(case.sketched(**options, max_error=None).output(fields) / exact - 1).max() > 0.2
    assert case.sketched(**options).output(fields) == pytest.approx(exact, rel=0.1)


@pytest.mark.ranks
def test_a_reduced_model_takes_rows_of_parameters_by_position():
    case = blocks()
    problem, fields = case.sketched(**case.options, max_error=None), draw(5, 0.5, 1)
    model, fluxes = pickle.loads(pickle.dumps(problem.model)), np.arange(5.0)
    exact = exact_outputs(case, fields, fluxes)
    assert model.output(fields, parameters={0: fluxes}) == pytest.approx(exact, rel=1e-3)
    assert model.output(fields[1]) == pytest.approx(exact[1], rel=1e-3)
    assert problem.model.output(fields[4]) == pytest.approx(exact[4], rel=1e-3)


@pytest.mark.ranks
def test_bad_rows_are_named_and_change_nothing():
    case = blocks()
    problem, fields, fluxes = case.sketched(**case.options), draw(3, 1, 0), np.ones(3)
    expected, negative = problem.output(fields), fields * [[1], [1], [-1]]
    for bad_fields, bad_rows, reason in [
        (fields, {case.flux: np.ones(2)}, r"2 for parameters\[0\], 3 for the fields"),
        (fields, {case.flux: np.ones((3, 2))}, "shape"),
        (fields, {case.flux: np.array([1, np.nan, 1])}, "row 1.*nan|nan.*row 1"),
        (fields, {case.f: fluxes}, "parameters"),
        (fields[:, :3], {case.flux: fluxes}, "length 3"),
        (negative, {case.flux: fluxes}, "field 2"),
    ]:
        with pytest.raises(ValueError, match=reason):
            problem.output(
                on_last_rank(bad_fields, fields),
                parameters=on_last_rank(bad_rows, {case.flux: fluxes}),
            )
    assert [float(each.value) for each in (*case.p, case.flux)] == [1.0] * 5
    assert np.array_equal(problem.output(fields), expected)


def test_an_undeclared_change_offers_parameters_and_an_unused_one_is_refused():
    case = blocks()
    problem = case.sketched()
    case.flux.value = 2.0
    with pytest.raises(rfem.StaleProblemError, match=r"Constant.*parameters="):
        problem.solve()
    with pytest.raises(ValueError, match=r"parameters\[1\]"):
        case.sketched(parameters=[case.flux, case.constant(3.0)])


@pytest.mark.ranks
def test_a_nodal_weight_that_turns_negative_is_named():
    case = Case()
    case.p = fem.Function(case.V)
    case.p.x.array[:] = 1.0
    case.a, fields = case.p * case.stiffness * case.dx, np.ones((2, len(case.p.x.array)))
    fields[1, np.abs(case.V.tabulate_dof_coordinates()[:, :2] - 0.5).sum(axis=1) < 0.01] = -9.0
    for options in ({}, {"max_error": None}):
        with pytest.raises(ValueError, match=r"field 1 .*cell"):
            case.sketched(**options).solve_many(fields)
