"""The arrays read from the forms are DOLFINx's own matrix, loads and outputs, at any data."""

import numpy as np
import pytest
import ufl
from catalogue import FORMS
from dolfinx import fem
from variable_forms import VARIABLE_FORMS

from rfem_dolfinx.forms.compat import values_of
from rfem_dolfinx.forms.discretise import Forms, discretise
from rfem_dolfinx.forms.validate import solution_space
from rfem_dolfinx.forms.verify import verify
from rfem_dolfinx.offline.nominal_field import choose_reference

pytestmark = pytest.mark.usefixtures("quick_compiles")
ON_RANKS = ("robin_wall_and_flux", "heat_step", "only_the_boundary_changes")


def read(c, **options):
    parameters, loads = tuple(getattr(c, "parameters", ())), getattr(c, "loads", None)
    space = solution_space(c.a, c.L, c.p, parameters, loads)
    outputs = getattr(c, "outputs", ())
    return discretise(Forms(c.a, c.L, c.p, c.bcs, outputs, space, parameters, loads, **options))


def randomise(full, seed=0):
    for index, each in enumerate(full.sources.objects):
        values = values_of(each)
        values[:] = np.random.default_rng([seed, index]).uniform(0.5, 1.5, len(values))
        if isinstance(each, fem.Function):
            each.x.scatter_forward()
    return full.variables.one().data[0]


def assert_same(full, found, form):
    both = np.column_stack([found, fem.assemble_vector(fem.form(form)).array])
    full.system.add_to_owners(both)
    both = both[: full.system.owned]
    size = full.system.ranks.max(np.abs(both).max(initial=0.0))
    assert not full.system.ranks.any(np.abs(both[:, 0] - both[:, 1]).max(initial=0) > 1e-12 * size)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.ranks] * (n in ON_RANKS)) for n in VARIABLE_FORMS]
)
def test_the_terms_add_up_to_dolfinx_assembly(name):
    c = VARIABLE_FORMS[name]()
    full = read(c)
    before = full.sources.present()
    verify(full, choose_reference(full, None, None))
    assert np.array_equal(full.sources.present(), before)
    system, row, numbers = full.system, randomise(full), np.zeros(1, dtype=int)
    weights = system.admissible.weights
    weights = weights.pick(system.admissible.check(row[None], numbers, system.ranks), 0)
    trial = fem.Function(c.V)
    trial.x.array[:] = np.random.default_rng(1).normal(size=len(system.free))
    trial.x.scatter_forward()
    product = np.zeros((len(system.free), 1))
    system.stencil.multiply(system.values(weights), trial.x.array[:, None].copy(), product)
    assert_same(full, product[:, 0], ufl.action(c.a, trial))
    if c.L is not None:
        trial.x.array[:] = system.offset
        shifted = c.L - ufl.action(c.a, trial) if system.offset.any() else c.L
        assert_same(full, system.right_side(weights), shifted)
    for linear, given in ((full.outputs, c.outputs), (full.loads, c.loads)):
        rows = iter(linear.vectors(row[None], numbers)[0]) if given else None
        for each in given or ():
            if isinstance(each, ufl.Form):
                assert_same(full, next(rows), each)
            else:
                [next(rows) for _ in np.atleast_2d(each.points)]
    boundary, expected = system.boundary.copy(), np.zeros(len(system.free))
    if system.lifted is not None:
        boundary[system.lifted[0]] = row[system.lifted[1]]
    for bc in c.bcs:
        bc.set(expected)
    assert np.array_equal(boundary[~system.free], expected[~system.free])
    full.watch.check()


@pytest.mark.parametrize("name", FORMS)
def test_zzz_catalogue(name):
    c, make = FORMS[name]()
    full = read(c)
    verify(full, choose_reference(full, None, None))
    assert not full.system.admissible.complaint(make(1, 0.3), "x")
