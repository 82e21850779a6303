"""Tensors whose fixed factors vary in space are judged cell by cell."""

import pickle

import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import grad, inner

import rfem_dolfinx as rfem

pytestmark = pytest.mark.usefixtures("quick_compiles")
ANGLES = {
    "by cell": lambda c: c.function(lambda x: 3 * x[0], fem.functionspace(c.mesh, ("DG", 0))),
    "within cells": lambda c: 3 * c.x[0],
    "plies": lambda c: c.function(
        lambda x: 0.7 * (x[0] > 0.5), fem.functionspace(c.mesh, ("DG", 0))
    ),
}


def fibres(angle, constants=False, degree=1):
    """Conduction with p[0] along the fibres, and p[1] across them."""
    c = Case(n=4, field=(2,), degree=degree)
    if constants:
        c.p = c.constant([2.0, 1.0])
    along = ufl.as_vector([ufl.cos(angle := ANGLES[angle](c)), ufl.sin(angle)])
    tensor = c.p[1] * ufl.Identity(2) + (c.p[0] - c.p[1]) * ufl.outer(along, along)
    c.a = inner(tensor * grad(c.u), grad(c.v)) * c.dx(degree=2)
    return c


@pytest.mark.ranks
@pytest.mark.parametrize(("angle", "degree"), [("by cell", 1), ("within cells", 2), ("plies", 1)])
def test_any_positive_conductivities_are_solved(angle, degree):
    case = fibres(angle, degree=degree)
    problem = case.sketched(rtol=1e-9)
    for pair in [(100.0, 1.0), (1e-3, 1.0), (1e9, 1e5)]:
        field = np.resize(pair, case.p.x.array.size)
        assert case.error(problem.solve(field), case.exact(field)) < 1e-8
    with pytest.raises(ValueError, match="positive definite tensor"):
        problem.solve(np.resize([1.0, -0.01], case.p.x.array.size))


@pytest.fixture(scope="module", params=[False, True])
def model(request, quick_compiles):
    case = fibres("by cell", constants=request.param)
    problem = case.sketched(sketch=rfem.RegionSketch(), max_error=None)
    return pickle.loads(pickle.dumps(problem.model)), 1 if request.param else len(case.cells)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    size=st.floats(-3, 3),
    sign=st.sampled_from([1, 0, -1]),
    across=st.booleans(),
    cell=st.integers(0, 31),
)
def test_a_model_refuses_just_the_conductivities_that_are_not_positive(
    model, size, sign, across, cell
):
    model, cells = model
    field = np.ones((cells, 2))
    field[cell % cells, int(across)] = sign * 10**size
    if sign > 0:
        assert np.isfinite(model.solve_many(field.reshape(1, -1))).all()
    else:
        with pytest.raises(ValueError, match="positive"):
            model.solve_many(field.reshape(1, -1))


def test_a_term_that_outweighs_the_others_in_one_cell_is_refused():
    c = Case(n=4, field=(2,))
    ratio = fem.Function(fem.functionspace(c.mesh, ("DG", 0)))
    ratio.x.array[:] = 1.0
    ratio.x.array[17] = 10.0
    c.a = (c.p[0] * c.stiffness + c.p[1] * ratio * c.stiffness) * c.dx
    problem, size = c.sketched(rtol=1e-9), c.p.x.array.size
    field = np.resize([1.0, -0.09], size)
    assert c.error(problem.solve(field), c.exact(field)) < 1e-8
    with pytest.raises(ValueError, match=r"positive definite tensor.* in cell 17"):
        problem.solve(np.resize([1.0, -0.11], size))


def uneven_fibres():
    """Fibres whose direction is not of unit length, and is longest in one cell, 1.5."""
    c = Case(n=4)
    c.p = c.constant([1.0, 1.0])
    length = c.function(lambda x: 1 + 0.5 * (np.hypot(x[0] - 0.58, x[1] - 0.42) < 0.05), c.Q)
    angle = ANGLES["by cell"](c)
    along = c.function(lambda x: x[:2], fem.functionspace(c.mesh, ("DG", 0, (2,))))
    turn = angle.x.array
    along.x.array[:] = (length.x.array * [np.cos(turn), np.sin(turn)]).T.ravel()
    slopes = ufl.dot(along, grad(c.u)) * ufl.dot(along, grad(c.v))
    c.a = (c.p[0] * c.stiffness + c.p[1] * slopes) * c.dx
    return c


@pytest.mark.ranks
def test_constants_that_are_indefinite_in_one_cell_are_refused_by_the_sketch(shared_path):
    case = uneven_fibres()
    problem = case.sketched(max_error=None)
    problem.save(shared_path / "fibres.rfem")
    loaded = case.loaded(shared_path / "fibres.rfem", max_error=None)
    for each in (problem, loaded, pickle.loads(pickle.dumps(problem.model))):
        # 1 + 1.5**2 p[1] changes its sign at -0.444.
        assert np.isfinite(each.solve_many([[1.0, -0.44]])).all()
        with pytest.raises(ValueError, match=r"definite tensor: field 1 .* near \(0.583, 0.417"):
            each.solve_many([[1.0, 2.0], [1.0, -0.45]])
