"""A constant that is added to all boundary values changes no flux, no gradient and no decision."""

from functools import cache

import numpy as np
import pytest
from cases import Case
from dolfinx import fem

import rfem_dolfinx as rfem

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning"),
]
WALLS = ["fixed", "parameter", "Function", "Robin", "Robin parameter", "weighted Robin"]


@cache
def solid():
    case = Case("tetrahedron", 7)
    return case, case.fields(24, deviation=0.5) ** np.linspace(0.2, 3, 24)[:, None]


def walled(kind, level, **options):
    """Heat flows between a wall at some level, and one that is 0.1 above it."""
    case = solid()[0]
    low, high = case.constant(level), case.constant(level + 0.1)
    case.a, case.L = case.p * case.stiffness * case.dx, case.constant(0.2) * case.v * case.dx
    if kind == "Function":
        low, high = (case.function(lambda x, c=c: 0 * x[0] + c.value) for c in (low, high))
    if "Robin" in kind:
        film = 5 * case.p if "weighted" in kind else 5.0
        case.a += film * case.u * case.v * (case.ds(1) + case.ds(2))
        case.L += film * low * case.v * case.ds(1) + film * high * case.v * case.ds(2)
        case.bcs = []
    else:
        case.bcs = [case.held(0, 0.0, low), case.held(0, 1.0, high)]
    parameters = [low, high] if "parameter" in kind or kind == "Function" else None
    case.p.x.array[:] = 1.0
    flux = case.p * case.v.dx(0) * case.dx(1)
    return case.sketched(outputs=[flux], parameters=parameters, **options)


@cache
def at_zero(kind):
    """DOLFINx's solutions, fluxes and one gradient, with the lower wall at zero."""
    (case, fields), u = solid(), fem.Function(solid()[0].V)
    walled(kind, 0.0, route="direct")
    form = fem.form(case.p * u.dx(0) * case.dx(1))
    step = 1e-5 * fields[-1] * case.noise(99, 1.0)
    rows, fluxes = (
        case.exact(every := np.array([*fields, fields[-1] + step, fields[-1] - step])),
        [],
    )
    for case.p.x.array[:], u.x.array[:] in zip(every, rows):
        fluxes.append(case.comm.allreduce(fem.assemble_scalar(form)))
    return rows[:-2], np.array(fluxes[:-2]), step, (fluxes[-2] - fluxes[-1]) / 2


@pytest.mark.ranks
@pytest.mark.parametrize("kind", WALLS)
@pytest.mark.parametrize(
    ("route", "level"), [("iterative", 300.0), ("iterative", -3e4), ("direct", 3e4)]
)
def test_a_tolerance_is_that_of_the_variation(kind, route, level):
    (case, fields), (rows, fluxes, step, change) = solid(), at_zero(kind)
    problem = walled(kind, level, route=route, rtol=1e-3)
    assert case.error(problem.solve_many(fields) - level, rows) < 1e-3
    assert problem.output(fields)[:, 0] == pytest.approx(fluxes, rel=1e-3)
    problem.output(fields[-1])
    gradient, own = problem.gradient(fields[-1]), slice(case.owned)
    products = case.comm.allreduce(
        np.array([gradient[own] @ step[own], gradient[own] @ gradient[own], step[own] @ step[own]])
    )
    assert abs(products[0] - change) < 1e-3 * np.sqrt(products[1] * products[2])
    exact = problem.gradient(fields[-1], rtol=1e-7)
    assert case.comm.allreduce(np.square(gradient - exact)[own].sum()) < 1e-6 * products[1]


@pytest.mark.parametrize("kind", [kind for kind in WALLS if kind != "Function"])
def test_audits_hold_the_variation_and_the_flux_to_max_error(kind):
    (case, fields), (rows, fluxes, *_) = solid(), at_zero(kind)
    counts = []
    for level in (0.0, 300.0):
        problem = walled(kind, level, basis=rfem.EnrichedBasis(10), max_error=0.05)
        assert case.error(problem.solve_many(fields) - level, rows) < 0.05
        assert problem.output(fields)[:, 0] == pytest.approx(fluxes, rel=0.05)
        counts.append(problem.counts)
    assert counts[0]["direct"] > 0
    assert counts[0] == counts[1] or "Robin" in kind  # There the basis holds the level.


def test_a_wall_that_is_a_parameter_may_move_far_from_its_reference():
    (case, fields), (rows, *_) = solid(), at_zero("parameter")
    options = {"basis": rfem.EnrichedBasis(10), "max_error": 0.05}
    problem, levels = walled("parameter", 0.0, **options), np.linspace(-500, 500, len(fields))
    low, high = (each.source for each in problem._driver.discretisation.variables.parameters)
    found = problem.solve_many(fields, parameters={low: levels, high: levels + 0.1})
    assert case.error(found - levels[:, None], rows) < 0.05 and problem.counts["sketched"] > 0


@pytest.mark.ranks
@pytest.mark.parametrize("route", ["direct", "iterative"])
@pytest.mark.parametrize("other", [1.0, -1.0])
def test_a_small_output_beside_a_wall_at_zero_keeps_its_digits(route, other):
    """Layers in series: the potential falls in proportion to each one's resistance."""
    case, layers = Case(n=16), np.array([1e6, 1.0, 1e-4, 1.0])
    case.bcs, case.L = (
        [case.held(0, 0.0, 0.0), case.held(0, 1.0, other)],
        case.constant(0) * case.v * case.dx,
    )
    problem = case.sketched(outputs=[rfem.PointValues([0.25, 0.5])], rtol=1e-7, route=route)
    field = layers[(4 * case.midpoints[:, 0]).astype(int)]
    share = 1 / layers[0] / (1 / layers).sum()
    assert problem.output(field)[0] == pytest.approx(other * share, rel=1e-7, abs=0)
    first = (case.midpoints[:, 0] < 0.25)[: case.owned]
    slope = case.comm.allreduce(problem.gradient(field)[: case.owned][first].sum())
    assert slope == pytest.approx(-other * share * (1 - share) / layers[0], rel=1e-5, abs=0)


@pytest.mark.parametrize("route", ["direct", "iterative"])
def test_a_solution_that_decays_from_its_wall_keeps_its_digits_inside(route):
    case = Case(n=32)
    case.a, case.bcs = (
        (case.p * case.stiffness + 500 * case.u * case.v) * case.dx,
        [case.held(0, 0.0, 300.0)],
    )
    case.L, far = case.constant(0) * case.v * case.dx, np.abs(case.nodes - 1).sum(axis=1).argmin()
    problem = case.sketched(outputs=[rfem.PointValues(case.nodes[far])], rtol=1e-5, route=route)
    exact = rfem.to_input_order(case.V, case.exact(case.fields(3, 0.1)))[:, far]
    assert exact.max() < 1e-5
    assert problem.output(case.fields(3, 0.1))[:, 0] == pytest.approx(exact, rel=1e-5, abs=0)
