"""An answer meets its tolerance or raises, against a solve with sixty digits."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from cases import Case, mesh_file
from hypothesis import given, settings
from hypothesis import strategies as st
from sixty_digits import hard_field, precise_solution

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")


def square(thickness=1.0, shake=0.0):
    nodes, cells = mesh_file("triangle", 10)
    inside = ((nodes > 0) & (nodes < 1)).all(axis=1, keepdims=True)
    nodes = nodes + shake * inside * np.random.default_rng(0).uniform(-1, 1, nodes.shape)
    case = Case(file=(nodes * [1, thickness], cells), comm=MPI.COMM_SELF)
    case.bcs = [case.held(0, 0.0, 2.0), case.held(0, 1.0, 3.0)]
    return case, case.sketched()


@pytest.fixture(scope="module")
def shaken():
    return square(shake=0.03)


def exact(case, field):
    values = np.zeros(len(case.nodes))
    for bc in case.bcs:
        bc.set(values)
    return precise_solution(case, field, values > 0, values)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    kind=st.sampled_from(["island", "moat", "specks", "noise"]),
    decades=st.integers(0, 24),
    seed=st.integers(0, 100),
)
def test_petscs_solution_is_right_at_any_contrast_or_says_so(shaken, kind, decades, seed):
    case, problem = shaken
    field = hard_field(case, kind, 10.0**decades, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            error = case.error(problem.solve_exact(field), exact(case, field))
        except rfem.ConvergenceError:
            assert decades > 12
            return
    assert error <= (1e-11 if decades <= 12 else 0.1 if caught else 1e-6)


@pytest.mark.parametrize("thickness", [1e-3, 1e-5, 1e-6])
@pytest.mark.parametrize("shake", [0.0, 0.03])
def test_thin_cells_meet_the_tolerance_or_say_that_they_do_not(thickness, shake):
    case, problem = square(thickness, shake)
    fields = case.fields(2, deviation=1.0)
    for rtol in (1e-3, 1e-10):
        try:
            found = problem.solve_many(fields, rtol=rtol)
        except rfem.ConvergenceError:
            assert rtol < 1e-15 / thickness**2
            continue
        assert case.error(found, [exact(case, field) for field in fields]) <= rtol


def test_the_default_warns_once_if_rounding_leaves_it_far_from_exact():
    case, problem = square(1e-6, 0.03)
    with pytest.warns(rfem.AccuracyWarning, match="rounding leaves .* field 0") as caught:
        found = [problem.solve(field).x.array.copy() for field in case.fields(2)]
    assert len(caught) == 1
    assert case.error(found, [exact(case, field) for field in case.fields(2)]) < 0.01
