"""When parameters are read, what is under a mask, and what ranks must agree on."""

import io
from collections.abc import Sequence

import numpy as np
import pytest
from cases import COMM, Case, on_last_rank
from dolfinx import fem
from tqdm import tqdm

import rfem_dolfinx as rfem

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.ranks]
several_ranks = pytest.mark.skipif(COMM.size == 1, reason="it needs ranks that can disagree")
LOADS = np.arange(1.0, 6.0)


@pytest.fixture(scope="module")
def case(quick_compiles):
    """The output is the load ``f`` times ``case.unit``, for a field of ones."""
    case = Case(n=4)
    case.ones, case.fixed = np.ones(case.p.x.array.size), case.constant(1.0)
    case.L, solution = case.fixed * case.L, fem.Function(case.V)
    solution.x.array[:] = case.exact(case.ones)
    case.unit = case.integral(solution * case.dx)
    case.prior = rfem.RandomField.from_modes(case.Q, [case.ones, case.noise(0)], log=True)
    outputs = [case.v * case.dx, rfem.PointValues([0.5, 0.5])]
    case.problem = case.sketched(parameters=[case.f], outputs=outputs, prior=case.prior)
    return case


class Indexed:
    """Sets the load as each field is asked for."""

    def __init__(self, case):
        self.case = case

    def __getitem__(self, index):
        self.case.f.value = np.ravel(LOADS[index])[-1]
        return np.ones((*np.shape(LOADS[index]), len(self.case.ones)))


class Lazy(Indexed, Sequence):
    def __len__(self):
        return len(LOADS)


class Table(Lazy):
    @property
    def shape(self):
        return len(LOADS), len(self.case.ones)


class LazyList(list):
    def __iter__(self):
        return iter(self.source)


def lazy_list(case):
    fields = LazyList([case.ones] * len(LOADS))
    fields.source = Indexed(case)
    return fields


def bar(total):
    return lambda case: tqdm(iter(Indexed(case)), total=total, file=io.StringIO())


@pytest.mark.parametrize("make", [Indexed, Lazy, lazy_list, bar(5), bar(None), bar(3), bar(9)])
def test_a_parameter_is_read_with_the_field_that_set_it(case, make):
    np.testing.assert_allclose(case.problem.output(make(case))[:, 0], LOADS * case.unit)


def test_a_parameter_that_changes_within_a_slice_is_refused(case):
    case.f.value = 1.0
    with pytest.raises(ValueError, match="a parameter changed while 5 fields were read"):
        case.problem.output(Table(case))


def test_a_parameter_that_draw_sets_counts_for_its_own_sample(case):
    loads = []

    def draw(rng):
        case.f.value = rng.normal(1, 0.5)
        loads.append(float(case.f.value))
        return case.ones

    found = rfem.monte_carlo(case.problem, draw, 40, seed=1).outputs
    assert found.mean[0] == pytest.approx(np.mean(loads) * case.unit)
    assert found.variance[0] == pytest.approx(np.var(loads, ddof=1) * case.unit**2)


def test_a_draw_that_changes_fixed_data_is_refused_though_the_last_restores_it(case):
    def draw(rng):
        case.fixed.value = 1.0 + (rng.bit_generator.seed_seq.spawn_key == (3,))
        return case.ones

    try:
        with pytest.raises(rfem.StaleProblemError, match="parameters="):
            rfem.monte_carlo(case.problem, draw, 8)
    finally:
        case.fixed.value = 1.0


def masked(values):
    return np.ma.array(values, mask=np.arange(np.size(values)).reshape(np.shape(values)) == 0)


class Stored:
    """A file's variable, which gives a masked array when it is read."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __array__(self, dtype=None, copy=None):
        return masked(self.values)

    def __getitem__(self, index):
        return masked(self.values)[index]

    def __len__(self):
        return len(self.values)


@pytest.mark.parametrize("hide", [masked, lambda values: list(masked(values)), Stored])
def test_a_masked_entry_is_never_used(case, hide):
    problem, ones = case.problem, case.ones
    case.f.value = 1.0

    def bad(values):
        return on_last_rank(hide(values), values)

    for call in [
        lambda: problem.output(bad(ones)),
        lambda: problem.output(bad(np.array([ones, ones]))),
        lambda: problem.output(xi=bad(np.ones(2))),
        lambda: problem.output(xi=bad(np.ones((3, 2)))),
        lambda: problem.output(parameters={case.f: bad(LOADS)}, xi=np.ones((5, 2))),
        lambda: problem.gradient(ones, weights=bad(np.ones(2))),
        lambda: case.prior.expand(hide(np.ones(2))),
        lambda: case.sketched(reference=bad(ones)),
        lambda: case.sketched(training=bad(np.array([ones, ones]))),
    ]:
        with pytest.raises(ValueError, match="finite"):
            call()


def test_masked_points_are_refused():
    for make in (rfem.PointValues, rfem.PointSources):
        with pytest.raises(ValueError, match="points has masked"):
            make(list(masked(np.ones((2, 2)))))
    with pytest.raises(ValueError, match="strengths has masked"):
        rfem.PointSources(np.ones((2, 2)), masked(np.ones(2)))


@several_ranks
def test_constants_that_differ_between_ranks_are_refused(case):
    problem, fields = case.problem, [case.ones] * 5
    case.f.value = on_last_rank(2.0, 1.0)
    for call in [
        lambda: problem.output(case.ones),
        lambda: problem.output(xi=np.ones(2)),
        lambda: problem.solve_many(iter(fields)),
        lambda: problem.output(fields, parameters={case.f: on_last_rank(LOADS[::-1], LOADS)}),
        lambda: rfem.monte_carlo(problem, case.prior, 4),
    ]:
        with pytest.raises(ValueError, match=r"same values for parameters\[0\]"):
            call()
    case.f.value = on_last_rank(-0.0, 0.0)
    assert not problem.output(case.ones).any()

    uniform = Case(n=4)
    uniform.p = uniform.constant(1.0)
    uniform.a = uniform.p * uniform.stiffness * uniform.dx
    problem, own = uniform.sketched(), on_last_rank(LOADS[::-1], LOADS)
    for call in [
        lambda: problem.solve(own[0]),
        lambda: problem.solve_many(own),
        lambda: uniform.sketched(reference=own[0]),
        lambda: uniform.sketched(training=own),
    ]:
        with pytest.raises(ValueError, match="same values for the coefficient"):
            call()


@several_ranks
def test_ranks_that_pass_different_kinds_of_query_all_raise(case):
    problem, xi, f = case.problem, np.eye(2), case.f
    case.f.value = 1.0
    for method, one, other in [
        (problem.solve, {"xi": xi[0]}, {"p": case.ones}),
        (problem.output, {"xi": xi[0]}, {"p": case.ones}),
        (problem.output, {"xi": xi}, {"p": [case.ones] * 2}),
        (problem.output, {"xi": xi}, {"xi": xi[::-1]}),
        (problem.output, {"xi": xi[0]}, {"xi": xi[1]}),
        (problem.output, {"p": case.ones, "parameters": LOADS}, {"p": case.ones}),
        (problem.output, {"p": case.ones, "parameters": {f: LOADS}}, {"p": case.ones}),
        (
            problem.solve_many,
            {"fields": iter([case.ones] * 5), "parameters": {f: LOADS[:4]}},
            {"fields": iter([case.ones] * 5), "parameters": {f: LOADS}},
        ),
        (problem.solve_many, {"xi": xi, "out": np.empty((2, problem.u.x.array.size))}, {"xi": xi}),
    ]:
        with pytest.raises(ValueError):
            method(**on_last_rank(one, other))
    assert problem.output(case.ones)[0] == pytest.approx(case.unit)


def test_an_interrupt_of_one_ranks_generator_reaches_all(case):
    def interrupted():
        yield case.ones
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        case.problem.output(on_last_rank(interrupted(), [case.ones] * 2))
