from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import COMM, Case, on_last_rank
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rfem_dolfinx.tomography import ElectrodeModel

ELECTRODES = [7, 3, 12, 5]
CURRENTS = np.array(
    [[1, -1, 0, 0], [0, 2, 0, -2], [0.3, 0.3, 0.4, -1], [1, 1, 0, -2], [0, 0, 0, 0]]
)
MEASURE = np.array([[1, -1, 0, 0], [0, 0, 1, 0], [1, 2, 3, 4]])


class Body:
    """A unit square or cube, with an electrode on half of each of four sides."""

    def __init__(self, cell="triangle", n=6, degree=1, element=("DG", 0), z=0.05, comm=COMM):
        self.case = case = Case(cell, n, degree, comm=comm)
        self.z = z
        self.conductivity = fem.Function(fem.functionspace(case.mesh, element))
        dim = case.dim - 1
        sides = [
            mesh.locate_entities_boundary(
                case.mesh, dim, lambda x, a=axis, c=at: np.isclose(x[a], c) & (x[1 - a] < 0.51 + c)
            )
            for axis, at in [(0, 1), (1, 1), (0, 0)]
        ]
        sides += [
            mesh.locate_entities_boundary(case.mesh, dim, lambda x: (x[1] < 1e-9) & (x[0] > 0.49))
        ]
        sides += [mesh.locate_entities(case.mesh, dim, lambda x: np.isclose(x[0], 0.5))]
        facets = np.concatenate(sides)
        values = np.repeat([*ELECTRODES, 99], [len(side) for side in sides]).astype(np.int32)
        order = np.argsort(facets)
        self.tags = mesh.meshtags(case.mesh, dim, facets[order], values[order])
        self.arguments = {
            "V": case.V,
            "conductivity": self.conductivity,
            "facet_tags": self.tags,
            "electrodes": ELECTRODES,
            "contact_impedance": z,
        }

    def model(self, **changes):
        return ElectrodeModel(**self.arguments | changes)

    def field(self, k=1.0):
        space = self.conductivity.function_space
        function = fem.Function(space)
        scales = np.arange(1, space.value_size + 1)[:, None]
        function.interpolate(lambda x: scales * np.exp(np.sin(3 * k * x[0] + 2 * x[1])))
        return function.x.array.copy()

    def exact(self, field):
        """Solve for the body's and the electrodes' potentials together, on one rank."""
        case, count = self.case, len(ELECTRODES)
        sigma = fem.Function(self.conductivity.function_space)
        sigma.x.array[:] = field
        flux = (ufl.diag(sigma) if sigma.ufl_shape else sigma) * ufl.grad(case.u)
        body = fem.assemble_matrix(fem.form(ufl.inner(flux, ufl.grad(case.v)) * ufl.dx)).to_dense()
        n = len(body)
        matrix = np.pad(body, (0, count + 1))
        ds = ufl.Measure("ds", case.mesh, subdomain_data=self.tags)
        for e, (tag, z) in enumerate(zip(ELECTRODES, np.broadcast_to(self.z, count))):
            mass = fem.assemble_matrix(fem.form(case.u * case.v * ds(tag))).to_dense()
            jump = np.eye(n, n + count + 1)
            jump[:, n + e] = -1
            matrix += jump.T @ mass @ jump / z
        matrix[-1, n:-1] = matrix[n:-1, -1] = 1
        return np.linalg.solve(matrix, np.pad(CURRENTS, ((0, 0), (n, 1))).T)[n:-1].T


@pytest.fixture(scope="module")
def tank(quick_compiles):
    body = Body()
    return body, body.model()


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"z": 1e-7},
        {"z": 1e3},
        {"z": [0.1, 1e-4, 0.1, 3.0], "element": ("Lagrange", 1), "degree": 2},
        {"cell": "tetrahedron", "n": 4, "element": ("DG", 0, (3,))},
    ],
)
def test_voltages_are_those_of_the_model_that_keeps_the_electrodes(quick_compiles, options):
    body, whole = Body(**options), Body(**options, comm=MPI.COMM_SELF)
    model = body.model()
    found = model.voltages(CURRENTS, np.array([body.field(k) for k in (1, 2)]))
    exact = np.array([whole.exact(whole.field(k)) for k in (1, 2)])
    np.testing.assert_allclose(found, exact, atol=1e-7 * np.abs(exact).max(), rtol=0)
    np.testing.assert_allclose(found.sum(axis=-1), 0, atol=1e-12 * np.abs(exact).max())


@pytest.mark.parametrize("z", [1e-12, 1e-3, 10.0])
def test_a_bar_obeys_ohms_law(quick_compiles, z):
    case = Case(comm=MPI.COMM_SELF)
    case.p.x.array[:] = 4.0
    model = ElectrodeModel(case.V, case.p, case.facet_tags, (1, 2), z)
    drop = 3 * (1 / 4 + 2 * z)
    np.testing.assert_allclose(model.voltages([3, -3]), [drop / 2, -drop / 2], rtol=1e-8)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(patterns=arrays(float, (2, 4), elements=st.integers(-9, 9)), k=st.floats(0, 5))
def test_reciprocity_holds_and_power_is_positive(tank, patterns, k):
    body, model = tank
    currents = patterns - patterns.mean(axis=1, keepdims=True)
    power = model.voltages(currents, body.field(k)) @ currents.T
    assert power[0, 1] == pytest.approx(power[1, 0], abs=1e-9)
    assert ((power.diagonal() > 0) == currents.any(axis=1)).all()


@pytest.mark.ranks
@pytest.mark.parametrize("options", [{"z": 1e-6}, {"element": ("Lagrange", 1)}])
def test_the_jacobian_agrees_with_differences(quick_compiles, options):
    body, whole = Body(**options), Body(**options, comm=MPI.COMM_SELF)
    model = body.model()
    space = body.conductivity.function_space
    owned = space.dofmap.index_map.size_local
    up, down = (whole.exact(whole.field() + step * whole.field(2)) for step in (1e-3, -1e-3))
    expected = (up - down) / 2e-3 @ MEASURE.T

    jacobian = model.jacobian(CURRENTS, MEASURE, body.field())
    assert jacobian.shape == (5, 3, len(body.field()))
    found = COMM.allreduce(jacobian[..., :owned] @ body.field(2)[:owned])
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())

    operator = model.linearise(CURRENTS, MEASURE, body.field())
    np.testing.assert_allclose(operator @ body.field(2), found.ravel(), atol=1e-7)
    weights = np.arange(15.0)
    np.testing.assert_allclose(operator.T @ weights, weights @ jacobian.reshape(15, -1), atol=1e-7)


def test_fields_may_be_given_in_any_form(tank):
    body, model = tank
    expected = model.voltages(CURRENTS, np.array([body.field(1), body.field(2)]))

    def refilled():
        for k in (1, 2):
            body.conductivity.x.array[:] = body.field(k)
            yield body.conductivity

    np.testing.assert_allclose(body.model().voltages(CURRENTS.tolist(), refilled()), expected)
    np.testing.assert_allclose(model.voltages(CURRENTS.astype("f")), expected[1], atol=1e-6)
    assert model.jacobian(CURRENTS[0], MEASURE).shape == (3, 72)


@pytest.mark.ranks
def test_a_saved_model_loads_on_another_number_of_ranks(quick_compiles, shared_path):
    body, whole = Body(), Body(comm=MPI.COMM_SELF)
    body.model().save(shared_path / "tank.rfem")
    loaded = ElectrodeModel.load(shared_path / "tank.rfem", **whole.arguments)
    found = loaded.voltages(CURRENTS, whole.field())
    np.testing.assert_allclose(found, whole.exact(whole.field()), atol=1e-8)
    with pytest.raises(ValueError, match="saved for"):
        ElectrodeModel.load(shared_path / "tank.rfem", **whole.arguments | {"contact_impedance": 1})


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("contact_impedance", [1, 1, 0, 1], "positive and finite, but is 0.0 for electrode tag 12"),
        ("contact_impedance", np.nan, "positive and finite"),
        ("contact_impedance", [1, 1], "one number or 4"),
        ("contact_impedance", 1 + 1j, "complex"),
        ("electrodes", [7, 3, 7], "tag 7 is listed more than once"),
        ("electrodes", 32, "list of two or more"),
        ("rtol", 0, "rtol must be"),
    ],
)
def test_a_bad_argument_on_one_rank_is_named_on_all(tank, name, value, message):
    with pytest.raises(ValueError, match=message):
        tank[0].model(**on_last_rank({name: value}, {}))


@pytest.mark.ranks
def test_bad_tags_and_patterns_are_named_and_the_model_goes_on(tank):
    body, model = tank
    with pytest.raises(ValueError, match="tag 8 has no facets"):
        body.model(electrodes=[7, 8])
    with pytest.raises(ValueError, match="tag 99 has 6 facets inside the mesh"):
        body.model(electrodes=[7, 99])
    with pytest.raises(ValueError, match="entities of dimension 2"):
        body.model(facet_tags=body.case.cell_tags)
    for currents, message in [
        ([[1, -1, 0, 0], [1, 0, 0, 0]], "pattern 1 sums to 1"),
        ([[1, -1, 0, np.inf]], "pattern 0 is not"),
        (CURRENTS.T, "transpose it"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.voltages(on_last_rank(currents, CURRENTS), body.field())
    with pytest.raises(ValueError, match="positive"):
        model.voltages(CURRENTS, -body.field())
    with pytest.raises(ValueError, match="one field, but p holds 2"):
        model.jacobian(CURRENTS, MEASURE, np.array([body.field()] * 2))
    with pytest.raises(ValueError, match="linearise"):
        model.jacobian(np.tile(CURRENTS, (10**4, 1)), np.tile(MEASURE, (10**4, 1)), body.field())
    assert model.voltages(CURRENTS[0], body.field()) @ CURRENTS[0] > 0


@pytest.mark.ranks
@pytest.mark.parametrize(("z", "idle"), [(1e15, 2), (1e100, 0)])
def test_an_idle_electrode_is_as_good_as_none(tank, z, idle):
    body, others = tank[0], np.delete(np.arange(4), idle)
    pairs, field = np.array([[1.0, -1.0, 0.0], [0.1, 0.2, -0.3]]), body.field()
    without = body.model(electrodes=np.take(ELECTRODES, others))
    model = body.model(contact_impedance=np.where(np.arange(4) == idle, z, body.z))
    padded = np.insert(pairs, idle, 0.0, axis=1)
    expected = without.voltages(pairs, field) @ pairs.T
    assert model.voltages(padded, field) @ padded.T == pytest.approx(expected, rel=1e-7)
    expected = without.jacobian(pairs, pairs, field)
    assert model.jacobian(padded, padded, field) == pytest.approx(expected, abs=1e-7)


@pytest.mark.ranks
def test_an_answer_does_not_depend_on_earlier_calls(tank):
    """A poor conductor makes the contacts good beside it, which needs a tighter tolerance."""
    body = tank[0]
    model, field = body.model(rtol=1e-2), body.field()
    first, tolerance = model.voltages(CURRENTS, field), model._resistances(field)[1]
    found = model.voltages(CURRENTS, 1e-6 * field)
    assert model._resistances(1e-6 * field)[1] < tolerance == model._resistances(field)[1]
    assert found == pytest.approx(body.model().voltages(CURRENTS, 1e-6 * field), rel=1e-2)
    assert (model.voltages(CURRENTS, field) == first).all()


@pytest.mark.ranks
def test_a_bad_space_field_or_vector_on_one_rank_raises_on_all(tank):
    body, model = tank
    with pytest.raises(TypeError, match="V must be a FunctionSpace"):
        body.model(**on_last_rank({"V": None}, {}))
    field = body.field()
    with pytest.raises(ZeroDivisionError):
        model.voltages(CURRENTS, (field * (1 / n) for n in (1, on_last_rank(0, 2))))
    with pytest.raises(ValueError, match="field 0"):
        model.jacobian(CURRENTS, MEASURE, on_last_rank(-field, field))
    operator = model.linearise(CURRENTS, MEASURE, field)
    for product, vector in ((operator, field), (operator.T, np.ones(15))):
        with pytest.raises(ValueError, match="cannot multiply"):
            product @ on_last_rank(vector[1:], vector)
    assert (operator @ field).shape == (15,)
