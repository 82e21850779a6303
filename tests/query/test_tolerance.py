"""`rtol` and `estimate_error` on fields built to fool an iteration."""

import warnings
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from real_cases import box, diffusion, sides

import rfem_dolfinx as rfem


@cache
def prepared(name):
    if name == "square":
        case = box(64, 2)
    elif name == "cube":
        case = box(14, 3)
    else:  # No source, so nothing inside a wall shows that its level is wrong.
        dimension, cells = {"square, driven": (2, 64), "cube, driven": (3, 14)}[name]
        make = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
        domain = make(MPI.COMM_SELF, *[cells] * dimension)
        held = [
            (1.0, sides(domain, lambda x: x[0] < 1e-9)),
            (0.0, sides(domain, lambda x: x[1] > 1 - 1e-9)),
        ]
        case = diffusion(domain, held, 0.0)
    return case, case.sketched()


def awkward_fields(case):
    rng, (cells, dimension) = np.random.default_rng(0), case.points.shape
    shell, (x, y) = 0.03 if dimension == 2 else 0.12, case.points.T[:2]
    noise = rng.uniform(0.1, 100, (2, cells))
    fields = [noise, case.smooth(2, 1.0), case.smooth(1, 2.0, 0.05)]
    fields += [case.balls(2, 10.0**k, seed=k + 9) for k in (-3, 1, 2, 3, 4, 6)]
    fields += [case.balls(2, 10.0**-k, 0.28, shell, 1, seed=k) for k in (1, 2, 3, 4, 6)]
    fields += [noise * case.balls(2, 1e-3, 0.28, shell, 1)]
    # A corner walled off, sharply and gradually.
    distance = np.abs(np.maximum(0.6 - x, y - 0.4))
    fields += [[np.where(distance < shell / 2, 10.0**-k, 1.0)] for k in (2, 3, 5)]
    fields += [[10.0 ** (-k * np.exp(-((distance / shell) ** 2)))] for k in (2, 4)]
    return np.vstack(fields)


@pytest.mark.parametrize("name", ["square", "cube", "square, driven", "cube, driven"])
@pytest.mark.parametrize("route", [None, "sketch", "iterative"])
def test_islands_and_walls_do_not_fool_the_stopping_rule(name, route):
    case = prepared(name)[0]
    problem = case.sketched(route=route, sketch=route and rfem.RegionSketch())
    fields = awkward_fields(case)
    exact = case.exact(fields)
    for rtol in (1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-6):
        assert case.errors(problem.solve_many(fields, rtol=rtol), exact).max() <= rtol
    for rtol in (1e-1, 1e-2, 1e-4):
        one_by_one = np.array([problem.solve(field, rtol=rtol).x.array.copy() for field in fields])
        assert case.errors(one_by_one, exact).max() <= rtol
    with warnings.catch_warnings(action="ignore"):
        assert case.errors(problem.solve_many(fields), exact).max() <= 0.1
    errors = case.errors(case.sketched(max_error=None).solve_many(fields), exact)
    ratios = [problem.estimate_error(field) for field in fields] / errors
    assert ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize("contrast", [1e8, 1e10, 1e12, 1e-8, 1e-12])
@pytest.mark.parametrize("rtol", [None, 1e-2, 1e-8])
def test_extreme_contrast_is_right_or_says_so(contrast, rtol):
    # Layers in series: the finite element solution is known in closed form.
    domain = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    held = [(float(x), sides(domain, lambda at, x=x: np.isclose(at[0], x))) for x in (0, 1)]
    case = diffusion(domain, held, 0.0)
    problem, field = (
        case.sketched(),
        np.where(np.abs(case.points[:, 0] - 0.375) < 0.125, contrast, 1.0),
    )
    resistance = np.cumsum([0, 0.25, 0.25 / contrast, 0.5])
    x = problem.u.function_space.tabulate_dof_coordinates()[:, 0]
    exact = np.interp(x, [0, 0.25, 0.5, 1], resistance / resistance[-1])
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            row = problem.solve(field, rtol=rtol).x.array
        except rfem.ConvergenceError as error:
            assert rtol == 1e-8 and "field 0" in str(error)
            return
    if not any(each.category is rfem.AccuracyWarning for each in caught):
        assert case.errors(row[None], exact[None])[0] <= (rtol or 0.2)


def test_a_tolerance_out_of_reach_names_the_field_and_the_error_and_loses_nothing():
    case, problem = prepared("square")
    fields = np.vstack([case.smooth(11, 0.5), case.balls(1, 1e17)])
    with pytest.raises(rfem.ConvergenceError, match=r"field 11 .*rtol=1e-09"):
        problem.solve_many(fields, rtol=1e-9)
    before = problem.solve(fields[0], rtol=1e-6).x.array.copy()
    with pytest.raises(rfem.ConvergenceError, match="field 0"):
        problem.solve(fields[1], rtol=1e-17)
    assert np.array_equal(problem.u.x.array, before)


@pytest.mark.parametrize("rtol", [0, 1, -0.1, 2.0, np.nan, np.inf, "1e-3", True])
def test_a_tolerance_outside_zero_to_one_is_refused(rtol):
    case, problem = prepared("square")
    with pytest.raises(ValueError, match="rtol"):
        problem.solve(rtol=rtol)
    with pytest.raises(ValueError, match="rtol"):
        problem.solve_many(case.smooth(1, 0.5), rtol=rtol)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_no_load_gives_the_boundary_value_everywhere(value):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 20, 20)
    case = diffusion(domain, [(value, sides(domain))], 0.0)
    problem, fields = case.sketched(), np.vstack([case.smooth(8, 1.0), case.balls(1, 1e9)])
    for rtol in (None, 1e-3, 1e-10):
        assert np.array_equal(np.unique(problem.solve_many(fields, rtol=rtol)), [value])
    assert problem.estimate_error(fields[0]) == 0


@pytest.mark.parametrize("scale", [1e-60, 1e-36, 1e-14, 1e11, 1e36, 1e60])
def test_fields_far_from_the_reference_in_size_lose_nothing(scale):
    case, problem = prepared("square")
    fields = case.smooth(9, 0.5)
    exact = case.exact(fields)
    assert case.errors(scale * problem.solve_many(scale * fields), exact).max() < 2e-3
    assert case.errors(scale * problem.solve_many(scale * fields, rtol=1e-5), exact).max() < 1e-5
