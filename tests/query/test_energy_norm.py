"""``norm="energy"``, judged by the energy that DOLFINx assembles."""

import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning"),
]


def energy_errors(case, fields, found):
    u = fem.Function(case.V)
    energy, errors = fem.form(ufl.replace(case.a, {case.u: u, case.v: u})), []
    solutions = case.exact(fields)
    for case.p.x.array[:], row, exact in zip(fields, found, solutions):
        squares = []
        for u.x.array[:] in (row - exact, exact):
            squares.append(case.comm.allreduce(fem.assemble_scalar(energy)))
        errors.append(np.sqrt(squares[0] / squares[1]))
    case.p.x.array[:] = 1.0
    return np.array(errors)


def inclusions(count):
    case, generator = Case("tetrahedron", 8), np.random.default_rng(0)
    fields = np.ones((count, len(case.midpoints)))
    for field in fields:
        for centre in generator.uniform(0.2, 0.8, (3, 3)):
            inside = np.linalg.norm(case.midpoints - centre, axis=1) < 0.2
            field[inside] = 10 ** generator.uniform(-1, 1) ** 3
    return case, fields


def cantilever(count):
    case = Case("tetrahedron", 6, vector=True)
    strains = (ufl.sym(ufl.grad(each)) for each in (case.u, case.v))
    case.a = case.p * (ufl.inner(*strains) + ufl.div(case.u) * ufl.div(case.v)) * case.dx
    case.bcs = case.bcs[:1]
    return case, case.fields(count) ** np.linspace(0.1, 3, count)[:, None]


@pytest.mark.ranks
@pytest.mark.parametrize("make", [inclusions, cantilever])
@pytest.mark.parametrize("route", ["direct", "iterative"])
def test_a_tolerance_holds_in_the_energy_norm(make, route):
    case, fields = make(9)
    problem = case.sketched(norm="energy", route=route)
    for rtol in (3e-2, 1e-3, 1e-7):
        assert energy_errors(case, fields, problem.solve_many(fields, rtol=rtol)).max() <= rtol


@pytest.mark.parametrize("make", [inclusions, cantilever])
def test_max_error_holds_in_the_energy_norm_only_if_that_is_asked_for(make):
    case, fields = make(60)
    options = {"basis": rfem.EnrichedBasis(30), "max_error": 0.1}
    assert energy_errors(case, fields, case.sketched(**options).solve_many(fields)).max() > 0.15
    problem = case.sketched(**options, norm="energy")
    assert energy_errors(case, fields, problem.solve_many(fields)).max() <= 0.1
    assert problem.counts["sketched"] > 0 and "norm=energy" in repr(problem)
    plain = energy_errors(
        case, fields[-1:], case.sketched(**options | {"max_error": None}).solve_many(fields[-1:])
    )
    assert problem.estimate_error(fields[-1]) == pytest.approx(plain[0], rel=0.5)
