"""Each route against DOLFINx's own solve."""

import numpy as np
import pytest
import ufl
from cases import Case
from full_systems import Full

from rfem_dolfinx.solvers.direct import DirectSolver
from rfem_dolfinx.solvers.iterative import IterativeSolver
from rfem_dolfinx.solvers.sharing import FieldSharing

pytestmark = [pytest.mark.ranks, pytest.mark.usefixtures("quick_compiles")]


def make_case(kind):
    if kind == "elasticity":
        case = Case("quadrilateral", 7, vector=True)
        strains = (ufl.sym(ufl.grad(each)) for each in (case.u, case.v))
        case.a = case.p * (ufl.inner(*strains) + ufl.div(case.u) * ufl.div(case.v)) * case.dx
        case.bcs = [case.held(0, 0.0, np.array([0.1, 0.2])), case.held(0, 1.0, 0.3, component=1)]
        return case
    if kind == "solid":
        return Case("tetrahedron", 7)
    case = Case("triangle", 12, 2 if kind == "P2" else 1)
    case.bcs = [case.held(0, 0.0, 2.0), case.held(0, 1.0, 3.0)]
    if kind == "robin":
        case.a += case.u * case.v * case.ds(1) + case.p**2 * case.u * case.v * case.dx(2)
        case.L += case.p * case.v * case.dx(1)
        case.bcs = []
    return case


@pytest.mark.parametrize("kind", ["P1", "P2", "robin", "elasticity", "solid"])
def test_every_route_gives_the_solution_of_linear_problem(kind):
    case = make_case(kind)
    full, fields = Full(case), case.fields(11, deviation=1.0)
    exact, direct = case.exact(fields), DirectSolver(full.system, FieldSharing(full.system)).solve
    for solver in (direct, full.model.solver.solve_systems):
        for count, rtol in [(1, 1e-9), (11, 1e-4), (11, 1e-9), (1, 1e-13), (3, 1e-13)]:
            found, outcome = full.solve(fields[:count], rtol, solver)
            assert (outcome.errors <= rtol).all()
            assert outcome.direct.all()
            assert case.error(found, exact[:count]) < max(rtol, 1e-12)
    full.model.solver.destroy()


@pytest.mark.parametrize("kind", ["P1", "P2", "robin", "elasticity", "solid"])
def test_multigrid_gives_the_solution_of_linear_problem(kind):
    case = make_case(kind)
    full, fields = Full(case), case.fields(19, deviation=0.7)
    sharing, exact = FieldSharing(full.system), case.exact(fields)
    solver = IterativeSolver(full.system, lambda: sharing)
    for count, rtol in [(2, 1e-3), (19, 1e-2), (19, 1e-4), (11, 1e-8)]:
        found, outcome = full.solve(fields[:count], rtol, solver.solve)
        done = np.flatnonzero(outcome.errors <= rtol)
        assert len(done) == count or kind == "elasticity"  # Aggregates do not follow rotations.
        assert all(case.error(found[row], exact[row]) < rtol for row in done)


def test_conjugate_gradients_serve_where_no_factor_fits_and_petsc_where_they_stall(monkeypatch):
    monkeypatch.setattr("rfem_dolfinx.linalg.workers.MEMORY_LIMIT", 1000)
    case = make_case("solid")
    full, fields = Full(case), case.fields(4)
    fields[2] = np.where(case.noise(0) > 0, 1e10, 1.0)
    found, outcome = full.solve(fields, 1e-5)

    assert not full.solvers.is_small
    assert outcome.direct.tolist() == [False, False, True, False]
    assert (outcome.errors <= 1e-5).all()
    assert case.error(found, case.exact(fields)) < 1e-4
    full.model.solver.destroy()
