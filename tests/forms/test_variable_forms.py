"""Coefficients in any space, and data that change, through the public methods."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from variable_forms import VARIABLE_FORMS

import rfem_dolfinx as rfem
from rfem_dolfinx.forms.compat import values_of
from rfem_dolfinx.forms.variables import parts_of

pytestmark = pytest.mark.usefixtures("quick_compiles")
ON_RANKS = ("nodal_with_p2", "thermal_block", "heat_step")
ONE_LOAD = [name for name in VARIABLE_FORMS if name != "several_loads"]


class Twins:
    """A problem, and the LinearProblem that it replaces."""

    def __init__(self, name):
        self.case = c = VARIABLE_FORMS[name]()
        self.outputs = [*c.outputs, ufl.inner(c.f, c.v) * c.x[0] * c.dx]
        self.vary(0)
        self.arguments = {"bcs": c.bcs, "outputs": self.outputs, "parameters": c.parameters}
        self.problem = self.sketched()
        self.plain = None if name == "only_the_boundary_changes" else self.sketched(max_error=None)
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        self.stock = LinearProblem(
            c.a, c.L, bcs=c.bcs, petsc_options=options, petsc_options_prefix=f"{name}_"
        )

    def sketched(self, **options):
        c = self.case
        return rfem.SketchedProblem(c.a, c.L, coefficient=c.p, **self.arguments, **options)

    def vary(self, seed):
        """Give the coefficient and every parameter new values, and return the field."""
        for index, each in enumerate((*parts_of(self.case.p), *self.case.parameters)):
            values = values_of(each)
            values[:] = np.random.default_rng([seed, index]).uniform(0.8, 1.2, len(values))
            if isinstance(each, fem.Function):
                each.x.scatter_forward()
        return np.concatenate([np.empty(0), *map(values_of, parts_of(self.case.p))])

    def set(self, field):
        parts = [values_of(each) for each in parts_of(self.case.p)]
        for values, part in zip(parts, np.split(field, len(parts))):
            values[:] = part

    def solution(self):
        return self.stock.solve().x.array.copy()

    def forms_values(self):
        """Return the outputs that are forms, and their places among all the outputs."""
        u = self.stock.solve()
        places = [i for i, each in enumerate(self.outputs) if isinstance(each, ufl.Form)]
        return places, np.array(
            [self.case.integral(ufl.action(self.outputs[i], u)) for i in places]
        )


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.ranks] * (name in ON_RANKS)) for name in ONE_LOAD
    ],
)
def twins(request, quick_compiles):
    return Twins(request.param)


def test_a_call_reads_the_present_values(twins):
    case, problem = twins.case, twins.problem
    for seed in (1, 2):
        twins.vary(seed)
        assert case.error(problem.solve(rtol=1e-9), twins.solution()) < 1e-9
        assert case.error(problem.solve_exact(), twins.solution()) < 1e-10
        places, expected = twins.forms_values()
        assert problem.output(rtol=1e-9)[places] == pytest.approx(expected, rel=1e-7)


def test_a_batch_takes_a_row_for_each_query(twins):
    case, fields, exact = twins.case, [], []
    rows = {each: [] for each in case.parameters}
    for seed in range(3, 6):
        fields.append(twins.vary(seed))
        exact.append(twins.solution())
        for each, table in rows.items():
            table.append(values_of(each).copy())
    before = twins.vary(9)
    fields = None if case.p is None else np.array(fields)
    found = twins.problem.solve_many(fields, parameters=rows, rtol=1e-9)
    assert case.error(found, exact) < 1e-9
    if twins.plain is not None:
        assert case.error(twins.plain.solve_many(fields, parameters=rows), exact) < 0.02
    assert np.array_equal(np.concatenate([[], *map(values_of, parts_of(case.p))]), before)


def test_the_gradient_agrees_with_differences_of_dolfinx(twins):
    case = twins.case
    if case.p is None:
        pytest.skip("there is no coefficient")
    step = 1e-4 * (twins.vary(7) - 1)
    field = twins.vary(8)
    values = []
    for sign in (1, -1):
        twins.set(field + sign * step)
        places, outputs = twins.forms_values()
        values.append(outputs.sum())
    weights = np.zeros(len(twins.outputs))
    weights[places] = 1.0
    gradient = twins.problem.gradient(field, weights=weights, rtol=1e-10)
    if isinstance(case.p, fem.Function):
        dofmap = case.p.function_space.dofmap
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        slope = case.comm.allreduce(gradient[:owned] @ step[:owned])
    else:
        slope = gradient.ravel() @ step
    assert slope == pytest.approx((values[0] - values[1]) / 2, rel=1e-5)


def test_a_saved_problem_follows_its_data(twins, shared_path):
    case, problem = twins.case, twins.plain
    if problem is None:
        with pytest.raises(rfem.UnsupportedFormError, match="a Function in bcs is a parameter"):
            twins.problem.save(shared_path / "saved.rfem")
        return
    problem.save(shared_path / "saved.rfem")
    twins.vary(10)
    loaded = rfem.SketchedProblem.load(
        shared_path / "saved.rfem",
        case.a,
        case.L,
        coefficient=case.p,
        max_error=None,
        **twins.arguments,
    )
    assert case.error(loaded.solve(), problem.solve().x.array) < 1e-6
