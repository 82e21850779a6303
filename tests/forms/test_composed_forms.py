"""Forms composed at random are solved as DOLFINx solves them, or are refused."""

import numpy as np
import pytest
import ufl
from cases import Case
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from ufl import grad, inner

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")

WEIGHTS = {
    "one": lambda m: 1.0,
    "first": lambda m: m[0],
    "exp": lambda m: ufl.exp(m[1]),
    "reciprocal": lambda m: 1 / m[0],
    "power": lambda m: 10 ** m[0],
    "simp": lambda m: 1e-3 + m[1] ** 3,
    "both": lambda m: m[0] * ufl.sqrt(m[1]) / (1 + m[0]),
    "switch": lambda m: ufl.conditional(m[0] > 1, m[1], ufl.max_value(m[0], 0.9)),
}
FACTORS = {
    "plain": lambda c, w: w,
    "constant": lambda c, w: c.constant(2.5) * w,
    "radius": lambda c, w: w * (1 + c.x[0]),
    "function": lambda c, w: w / c.function(lambda x: 1 + x[1]),
    "sum": lambda c, w: w + c.x[1],
    "root": lambda c, w: ufl.sqrt(w * (1 + c.x[1])),
}
PARTS = {
    "diffusion": lambda c, w: w * c.stiffness * c.dx,
    "half": lambda c, w: inner(w * grad(c.u), grad(c.v)) * c.dx(1),
    "layers": lambda c, w: w * c.u.dx(0) * c.v.dx(0) * c.dx,
    "tensor": lambda c, w: inner(ufl.as_matrix([[w + 1, 1], [1, 2]]) * grad(c.u), grad(c.v)) * c.dx,
    "reaction": lambda c, w: w * c.u * c.v * c.dx,
    "robin": lambda c, w: w * c.u * c.v * c.ds(2),
    "inseparable": lambda c, w: ufl.tanh(1 + w * c.p[0] * c.x[0]) * c.stiffness * c.dx,
}
UNSUPPORTED = {
    "convection": lambda c, w: w * c.u.dx(1) * c.v * c.dx,
}


def terms(parts, weights=WEIGHTS):
    return st.tuples(*(st.sampled_from(list(each)) for each in (parts, weights, FACTORS)))


@settings(max_examples=10, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    cell=st.sampled_from(["triangle", "quadrilateral"]),
    first=terms(["diffusion"], list(WEIGHTS)[1:]),
    others=st.lists(terms(PARTS), min_size=1, max_size=3),
    load=st.sampled_from(list(WEIGHTS)),
    spoiler=terms(UNSUPPORTED),
    spoiled=st.sampled_from([False, False, False, True]),
)
def test_a_composed_form_matches_dolfinx(cell, first, others, load, spoiler, spoiled):
    case = Case(cell, 4, field=(2,))
    case.a = sum(
        (PARTS | UNSUPPORTED)[part](case, FACTORS[factor](case, WEIGHTS[weight](case.p)))
        for part, weight, factor in [first, *others, *[spoiler] * spoiled]
    )
    case.L, case.bcs = WEIGHTS[load](case.p) * case.v * case.dx, [case.held(0, 0.0, 0.5)]
    field = np.random.default_rng(0).uniform(0.5, 1.5, case.owned)
    problem, exact = case.sketched(max_error=None), case.exact(field)
    assert case.error(problem.solve_exact(field), exact) < 1e-10
    # The mesh is so small that the basis is whole, and each cell is a region.
    assert case.error(problem.solve(field), exact) < 1e-4
    if spoiled:
        with pytest.raises(rfem.UnsupportedFormError, match=r"no sketch.* the term"):
            problem.estimate_error(field)
