"""One random field on several meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from cases import Case
from dolfinx import fem, mesh

import rfem_dolfinx as rfem

pytestmark = pytest.mark.ranks


def space(n, element=("Lagrange", 1), **options):
    return fem.functionspace(Case(n=n, **options).mesh, element)


def at_points(space, rows):
    """Return the values at each point of a Lagrange space, by the point."""
    points = space.tabulate_dof_coordinates().round(9)
    values = np.moveaxis(rows.reshape(len(rows), len(points), space.dofmap.bs), 1, 0)
    mine = dict(zip(map(tuple, points), values))
    return {key: value for part in space.mesh.comm.allgather(mine) for key, value in part.items()}


@pytest.mark.parametrize(
    ("shape", "options"),
    [(None, {"log": True, "mean": 0.3}), ((2,), {"nu": 1.5, "modes": 15, "std": 2.0})],
)
def test_one_xi_gives_one_function_on_every_mesh(shape, options):
    first = rfem.RandomField(space(12, ("Lagrange", 1, shape)), length=[0.3, 0.5], **options)
    xi = np.random.default_rng(0).normal(size=(3, first.size))
    known = at_points(first.space, first.expand(xi))
    coarse = first.on(space(4, ("Lagrange", 1, shape)))
    # The last two hold points that the coarse mesh lacks.
    alone = space(24, ("Lagrange", 1, shape), comm=MPI.COMM_SELF)
    others = coarse, coarse.on(space(6, ("Lagrange", 2, shape))), coarse.on(alone)
    for other in others:
        found = at_points(other.space, other.expand(xi))
        shared = found.keys() & known.keys()
        assert len(shared) == min(len(found), len(known))
        for point in shared:
            np.testing.assert_allclose(found[point], known[point], atol=1e-8)
        assert other.size == first.size
    assert others[1].variance_kept == pytest.approx(first.variance_kept, abs=0.01)


def test_the_covariance_holds_between_the_points_of_a_finer_mesh():
    fine = rfem.RandomField(space(8, ("DG", 0)), length=0.4).on(space(20, ("DG", 0)))
    points, modes = fine.space.tabulate_dof_coordinates(), fine.expand(np.eye(fine.size))
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    # The coarse cells keep 95% of their variance, and the corners beyond them a little less.
    assert np.abs(modes.T @ modes - np.exp(-squares / (2 * 0.4**2))).max(initial=0) < 0.08


def test_modes_and_a_mean_of_ones_own_are_interpolated():
    old, new = space(5), space(7, ("DG", 0))
    (x, y, _), (s, t, _) = old.tabulate_dof_coordinates().T, new.tabulate_dof_coordinates().T
    own = rfem.RandomField.from_modes(old, [x, x - 2 * y], mean=1 + y, log=True).on(new)
    np.testing.assert_allclose(own.expand([2, -1]), np.exp(1 + t + 2 * s - (s - 2 * t)))
    sloped = rfem.RandomField(old, length=0.5, mean=3 * x).on(new)
    np.testing.assert_allclose(sloped.expand(np.zeros(sloped.size)), 3 * s)


def test_a_mesh_that_cannot_resolve_the_field_is_warned_of():
    with pytest.warns(rfem.AccuracyWarning, match="on the finest mesh"):
        rfem.RandomField(space(3), length=0.1).on(space(12))


def test_another_domain_or_other_components_are_refused():
    old = space(6)
    x = old.tabulate_dof_coordinates()[:, 0]
    points = basix.ufl.quadrature_element("triangle", degree=1)
    refused = [
        (space(4, length=2.0), "another domain"),
        (space(2, cell="tetrahedron"), "in 3 dimensions"),
        (space(4, ("Lagrange", 1, (2,))), "2 components|shape"),
    ]
    for prior in (rfem.RandomField(old, length=0.5), rfem.RandomField.from_modes(old, [x])):
        for other, reason in refused:
            with pytest.raises(ValueError, match=reason):
                prior.on(other)
    with pytest.raises(ValueError, match="cannot be interpolated"):
        sparse = space(4, points)
        rfem.RandomField.from_modes(sparse, [fem.Function(sparse)]).on(old)


def test_modes_of_ones_own_do_not_reach_into_a_hole():
    whole = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 0.51) | (x[1] < 0.51))
    part = fem.functionspace(mesh.create_submesh(whole, 2, cells)[0], ("Lagrange", 1))
    prior = rfem.RandomField.from_modes(part, [fem.Function(part)])
    with pytest.raises(ValueError, match="in no cell"):
        prior.on(fem.functionspace(whole, ("Lagrange", 1)))


def test_a_masked_mean_or_mode_is_refused():
    old = space(4)
    hidden = np.ma.array(fem.Function(old).x.array, mask=True)
    for arguments in ({"modes": [hidden]}, {"modes": [hidden.data], "mean": hidden}):
        with pytest.raises(ValueError, match="finite"):
            rfem.RandomField.from_modes(old, **arguments)
