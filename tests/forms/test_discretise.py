"""The arrays read from the forms are DOLFINx's own matrix, loads and outputs, at any data."""

import gc
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from variable_forms import P1, VARIABLE_FORMS, function, start

import rfem_dolfinx as rfem
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.forms import point_terms
from rfem_dolfinx.forms.compat import values_of
from rfem_dolfinx.forms.discretise import Forms, discretise
from rfem_dolfinx.forms.validate import solution_space
from rfem_dolfinx.forms.verify import verify
from rfem_dolfinx.io import fingerprint
from rfem_dolfinx.io.problem_file import placement_of
from rfem_dolfinx.linalg import products
from rfem_dolfinx.offline.reference_field import choose_reference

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
    values = products.column_of(full.assembler.pattern, full.assembler.at(Block.of(row[None])), 0)
    product = products.as_sparse(full.assembler.pattern, values) @ trial.x.array
    assert_same(full, product, ufl.action(c.a, trial))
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


def check(full, row):
    return full.system.admissible.check(row[None], np.array([7]), full.system.ranks)


@pytest.mark.parametrize(
    "name", ["nodal_with_p2", "robin_wall_and_flux", "mixed_coefficient_and_its_views", "cookies"]
)
def test_the_weights_derivative_agrees_with_differences(name):
    full = read(VARIABLE_FORMS[name]())
    row, generator = randomise(full), np.random.default_rng(2)
    step = 1e-6 * generator.normal(size=len(row))
    others = [form.weights for form in (full.outputs.weighted if full.outputs else ())]
    for weights in (full.system.admissible.weights, *others):
        mix = generator.normal(size=weights.of(row).shape)
        change = np.vdot(mix, weights.of(row + step) - weights.of(row - step)) / 2
        assert weights.pull_back(row, list(mix)) @ step == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "terms"), [("nodal", 1), ("nodal_on_tetrahedra", 1), ("nodal_with_p2", 7)]
)
def test_points_whose_matrices_are_multiples_share_a_term(name, terms):
    assert len(read(VARIABLE_FORMS[name]()).operator.terms) == terms


def test_a_piecewise_constant_field_is_its_own_weight():
    assert read(start()).system.admissible.weights.is_identity


@pytest.mark.parametrize("name", ["cookies", "cookies_term_by_term"])
def test_it_is_the_sum_of_constants_that_must_be_positive(name):
    full = read(VARIABLE_FORMS[name]())
    assert check(full, np.array([-0.99, -0.2]))[0].min() == pytest.approx(0.01)
    with pytest.raises(ValueError, match=r"must be positive.*field 7 has -0.5 in cell"):
        check(full, np.array([-1.5, 0.0]))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_weight_that_is_negative_at_one_point_is_named(degree):
    c = start(P1, degree=degree)
    c.a = c.p * c.stiffness * c.dx(degree=4)
    full, row = read(c), np.ones(len(c.p.x.array))
    row[3] = -0.5  # Every cell's mean is still positive.
    with pytest.raises(ValueError, match=r"weight p must be positive.*field 7 has -0.* near"):
        check(full, row)


def test_a_reaction_may_be_zero_while_something_holds_the_solution():
    c = start(P1)
    c.a = (c.stiffness + c.p * c.u * c.v) * c.dx
    zero = np.zeros(len(c.p.x.array))
    assert not np.any(check(read(c), zero))
    c.bcs = []
    with pytest.raises(ValueError, match=r"field 7 makes every reaction .* zero"):
        check(read(c), zero)
    assert (choose_reference(read(c), None, None) == 1).all()


def test_an_unfilled_coefficient_gets_a_reference_in_the_units_of_the_fixed_terms():
    c = start(length=1e-7)
    c.a, c.bcs = c.a + 1e-10 * c.u * c.v * c.ds, []
    assert 1e-18 < choose_reference(read(c), None, None)[0] < 1e-16
    c.bcs = [c.held(0, 0.0, 0.0)]
    assert choose_reference(read(c), None, None)[0] == 1


def test_unfilled_parameters_of_the_operator_fall_back_to_one():
    c = VARIABLE_FORMS["heat_step"]()
    last, step, wall = c.parameters
    step.value, wall.value = 0.0, 4.0
    row = choose_reference(read(c), 2.0, None)
    expected = [np.full(len(c.p.x.array), 2.0), last.x.array, [1.0, 4.0]]
    assert np.array_equal(row, np.concatenate(expected))
    assert step.value == 0


def test_terms_past_the_memory_limit_are_refused(monkeypatch):
    c = VARIABLE_FORMS["nodal_with_p2"]()
    monkeypatch.setattr(point_terms, "MOST_BYTES", 4 * 50 * 21 * 8)
    with pytest.raises(TooLargeError, match=r"terms of a need more.*quadrature_degree"):
        read(c)


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        (lambda c: [c.constant(1.0)], r"parameters\[0\], the Constant .* does not appear"),
        (lambda c: [c.f, function(c, P1)], r"parameters\[1\], the P1 Function, does not appear"),
        (lambda c: [c.f, c.f], r"parameters\[1\] holds the same values as parameters\[0\]"),
        (lambda c: [c.p], "same values as the coefficient"),
        (lambda c: [2.0], "must be a dolfinx.fem.Function or a Constant, not a float"),
    ],
)
def test_a_bad_parameter_is_named(parameters, reason):
    c = start()
    c.parameters = parameters(c)
    with pytest.raises(ValueError, match=reason):
        read(c)


def test_the_coefficient_is_refused_in_a_boundary_condition():
    c = start()
    c.p = fem.Function(c.V)
    c.a, c.bcs = c.p * c.stiffness * c.dx, [c.held(0, 0.0, c.p)]
    with pytest.raises(rfem.UnsupportedFormError, match=r"bcs\[0\] holds the coefficient"):
        read(c)


def test_a_form_in_blocks_needs_a_load_for_each():
    c = start()
    space = ufl.MixedFunctionSpace(c.V, c.V.clone())
    pairs = zip(ufl.TrialFunctions(space), ufl.TestFunctions(space))
    a = sum(c.p * u * v * c.dx for u, v in pairs)
    for form in (a, ufl.extract_blocks(a)):
        with pytest.raises(rfem.UnsupportedFormError, match="L has 1 blocks, but a has 2"):
            rfem.SketchedProblem(form, [c.L], coefficient=c.p)


def test_an_undeclared_change_is_described_and_parameters_are_offered():
    c = start()
    source = function(c, ("Lagrange", 2))
    c.L += source * c.v * c.ds
    watch = read(c).watch
    source.x.array[:] = 1.0
    with pytest.raises(
        rfem.StaleProblemError, match=r"the P2 Function in the term .* of the load L.*parameters="
    ):
        watch.check()
    assert not watch.conditions_changed(list(c.bcs))
    assert watch.conditions_changed(c.bcs[:1]) and watch.conditions_changed(c.bcs[::-1])


def test_the_compilers_options_are_used_and_left_as_they_were(tmp_path):
    options, jit = {"table_rtol": 1e-7}, {"cache_dir": tmp_path}
    read(start(), form_compiler_options=options, jit_options=jit)
    assert (options, jit) == ({"table_rtol": 1e-7}, {"cache_dir": tmp_path})
    assert list(tmp_path.glob("*.so"))


def test_point_sources_are_the_basis_at_their_points_times_their_strengths():
    c = VARIABLE_FORMS["several_loads"]()
    values = read(c).loads.matrix @ c.function(lambda x: x[0] + 2 * x[1]).x.array
    assert values[1:3] == pytest.approx([2 * 1.1, -0.9])
    c = start(vector=True)
    c.loads = [rfem.PointSources([[0.3, 0.4], [0.7, 0.1]], [1.0, 3.0])]
    assert read(c).loads.matrix @ c.function(lambda x: x[:2]).x.array == pytest.approx([1.5, 1.0])
    c.loads = [rfem.PointSources([0.3, 0.4])]
    with pytest.raises(ValueError, match=r"strengths of loads\[0\].*a force of shape"):
        read(c)


def free_communicators():
    held = []
    with suppress(MPI.Exception):
        while len(held) < 4096:
            held.append(MPI.COMM_SELF.Dup())
    for comm in held:
        comm.Free()
    return len(held)


@pytest.mark.ranks
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_reading_a_problem_again_takes_no_more_communicators():
    c, counts = VARIABLE_FORMS["heat_step"](), []
    gc.disable()
    try:
        for _ in range(4):
            full = read(c)
            verify(full, choose_reference(full, None, None))
            counts.append(free_communicators())
    finally:
        gc.enable()
    assert counts[1] == counts[3]


def marks_of(c):
    full = read(c)
    placement = placement_of(full)
    cells, dofs = placement.cells, placement.dofs
    marks = fingerprint.dof_marks(full, placement, 2)
    arrays = {f"mark_{name}": values[np.argsort(dofs)] for name, (values, _) in marks.items()}
    arrays["mark_mesh"] = fingerprint.mesh_marks(full, 2)[np.argsort(cells)]
    return full, placement, {"formulas": full.system.admissible.weights.formulas}, arrays


def swap_conditions(c):
    c.bcs = [c.held(0, 0.0, c.parameters[2]), c.held(0, 1.0, 0.0)]


@pytest.mark.parametrize(
    ("name", "edit", "reason"),
    [
        ("heat_step", lambda c: c.parameters[0].x.array.fill(3.0), None),
        ("inseparable_weights", lambda c: None, None),
        ("heat_step", lambda c: c.parameters.reverse(), "coefficient, or other parameters"),
        ("heat_step", swap_conditions, "boundary condition"),
        ("inseparable_weights", lambda c: c.a.coefficients()[1].x.array.fill(2.0), "bilinear"),
        ("several_loads", lambda c: c.loads.reverse(), "list of loads"),
        ("photoacoustic", lambda c: c.outputs.insert(0, c.p * c.v * c.dx), "output"),
    ],
)
def test_a_fingerprint_tells_problems_apart_but_not_their_parameters_values(name, edit, reason):
    saved = marks_of(VARIABLE_FORMS[name]())[2:]
    c = VARIABLE_FORMS[name]()
    edit(c)
    found = fingerprint.difference(*marks_of(c)[:2], *saved, 2)
    assert found is None if reason is None else found.startswith(reason)
