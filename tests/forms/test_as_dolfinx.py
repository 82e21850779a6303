"""Unusual forms give DOLFINx's own answer, and what DOLFINx refuses is refused."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import grad, inner

import rfem_dolfinx as rfem
from rfem_dolfinx.forms.compiling import reusable

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("error")]


def filled(case, element, low=0.25, high=0.75):
    function = fem.Function(fem.functionspace(case.mesh, element))
    function.x.array[:] = np.random.default_rng(0).uniform(low, high, function.x.array.size)
    function.x.scatter_forward()
    return function


def plate(element=("DG", 0), **options):
    case = Case(n=4, **options)
    case.p = filled(case, element)
    case.a = case.p * case.stiffness * case.dx if not case.p.ufl_shape else None
    return case


def assert_agrees(case, outputs=(), **options):
    problem = case.sketched(outputs=outputs, rtol=1e-10, **options)
    solution = case.exact(case.p.x.array.copy())
    assert case.error(problem.solve(), solution) < 1e-8
    if outputs:
        vectors = np.array([fem.assemble_vector(fem.form(each)).array.copy() for each in outputs])
        expected = case.comm.allreduce(vectors @ solution)
        assert problem.output() == pytest.approx(expected, rel=1e-8)


@pytest.mark.ranks
def test_an_output_does_not_depend_on_the_rules_of_the_others():
    c = plate()
    outputs = [c.x[0] * c.v.dx(0) * c.dx(2), c.x[0] * c.v * c.dx(2)]
    # Its two weights have different rules, on the same cells.
    outputs += [c.p * c.x[0] * c.v * c.dx(1, degree=1) + c.p**2 * c.x[1] * c.v * c.dx(1, degree=3)]
    assert_agrees(c, outputs)


def test_a_nodal_weight_stands_beside_a_one_point_rule():
    c = plate(("Lagrange", 1))
    c.a = c.stiffness * c.dx + c.p * c.u * c.v * c.dx(degree=3) + c.u * c.v * c.dx(degree=1)
    assert_agrees(c)


def test_each_integral_keeps_its_rule_where_ffcx_mixes_them():
    c = plate()
    parts = [ufl.exp(c.x[0]) * c.v * c.dx(degree=1), ufl.exp(c.x[0]) * c.v * c.dx(degree=4)]
    expected = 0
    for c.L in parts:
        expected += c.exact(c.p.x.array.copy())
    c.L = sum(parts)
    if c.error(c.exact(c.p.x.array.copy()), expected) < 1e-10:
        pytest.skip("this FFCx keeps the rules apart")
    with pytest.warns(rfem.AccuracyWarning, match="the load L has a one-point quadrature rule"):
        problem = c.sketched(rtol=1e-10)
    assert c.error(problem.solve(), expected) < 1e-8


@pytest.mark.parametrize("place", ["a", "L", "loads", "outputs"])
def test_two_sets_of_tags_in_one_form_are_refused(place):
    c = plate()
    top = mesh.meshtags(c.mesh, 1, c.side(1, 1.0), 3)
    integrand = c.u * c.v if place == "a" else c.v
    form = integrand * c.ds(2) + integrand * c.ds(3, subdomain_data=top)
    with pytest.raises(AssertionError):
        fem.form(form)
    options = {place: [form]} if place in ("loads", "outputs") else {}
    c.a, c.L = c.a + form if place == "a" else c.a, form if place == "L" else c.L
    with pytest.raises(rfem.UnsupportedFormError, match=f"ds integrals of {place}.* one MeshTags"):
        c.sketched(**options)


def test_tags_of_the_wrong_dimension_are_refused():
    c = plate()
    with pytest.raises(rfem.UnsupportedFormError, match=r"of dx in outputs.* dimension 1, not 2"):
        c.sketched(outputs=[c.v * ufl.dx(1, subdomain_data=c.facet_tags)])


@pytest.fixture(scope="module")
def patches(quick_compiles):
    case = Case(n=3)
    labels = np.int32(6 * case.midpoints[:, 0])
    tags = mesh.meshtags(case.mesh, 2, np.arange(len(labels), dtype=np.int32), labels)
    dx = ufl.Measure("dx", case.mesh, subdomain_data=tags)

    def form(first, second, scale, centre):
        bump = ufl.exp(-((case.x[0] - centre) ** 2)) * case.v
        return bump / scale * dx(first) + case.x[1] ** 2 * case.v * dx(second)

    return case, form


@settings(max_examples=3, deadline=None, derandomize=True)
@given(
    tags=st.lists(st.integers(0, 6), min_size=2, max_size=2),
    scale=st.floats(2, 1e9),
    centre=st.floats(0.1, 0.9),
)
def test_a_reusable_form_has_the_same_vector(patches, tags, scale, centre):
    case, make = patches
    form = make(*tags, scale, centre)
    found, expected = (fem.assemble_vector(fem.form(f)) for f in (reusable(form, case.mesh), form))
    assert found.array == pytest.approx(expected.array, rel=1e-13, abs=0)


def test_forms_that_differ_in_tags_and_numbers_share_their_code(patches):
    case, _ = patches
    forms = [case.v / (tag + 2.5) * case.dx(tag) for tag in range(20)]
    assert len({reusable(each, case.mesh).signature() for each in forms}) == 1


def test_a_weighted_output_is_read_on_one_side_of_an_interface():
    c = plate(comm=MPI.COMM_SELF)
    facets = mesh.locate_entities(c.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    c.mesh.topology.create_connectivity(2, 1)
    cells, sides = c.mesh.topology.connectivity(1, 2), c.mesh.topology.connectivity(2, 1)
    pairs = [(k, list(sides.links(k)).index(f)) for f in facets for k in cells.links(f)]
    ds = ufl.Measure(
        "ds", c.mesh, subdomain_data=[(7 + s, np.int32(pairs[s::2]).ravel()) for s in (0, 1)]
    )
    weight = 1 / (c.p + c.x[1] + ufl.FacetNormal(c.mesh)[0] + 1)
    # The same factor on other facets, under other tags.
    c.a += weight * c.u * c.v * ds(8)
    c.L += weight * c.v * ds(7)
    assert_agrees(c, [weight * c.v * ds(7) + weight * c.v * ds(8)])


def test_the_views_of_a_mixed_coefficient_may_be_vectors_and_tensors():
    parts = [
        basix.ufl.element("DG", "triangle", 0),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
        basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True),
        basix.ufl.element("RT", "triangle", 2),
    ]
    c = plate(basix.ufl.mixed_element(parts))
    reaction, k, tensor, flow = c.p.split()
    c.a = (inner(ufl.diag(k) * grad(c.u), grad(c.v)) + reaction * c.u * c.v) * c.dx
    c.L = (tensor[1, 0] + 2 * tensor[1, 1] + k.sub(1) + ufl.div(k) + inner(flow, k)) * c.v * c.dx
    assert_agrees(c)


def signs(c):
    result = filled(c, ("DG", 0))
    result.x.array[:] = np.where(result.x.array > 0.5, 1.0, -1.0)
    return result


WEIGHTS = {
    "one minus": lambda c, q: ((1 - c.p) / q) ** 1.5,
    "two negative factors": lambda c, q: ufl.sqrt((c.p - 1) * (c.x[0] - 2)),
    "a constant exponent": lambda c, q: (q * (1 - c.p)) ** c.constant(0.3),
    "a large shift": lambda c, q: ufl.exp(c.p + filled(c, ("DG", 0), 800, 801) - 800),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_is_accepted_though_its_factors_alone_are_not_finite(name):
    c = plate()
    c.a = WEIGHTS[name](c, filled(c, ("DG", 0))) * c.stiffness * c.dx
    assert_agrees(c)


def test_a_root_of_two_factors_that_change_sign_together():
    c = plate()
    sign = signs(c)
    c.p.x.array[:] *= sign.x.array
    c.a = ufl.sqrt(sign * c.p) * c.stiffness * c.dx
    assert_agrees(c)
    with pytest.raises(ValueError, match="must be positive and finite"):
        c.sketched(rtol=1e-8).solve(np.abs(c.p.x.array))


@pytest.mark.parametrize(("degree", "shape"), [(3, ()), (2, (2,))])
def test_dofs_in_tensor_product_order(degree, shape):
    c = plate(cell="quadrilateral")
    variant = basix.LagrangeVariant.gll_warped
    native = basix.create_tp_element(basix.ElementFamily.P, c.mesh.basix_cell(), degree, variant)
    element = basix.ufl.wrap_element(native)
    c.V = fem.functionspace(c.mesh, basix.ufl.blocked_element(element, shape) if shape else element)
    u, v = ufl.TrialFunction(c.V), ufl.TestFunction(c.V)
    c.a, c.L = c.p * inner(grad(u), grad(v)) * c.dx, (v[1] if shape else v) * c.dx
    c.bcs = [c.held(0, 0.0, np.zeros(shape))]
    assert_agrees(c)


@pytest.mark.parametrize("width", [0.1, 0.05])
def test_a_narrow_source_may_move(width):
    c = Case(n=16)
    centre = c.constant([0.5, 0.5])
    c.L = (
        ufl.exp(-inner(c.x - centre, c.x - centre) / c.constant(width) ** 2) * c.v * c.dx(degree=2)
    )
    problem = c.sketched(parameters=[centre], sketch=rfem.RegionSketch(), max_error=None)
    field = c.fields(1)[0]
    for centre.value in ([0.5, 0.5], [0.6, 0.45], [0.3, 0.8]):
        assert c.error(problem.solve(field), c.exact(field)) < 0.1
