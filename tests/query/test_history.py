"""With a tolerance or a full route, an answer does not depend on the calls before it."""

from functools import cache

import numpy as np
import pytest
from cases import Case
from hypothesis import given, settings
from hypothesis import strategies as st

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")
SETTINGS = {
    "direct": ({"route": "direct"}, None),
    "iterative": ({"route": "iterative"}, None),
    "loose": ({"route": "iterative", "rtol": 1e-2}, None),
    "from the sketch": ({"route": "iterative", "sketch": rfem.RegionSketch(16)}, 1e-3),
    "beside audits": ({"max_error": 0.2}, 1e-4),
}
CALLS = {
    "solve": lambda problem, fields, rtol: problem.solve(fields[0], rtol=rtol).x.array.copy(),
    "output": lambda problem, fields, rtol: problem.output(fields[0], rtol=rtol),
    "gradient": lambda problem, fields, rtol: problem.gradient(fields[0], rtol=rtol),
    "jacobian": lambda problem, fields, rtol: problem.jacobian(fields[0], rtol=rtol),
    "batch": lambda problem, fields, rtol: problem.solve_many(fields, rtol=rtol),
    "outputs": lambda problem, fields, rtol: problem.output(fields, rtol=rtol),
}
calls = st.tuples(st.sampled_from(list(CALLS)), st.integers(0, 2))


@cache
def solid():
    case = Case("tetrahedron", 6)
    case.bcs = [case.held(0, 0.0, 300.0), case.held(0, 1.0, 301.0)]
    case.outputs = [case.p * case.v.dx(0) * case.dx, rfem.PointValues([0.5, 0.3, 0.4])]
    return case, case.fields(42, deviation=0.8)


def new_problem(name):
    case = solid()[0]
    return case.sketched(outputs=case.outputs, **SETTINGS[name][0])


def call(problem, name, method, first):
    return CALLS[method](problem, solid()[1][first : first + 40], SETTINGS[name][1])


@cache
def first_answer(name, method, first):
    return call(new_problem(name), name, method, first)


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("name", SETTINGS)
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(calls, st.sampled_from([None, None, 1e-3, 1e-9])), min_size=6, max_size=9)
)
def test_each_answer_is_that_of_a_new_problem_bit_for_bit(name, sequence):
    problem, fields = new_problem(name), solid()[1]
    for (method, first), other in sequence:
        if other is not None:  # A call of another accuracy comes between.
            CALLS[method](problem, fields[first : first + 40], other)
        elif name == "beside audits":
            problem.output(fields[first])
        found = call(problem, name, method, first)
        assert np.array_equal(found, first_answer(name, method, first))


@pytest.mark.parametrize("route", ["direct", "iterative"])
def test_an_array_that_is_refilled_is_read_again(route):
    case, fields = solid()
    problem, field = case.sketched(outputs=case.outputs, route=route), fields[0].copy()
    operator = problem.linearise(field)
    expected = problem.jacobian(field) @ fields[2]
    field[:] = fields[1]
    assert np.array_equal(problem.gradient(field), first_answer(route, "gradient", 1))
    assert operator @ fields[2] == pytest.approx(expected, rel=1e-5)
