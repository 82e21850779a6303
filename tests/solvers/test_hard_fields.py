"""No error is larger than its estimate, against a solve with sixty digits."""

from decimal import Decimal, localcontext

from mpi4py import MPI

import numpy as np
import pytest
from cases import Case, mesh_file
from full_systems import Full
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.usefixtures("quick_compiles")


def precise_solution(case, field, held, values):
    """Assemble and solve the P1 problem with a unit load. ``held`` marks the Dirichlet dofs."""
    exactly = np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=60):
        points = exactly(case.V.tabulate_dof_coordinates()[:, :2])
        rows = [{} for _ in points]
        load = exactly(np.zeros(len(points)))
        for dofs, weight in zip(case.V.dofmap.list.tolist(), exactly(field)):
            edges = np.roll(points[dofs], 1, axis=0) - np.roll(points[dofs], -1, axis=0)
            area = abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0]) / 2
            load[dofs] += area / 3
            for (i, j), entry in np.ndenumerate(weight * (edges @ edges.T) / (4 * area)):
                rows[dofs[i]][dofs[j]] = rows[dofs[i]].get(dofs[j], 0) + entry
        for dof in np.flatnonzero(held).tolist():
            rows[dof], load[dof] = {dof: 1}, Decimal(values[dof])
        for k, pivot_row in enumerate(rows):
            for i in [i for i in range(k + 1, len(rows)) if k in rows[i]]:
                ratio = rows[i].pop(k) / pivot_row[k]
                load[i] -= ratio * load[k]
                for j in pivot_row.keys() - {k}:
                    rows[i][j] = rows[i].get(j, 0) - ratio * pivot_row[j]
        for k, row in reversed(list(enumerate(rows))):
            load[k] = (load[k] - sum(row[j] * load[j] for j in row.keys() - {k})) / row[k]
    return load.astype(float)


def square(thickness=1.0, shake=0.0):
    nodes, cells = mesh_file("triangle", 10)
    inside = ((nodes > 0) & (nodes < 1)).all(axis=1, keepdims=True)
    nodes = nodes + shake * inside * np.random.default_rng(0).uniform(-1, 1, nodes.shape)
    case = Case(file=(nodes * [1, thickness], cells), comm=MPI.COMM_SELF)
    case.bcs = [case.held(0, 0.0, 2.0), case.held(0, 1.0, 3.0)]
    return case, Full(case)


@pytest.fixture(scope="module")
def shaken():
    case, full = square(shake=0.03)
    yield case, full
    full.model.solver.destroy()


def check(case, full, fields, rtol, solver=None):
    """Return the estimates, having checked that they cover the errors."""
    found, outcome = full.solve(fields, rtol, solver)
    for field, row, estimate in zip(fields, found, outcome.errors):
        if estimate < 0.1:
            exact = precise_solution(case, field, ~full.system.free, full.system.boundary)
            assert case.error(row, exact) <= max(estimate, 1e-14)
    return outcome.errors


def hard_field(case, kind, contrast, seed):
    x, y, _ = case.midpoints.T
    noise = np.random.default_rng(seed).random(len(x))
    return {
        "island": np.where(np.hypot(x - 0.5, y - noise[0]) < 0.25, contrast, 1.0),
        "moat": np.where(np.abs(np.hypot(x - 0.5, y - 0.5) - 0.3) < 0.12, 1 / contrast, 1.0),
        "specks": np.where(noise < 0.2, contrast, 1.0),
        "noise": contrast ** (noise - 0.5),
    }[kind]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    kind=st.sampled_from(["island", "moat", "specks", "noise"]),
    decades=st.integers(0, 24),
    digits=st.integers(2, 15),
    seed=st.integers(0, 100),
)
def test_estimates_cover_the_error_at_any_contrast(shaken, kind, decades, digits, seed):
    case, full = shaken
    field, rtol = hard_field(case, kind, 10.0**decades, seed), 10.0**-digits
    for solver in (full.solvers.solve, full.model.solver.solve_systems):
        estimate = check(case, full, field[None], rtol, solver)[0]
        assert estimate <= max(rtol, 1e-12) or decades > 12


@pytest.mark.parametrize("thickness", [1e-3, 1e-5, 1e-7, 1e-9])
@pytest.mark.parametrize("shake", [0.0, 0.03])
def test_thin_cells_meet_the_tolerance_or_say_that_they_do_not(thickness, shake):
    case, full = square(thickness, shake)
    for solver in (full.solvers.solve, full.model.solver.solve_systems):
        for rtol in (1e-3, 1e-10):
            estimates = check(case, full, case.fields(2, deviation=1.0), rtol, solver)
            assert (estimates <= rtol).all() or rtol < 1e-15 / thickness**2
    full.model.solver.destroy()


@pytest.mark.parametrize("scale", [1e-60, 1e-36, 1e-15, 1.0, 1e30, 1e60])
def test_float32_hands_on_what_is_beyond_its_range_or_its_digits(shaken, scale, monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.solvers.direct._SINGLE_WORK", 0)
    case, full = shaken
    fields = scale * np.array([hard_field(case, "island", 10.0**k, k) for k in range(9)])
    for rtol in (1e-2, 1e-7):
        assert (check(case, full, fields, rtol) <= rtol).all()


def test_float32_does_not_lose_a_tiny_load(shaken, monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.solvers.direct._SINGLE_WORK", 0)
    case, full = shaken
    fields = case.fields(9)
    found = full.solve_loads(fields, np.ones((1, 1, len(full.system.free))) * 1e-43, 1e-4)
    exact = full.solve_loads(fields, np.ones((1, 1, len(full.system.free))), 1e-12)
    np.testing.assert_allclose(1e43 * found, exact, rtol=1e-4)


def test_a_field_that_cannot_be_factorised_is_named_and_spoils_no_other(shaken):
    case, full = shaken
    fields = case.fields(7)
    systems = full.systems(fields.copy())
    systems.weights[0] = systems.weights[0].copy()
    systems.weights[0][2, :50] *= -1
    outcome = full.solvers.solve(systems, 1e-10)
    others = [0, 1, 3, 4, 5, 6]

    assert list(outcome.reasons) == [2]
    assert "pivot" in outcome.reasons[2]
    assert outcome.errors[2] == np.inf
    assert case.error(systems.solutions[others, 0], case.exact(fields[others])) < 1e-12
