"""Conjugate gradients against DOLFINx's own solve, on one rank or on several."""

from dataclasses import replace
from functools import cache

import dense_systems
import numpy as np
import pytest
import ufl
from cases import Case
from dense_systems import Columns, layout_of, on_one_pattern
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import Full

from rfem_dolfinx.linalg import workers
from rfem_dolfinx.linalg.iterative import IterativeSolver

pytestmark = pytest.mark.ranks


@cache
def prepared(name):
    case = Case(
        "tetrahedron", 4 if name == "P2" else 8, 1 + (name == "P2"), vector=name == "elastic"
    )
    u, v = case.u, case.v
    if name == "elastic":
        case.a = case.p * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * case.dx
        case.bcs = [case.held(0, 0.0, np.zeros(3)), case.held(0, 1.0, 0.1, component=1)]
    elif name == "Robin":
        case.a, case.bcs = case.a + 0.1 * u * v * case.ds(1), []
    elif name == "Neumann":
        case.L, case.bcs = (case.x[0] - 0.5) * v * case.dx, []
    else:
        case.bcs = [case.held(0, 0.0, 0.0), case.held(0, 1.0, 0.3)]
    return case, Full(case)


def solver_of(full, case):
    reference = full.matrices(np.ones((1, len(case.p.x.array))))
    return IterativeSolver(full.pattern, full.layout, reference)


class Counted:
    """Matrices that count how often they are assembled."""

    def __init__(self, matrices):
        self._matrices, self.fills = matrices, 0

    def fill(self, rows, values):
        self.fills += 1
        self._matrices.fill(rows, values)


def energy(case, field, row):
    function = fem.Function(case.V)
    case.p.x.array[:], function.x.array[:] = field, row
    return np.sqrt(case.integral(ufl.replace(case.a, {case.u: function, case.v: function})))


@pytest.mark.parametrize("name", ["P1", "P2", "Robin", "elastic"])
@pytest.mark.parametrize("count", [1, 9])
def test_the_reported_error_lies_between_the_true_one_and_the_tolerance(name, count):
    case, full = prepared(name)
    fields, solver = case.fields(count, 1.0), solver_of(full, case)
    exact, offset = case.exact(fields), full.layout.offset
    for rtol in (1e-2, 1e-7):
        rows, outcome = full.solve(solver, fields, rtol)
        true = [case.error(row - offset, right - offset) for row, right in zip(rows, exact)]
        assert (true <= outcome.errors).all() and outcome.errors.max() <= rtol
        rows, outcome = full.solve(solver, fields, rtol, "energy")
        true = energy(case, fields[0], rows[0] - exact[0]) / energy(case, fields[0], exact[0])
        assert true <= outcome.errors[0] and outcome.errors.max() <= rtol


def test_a_pure_neumann_solution_has_zero_mean():
    case, full = prepared("Neumann")
    values = np.array([1.0, 2.0, 5.0])
    fields = values[:, None] * np.ones(len(case.p.x.array))
    exact = case.function(lambda x: x[0] ** 2 / 4 - x[0] ** 3 / 6 - 1 / 24).x.array
    rough, fine = (full.solve(solver_of(full, case), fields, rtol)[0] for rtol in (1e-3, 1e-10))
    assert case.error(fine * values[:, None], [exact] * 3) < 0.03
    assert case.error(rough, fine) < 1e-3


@pytest.mark.parametrize("loads", [2, 3, 19])
def test_each_of_many_loads_gets_its_own_solution(loads):
    case, full = prepared("Robin")
    fields, sizes = case.fields(3), np.append(0.0, 10.0 ** np.linspace(-30, 30, loads - 1))
    rows = np.zeros((3, loads, full.pattern.size))
    factor = solver_of(full, case).factor(full.matrices(fields))
    assert factor.solve(full.loads(fields) * sizes[:, None], rows, 1e-3).errors.max() <= 1e-3
    assert not rows[:, 0].any()
    exact = case.exact(fields) - full.layout.offset
    assert max(case.error(rows[:, j] / sizes[j], exact) for j in range(1, loads)) <= 1e-3


def test_matrices_with_no_row_sums_are_solved_too():
    case, full = prepared("P1")
    fields, reference = case.fields(3), full.matrices(np.ones((1, len(case.p.x.array))))
    solver = IterativeSolver(replace(full.pattern, row_sums=None), full.layout, reference)
    assert case.error(full.solve(solver, fields, 1e-6)[0], case.exact(fields)) <= 1e-6


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 300),
    density=st.sampled_from([0.0, 0.005, 0.02, 0.3]),
    held=st.sampled_from([0.0, 0.2, 1.0]),
    count=st.sampled_from([1, 3]),
    seed=st.integers(0, 2**16),
)
def test_any_network_is_solved_as_lapack_solves_it(size, density, held, count, seed):
    generator = np.random.default_rng(seed)
    linked = np.tril(generator.random((size, size)) < density, -1)
    lower = generator.lognormal(size=(count, size, size)) * linked
    links = lower + lower.swapaxes(1, 2)
    matrices = np.eye(size) * (0.01 + links.sum(axis=1, keepdims=True)) - links
    (pattern, columns), free = on_one_pattern(matrices), generator.random(size) >= held
    solver = IterativeSolver(pattern, layout_of(free), Columns(columns.values[:, :1]))
    forces, found = generator.normal(size=(2, count, 1, size))
    wanted = dense_systems.exact(matrices, free, forces, found)
    errors = solver.factor(columns).solve(forces, found, 1e-3).errors
    gaps, sizes = (np.linalg.norm(each, axis=(1, 2)) for each in (found - wanted, wanted))
    assert errors.max() <= 1e-3 and (gaps <= errors * sizes + 1e-12).all()


def test_a_result_does_not_depend_on_what_was_solved_before():
    case, full = prepared("P1")
    fields, used = case.fields(12, 1.0), solver_of(full, case)
    for rtol in (1e-2, 1e-9):
        full.solve(used, fields[::-1] ** 3, rtol, "energy")
        again, fresh = (full.solve(s, fields, rtol)[0] for s in (used, solver_of(full, case)))
        assert np.array_equal(again, fresh)


@pytest.mark.parametrize(("count", "hold"), [(8, False), (20, True)])
def test_a_factor_assembles_again_only_if_its_room_was_taken(count, hold):
    case, full = prepared("P1")
    fields, solver = case.fields(count), solver_of(full, case)
    matrices = Counted(full.matrices(fields))
    factor = solver.factor(matrices, hold=hold)

    def solve(factor):
        rows = np.tile(full.layout.boundary - full.layout.offset, (count, 1, 1))
        factor.solve(full.loads(fields), rows, 1e-2)
        return rows

    first, fills = solve(factor), matrices.fills
    assert np.array_equal(solve(factor), first) and matrices.fills == fills
    solve(solver.factor(full.matrices(2 * fields), hold=hold))
    assert np.array_equal(solve(factor), first) and matrices.fills == (1 if hold else 2) * fills


@pytest.mark.parametrize("scale", [1e-60, 1e-20, 1e14, 1e60])
def test_fields_of_any_size_are_solved(scale):
    case, full = prepared("Neumann")
    fields, solver = case.fields(4), solver_of(full, case)
    rows, outcome = full.solve(solver, scale * fields, 1e-3)
    assert outcome.errors.max() <= 1e-3
    assert case.error(scale * rows, full.solve(solver, fields, 1e-10)[0]) <= 1e-3


def test_a_field_out_of_reach_gets_an_infinite_error_and_spoils_no_other():
    case, full = prepared("P1")
    fields, solver = case.fields(5), solver_of(full, case)
    fields[2] = np.where(np.abs(case.noise(0)) > 0.2, 1e18, 1.0)
    rows, outcome = full.solve(solver, fields, 1e-6)
    assert list(outcome.reasons) == [2] and outcome.errors[2] == np.inf
    assert case.error(np.delete(rows, 2, 0), case.exact(np.delete(fields, 2, 0))) <= 1e-6
    assert np.isinf(full.solve(solver, fields, 1e-17)[1].errors).all()


def test_systems_go_one_by_one_where_a_block_would_not_fit(monkeypatch):
    case, full = prepared("P1")
    monkeypatch.setattr(workers, "MEMORY_LIMIT", 1000)
    fields = case.fields(3)
    matrices, rows = Counted(full.matrices(fields)), np.tile(full.layout.boundary, (3, 1, 1))
    rows -= full.layout.offset
    solver_of(full, case).factor(matrices, hold=True).solve(full.loads(fields), rows, 1e-3)
    assert matrices.fills == 3
    assert case.error(rows[:, 0] + full.layout.offset, case.exact(fields)) <= 1e-3
