from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import real_cases
import ufl
from cases import Case, on_last_rank
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import rfem_dolfinx as rfem
from rfem_dolfinx.uq import karhunen_loeve
from rfem_dolfinx.uq.covariance import Matern


def formula(distance, nu):
    if np.isinf(nu):
        return np.exp(-(distance**2) / 2)
    s = np.maximum(np.sqrt(2 * nu) * distance, 1e-9)
    return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)


def modes_of(prior):
    return prior.expand(np.eye(prior.size)) - prior.expand(np.zeros(prior.size))


def worst_gap(prior, length, nu, std=1.0):
    """The covariance's largest error between some of the dofs, as a share of the variance."""
    space = prior.space
    points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    some = np.random.default_rng(0).permutation(len(points))[:700]
    some = np.concatenate([some, points.argmin(axis=0), points.argmax(axis=0)])
    modes = modes_of(prior)[:, some] / std
    scaled = points[some] / length
    return np.abs(modes.T @ modes - formula(cdist(scaled, scaled), nu)).max()


def square(n=12, element=("Lagrange", 1)):
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, n, n), element)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(nu=st.floats(0.2, 25), distance=st.floats(1e-3, 8))
def test_the_correlation_is_materns(nu, distance):
    found = Matern(nu)(np.zeros((1, 2)), np.array([[0.6, 0.8]]) * distance)
    np.testing.assert_allclose(found, formula(distance, nu), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "share", "nu"), [("flag", 0.1, 1.5), ("waveguide", 0.1, np.inf), ("plate", 0.3, 2.5)]
)
def test_the_covariance_on_a_public_mesh_is_within_5_percent(data, name, share, nu):
    space = real_cases.public_mesh(data, name).p.function_space
    length = share * np.ptp(space.mesh.geometry.x, axis=0).max()
    prior = rfem.RandomField(space, length=length, std=0.7, nu=nu)
    assert worst_gap(prior, length, nu, 0.7) < 0.05
    assert 0.99 <= prior.variance_kept <= 1


@pytest.mark.parametrize(
    ("element", "length", "nu"),
    [
        (("Lagrange", 2), 0.3, np.inf),
        (("DG", 1), 0.5, 1.5),
        (("DG", 0), np.array([1.0, 0.15]), 2.5),
        (("Lagrange", 1), 0.3, 0.5),
        (("Lagrange", 1), 1e-4, np.inf),
        (("Lagrange", 1), 1e4, 1.5),
        (basix.ufl.quadrature_element("triangle", degree=2), 0.3, np.inf),
    ],
)
def test_the_covariance_holds_in_any_space(element, length, nu):
    assert worst_gap(rfem.RandomField(square(12, element), length=length, nu=nu), length, nu) < 0.05


def test_the_modes_keep_as_much_as_the_dense_eigenvectors():
    space = square(16, ("DG", 0))
    points = space.tabulate_dof_coordinates() / 0.2
    best = np.linalg.eigvalsh(formula(cdist(points, points), 1.5))[-20:].sum() / len(points)
    prior = rfem.RandomField(space, length=0.2, nu=1.5, modes=20)
    assert prior.size == 20
    assert prior.variance_kept == pytest.approx(best, rel=1e-3)
    assert prior.variance_kept == pytest.approx((modes_of(prior) ** 2).sum(axis=0).mean())


def test_sample_moments_are_the_lognormal_ones():
    space = square(6)
    mean = fem.Function(space)
    mean.interpolate(lambda x: x[0])
    prior = rfem.RandomField(space, length=0.4, std=0.5, mean=mean, log=True)
    fields = prior.sample(40_000, seed=0)
    np.testing.assert_allclose(fields.mean(axis=0), np.exp(mean.x.array + 0.125), rtol=0.015)
    points = space.tabulate_dof_coordinates() / 0.4
    expected = 0.25 * formula(cdist(points, points), np.inf)
    np.testing.assert_allclose(np.cov(np.log(fields).T), expected, atol=0.05 * 0.25)
    np.testing.assert_array_equal(prior.sample(3, seed=1), prior.sample(3, seed=1))
    assert prior.sample(0).shape == (0, 49)


def test_the_components_of_a_mixed_space_are_independent():
    parts = [
        basix.ufl.element("DG", "triangle", 0),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
    ]
    space = square(5, basix.ufl.mixed_element(parts))
    modes = modes_of(rfem.RandomField(space, length=0.5))
    components = [space.sub(0), space.sub(1).sub(0), space.sub(1).sub(1)]
    expected = np.zeros((modes.shape[1],) * 2)
    for component in components:
        scalar, dofs = component.collapse()
        points = scalar.tabulate_dof_coordinates() / 0.5
        expected[np.ix_(np.ravel(dofs), np.ravel(dofs))] = formula(cdist(points, points), np.inf)
    np.testing.assert_allclose(modes.T @ modes, expected, atol=0.05)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("element", "options"),
    [(("DG", 0), {}), (("Lagrange", 2), {"nu": 1.5, "modes": 30}), (("Lagrange", 1, (2,)), {})],
)
def test_the_same_xi_gives_the_same_field_on_any_number_of_ranks(element, options):
    moments = []
    for case in (Case(), Case(comm=MPI.COMM_SELF)):
        space = fem.functionspace(case.mesh, element)
        prior = rfem.RandomField(space, length=0.3, log=True, **options)
        field = fem.Function(space)
        # The ghosts are used as they come, with no scatter.
        field.x.array[:] = prior.sample(1, seed=4)[0]
        moments.append(case.integral(ufl.inner(field, field) * (1 + case.x[0]) * case.dx))
    assert moments[0] == pytest.approx(moments[1], rel=1e-8)


def test_the_field_does_not_depend_on_how_the_mesh_is_numbered():
    fields = []
    for domain in (Case(n=12, comm=MPI.COMM_SELF).mesh, square(12).mesh):
        space = fem.functionspace(domain, ("Lagrange", 1))
        order = np.lexsort(space.tabulate_dof_coordinates().round(9).T)
        fields.append(rfem.RandomField(space, length=0.2).sample(1, seed=0)[0, order])
    np.testing.assert_allclose(*fields, atol=1e-7)


@pytest.mark.ranks
def test_own_modes_are_summed_and_their_ghosts_filled():
    case = Case()
    modes = [case.function(lambda x, k=k: np.cos(k * x[0]) + x[1]) for k in (1, 2)]
    owned = case.V.dofmap.index_map.size_local
    prior = rfem.RandomField.from_modes(
        case.V, [modes[0], modes[1].x.array[:owned]], mean=0.5, log=True
    )
    expected = np.exp(0.5 + 2 * modes[0].x.array - modes[1].x.array)
    np.testing.assert_allclose(prior.expand([2, -1]), expected)
    np.testing.assert_allclose(prior.expand([[2, -1]] * 3), [expected] * 3)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("length", 0, "length must be positive"),
        ("length", [1, 1, 1], "or 2 of them"),
        ("length", np.nan, "length must be positive"),
        ("length", 0.7, "same length"),
        ("std", -1, "std must be positive"),
        ("nu", 0, "nu must be positive"),
        ("modes", 2.5, "modes must be a positive integer"),
        ("modes", 10**6, "more than the space's 128 values"),
        ("mean", np.inf, "mean must be a finite number"),
        ("mean", np.ones(3), r"mean has shape \(3,\)"),
    ],
)
def test_a_bad_argument_on_one_rank_is_named_on_all(name, value, message):
    if "same" in message and MPI.COMM_WORLD.size == 1:
        pytest.skip("one rank cannot disagree")
    good = {"length": 0.3}
    with pytest.raises(ValueError, match=message):
        rfem.RandomField(Case().Q, **on_last_rank(good | {name: value}, good))


def test_bad_xi_and_modes_are_named():
    space = square(3)
    prior = rfem.RandomField(space, length=0.5, modes=3)
    with pytest.raises(ValueError, match="has 3 modes"):
        prior.expand(np.ones(4))
    with pytest.raises(ValueError, match="row 1 has nan for mode 2"):
        prior.expand([[0, 0, 0], [0, 0, np.nan]])
    with pytest.raises(ValueError, match="draw them in blocks"):
        prior.sample(10**10)
    with pytest.raises(ValueError, match="a field has 16 values"):
        rfem.RandomField.from_modes(space, np.ones((16, 3)))
    with pytest.raises(ValueError, match="from_modes"):
        rfem.RandomField(square(3, ("RT", 1)), length=1)


def test_too_rough_a_covariance_is_refused_with_the_share_that_fits(monkeypatch):
    space = square(30, ("DG", 0))
    monkeypatch.setattr(karhunen_loeve, "MAX_BYTES", 200 * 1800 * 8)
    with pytest.raises(ValueError, match=r"too rough.* 200 modes") as refusal:
        rfem.RandomField(space, length=0.1, nu=0.5)
    stated = float(str(refusal.value).split("about ")[1].split("%")[0]) / 100
    kept = rfem.RandomField(space, length=0.1, nu=0.5, modes=200).variance_kept
    assert kept - 0.1 < stated < kept + 0.01


@pytest.mark.parametrize("mixed", [False, True])
def test_a_vector_quadrature_space_has_the_modes_of_a_scalar_one_in_each_component(mixed):
    scalar = basix.ufl.quadrature_element("triangle", degree=2)
    vector = basix.ufl.quadrature_element("triangle", (2,), degree=2)
    single = square(4, scalar)
    element = basix.ufl.mixed_element([scalar, vector]) if mixed else vector
    space = fem.functionspace(single.mesh, element)
    dofs = (space.sub(1) if mixed else space).dofmap.list
    dofs = dofs[:, 1::2] if mixed else 2 * dofs + 1
    found = modes_of(rfem.RandomField(space, length=0.5))[:, dofs.ravel()]
    expected = modes_of(rfem.RandomField(single, length=0.5))[:, single.dofmap.list.ravel()]
    assert found.T @ found == pytest.approx(expected.T @ expected, abs=0.02)
