"""No error is larger than its estimate, against a solve with sixty digits."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import Case, mesh_file
from dense_systems import Columns
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from sixty_digits import hard_field, precise_solution
from systems import Full
from threadpoolctl import threadpool_limits

from rfem_dolfinx.kernels.native import register_bytes
from rfem_dolfinx.linalg.direct import DirectSolver

pytestmark = pytest.mark.usefixtures("quick_compiles")


def square(side, shake=0.3):
    nodes, cells = mesh_file("triangle", side)
    inside = ((nodes > 0) & (nodes < 1)).all(axis=1, keepdims=True)
    nodes = nodes + shake / side * inside * np.random.default_rng(0).uniform(-1, 1, nodes.shape)
    case = Case(file=(nodes, cells), comm=MPI.COMM_SELF)
    case.bcs = [case.held(0, 0.0, 2.0), case.held(0, 1.0, 3.0)]
    full = Full(case)
    return case, full, DirectSolver(full.pattern, full.layout)


@pytest.fixture(scope="module")
def small():
    return square(10)


@pytest.fixture(scope="module")
def large():
    """A mesh that is worth factorising in float32."""
    return square(72)


def columns_of(full, fields):
    values, column = (np.empty((full.pattern.length, n)) for n in (len(fields), 1))
    for row in range(len(fields)):
        full.matrices(fields).fill([row], column)
        values[:, row : row + 1] = column
    return Columns(values)


def norm_of(case, field, row, norm):
    if norm == "L2":
        return np.sqrt(row @ row)
    corners = case.V.tabulate_dof_coordinates()[case.V.dofmap.list, :2]
    edges, values = corners[:, 1:] - corners[:, :1], row[case.V.dofmap.list]
    slopes = np.linalg.solve(edges, (values[:, 1:] - values[:, :1])[..., None])
    return np.sqrt(field * np.abs(np.linalg.det(edges)) @ np.square(slopes).sum(axis=(1, 2)))


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    kind=st.sampled_from(["island", "moat", "specks", "noise"]),
    decades=st.integers(0, 24),
    digits=st.integers(2, 15),
    norm=st.sampled_from(["L2", "energy"]),
    count=st.integers(1, 2),
    seed=st.integers(0, 100),
)
def test_estimates_cover_the_error_at_any_contrast(small, kind, decades, digits, norm, count, seed):
    case, full, solver = small
    field, rtol = hard_field(case, kind, 10.0**decades, seed), 10.0**-digits
    found, outcome = full.solve(solver, np.tile(field, (count, 1)), rtol, norm)
    estimate = outcome.errors[-1]

    if estimate < 0.1:
        exact = precise_solution(case, field, ~full.layout.free, full.layout.boundary)
        error = norm_of(case, field, found[-1] - exact, norm) / norm_of(case, field, exact, norm)
        # Adding the offset rounds the values, and a stiff cell turns that into energy.
        assert error <= max(estimate, 1e-14 * (1 if norm == "L2" else 10 ** (decades / 2)))
    assert estimate <= max(rtol, 1e-12 if norm == "L2" else 1e-8) or decades > 12


@pytest.mark.parametrize(
    ("scale", "load"),
    [(1e-60, 1), (1e-36, 1), (1e-15, 1), (1, 1), (1e30, 1), (1e60, 1), (1, 1e-43)],
)
def test_float32_hands_on_what_is_beyond_its_range_or_its_digits(large, scale, load):
    case, full, solver = large
    fields = scale * np.array([hard_field(case, "island", 10.0**k, k) for k in range(9)])
    loads = load * full.loads(fields)
    exact, found = np.zeros((2, 9, 1, full.pattern.size))
    double = columns_of(full, fields)
    assert (solver.factor(double).solve(loads, exact, 1e-12).errors <= 1e-12).all()

    for rtol in (1e-2, 1e-7):
        columns = Columns(double.values)
        estimates = solver.factor(columns).solve(loads, found, rtol).errors
        assert columns.filled[0] == 2 * double.filled[0]
        assert (estimates <= rtol).all()
        errors = np.linalg.norm(found - exact, axis=2) / np.linalg.norm(exact, axis=2)
        assert (errors[:, 0] <= np.maximum(estimates, 2e-12)).all()


@pytest.mark.parametrize(("rtol", "in_single"), [(1e-4, 2), (1e-8, 1), (1e-9, 0)])
def test_float32_is_given_up_where_its_refinement_costs_more_than_it_saves(large, rtol, in_single):
    case, full, solver = large
    wide = register_bytes() // 4
    fields = np.tile(hard_field(case, "island", 10.0, 0), (2 * wide, 1))
    columns, found = columns_of(full, fields), np.zeros((2 * wide, 1, full.pattern.size))
    with threadpool_limits(1):
        assert (solver.factor(columns).solve(full.loads(fields), found, rtol).errors <= rtol).all()
    assert columns.filled == [wide] * in_single + [wide // 2] * (4 - 2 * in_single)


def test_a_field_that_cannot_be_factorised_is_named_and_spoils_no_other(small):
    case, full, solver = small
    fields, layout = case.fields(7), full.layout
    columns = columns_of(full, fields)
    columns.values[full.pattern.diagonal, 2] *= 0.5
    found = np.tile(layout.boundary - layout.offset, (7, 1, 1))
    outcome = solver.factor(columns).solve(full.loads(fields), found, 1e-10)
    others = [0, 1, 3, 4, 5, 6]

    assert list(outcome.reasons) == [2]
    assert "pivot" in outcome.reasons[2]
    assert outcome.errors[2] == np.inf
    assert case.error(found[others, 0] + layout.offset, case.exact(fields[others])) < 1e-12


def test_the_energy_norm_is_met_on_a_bent_beam():
    nodes, cells = mesh_file("triangle", 10)
    case = Case(file=(nodes * [1, 0.02], cells), vector=True, comm=MPI.COMM_SELF)
    strains = [ufl.sym(ufl.grad(each)) for each in (case.u, case.v)]
    case.a, case.bcs = case.p * ufl.inner(*strains) * case.dx, case.bcs[:1]
    full, fields = Full(case), case.fields(2)
    solver = DirectSolver(full.pattern, full.layout)
    found, outcome = full.solve(solver, fields, 1e-6, "energy")

    assert (outcome.errors <= 1e-6).all()
    for field, row, exact in zip(fields, found, case.exact(fields)):
        case.p.x.array[:] = field
        matrix = fem.assemble_matrix(fem.form(case.a)).to_scipy()
        assert (row - exact) @ matrix @ (row - exact) <= 1e-12 * (exact @ matrix @ exact)
    # Bending turns the cells far more than it strains them, so their rounding counts for more.
    assert (full.solve(solver, fields, 1e-15, "energy")[1].errors > 1e-13).all()
