"""Periodic conditions give a laminate's closed forms, and dolfinx_mpc's give its own answers."""

import numpy as np
import pytest
import ufl
from any_forms import MUMPS, Posed, assert_derivatives, gap
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym

import rfem_dolfinx as rfem

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("error::UserWarning"),
]


def periodic(space, axes):
    return [
        rfem.Periodic(
            space, lambda x, i=i: np.isclose(x[i], 1), lambda x, i=i: x - np.eye(3)[:, [i]]
        )
        for i in axes
    ]


def laminates(c, phases):
    """Return fields with the first of each pair where x < 1/4, and the second elsewhere."""
    first = c.p.function_space.tabulate_dof_coordinates()[:, 0] < 0.25
    return np.where(first, phases[:, :1], phases[:, 1:])


PHASES, SHARES = np.array([[1.0, 1.0], [1.0, 10.0], [3e-9, 1e-12]]), np.array([0.25, 0.75])
ACROSS, ALONG = 1 / (1 / PHASES @ SHARES), PHASES @ SHARES


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_laminate_conducts_by_the_harmonic_mean_across_and_the_mean_along(cell):
    c = Posed(cell, 4)
    u, v = c.space(c.element("P", 1))
    axes = range(len(c.x))
    fluxes = [c.p * v.dx(i) * dx for i in axes]
    c.a, c.L = c.p * inner(grad(u), grad(v)) * dx, None
    problem = c.sketched(
        loads=[-x for x in fluxes], outputs=fluxes, constraints=periodic(c.V, axes)
    )
    for found, across, along in zip(problem.output(laminates(c, PHASES)), ACROSS, ALONG):
        expected = np.diag([across, along, along][: len(axes)])
        assert gap(found + along * np.eye(len(axes)), expected) < 1e-10
    assert_derivatives(c, problem)


@pytest.mark.ranks
def test_a_laminate_has_the_stiffness_of_backus():
    c, lame = Posed(n=4), 1.5  # The first Lamé modulus, over the shear modulus p.
    u, v = c.space(c.element("P", 2, (2,)))

    def stress(strain):
        return c.p * (2 * strain + lame * ufl.tr(strain) * ufl.Identity(2))

    strains = [ufl.as_matrix(x) for x in ([[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]])]
    works = [inner(stress(each), grad(v)) * dx for each in strains]
    c.a, c.L = inner(stress(sym(grad(u))), grad(v)) * dx, None
    problem = c.sketched(
        loads=[-x for x in works], outputs=works, constraints=periodic(c.V, [0, 1])
    )
    stiff = 2 + lame
    uniform = np.array([[stiff, lame, 0], [lame, stiff, 0], [0, 0, 1]])
    for found, across, along in zip(problem.output(laminates(c, PHASES)), ACROSS, ALONG):
        expected = across * uniform
        expected[1, 1] = (stiff - lame**2 / stiff) * along + lame**2 / stiff * across
        assert gap(found + along * uniform, expected) < 1e-10


@pytest.mark.ranks
def test_a_periodic_solid_is_iterated_on_to_its_tolerance():
    c = Posed("tetrahedron", 5)
    u, v = c.space(c.element("P", 1, (3,)))
    c.a, c.L = c.p * inner(sym(grad(u)), grad(v)) * dx, -c.p * sym(grad(v))[0, 1] * dx
    options, fields = {"constraints": periodic(c.V, range(3))}, c.fields(2, 1.0)
    problem = c.sketched(route="iterative", rtol=1e-5, **options)
    expected = [problem.solve_exact(field).x.array.copy() for field in fields]
    assert gap(problem.solve_many(fields), np.array(expected)) < 1e-5
    assert problem.counts["iterative"] == 2


@pytest.mark.ranks
def test_a_periodic_channel_has_poiseuille_s_flow():
    c = Posed(n=3)
    (u, pressure), (v, q) = c.space(c.element("P", 2, (2,)), c.element("P", 1))
    c.a = (c.p * inner(grad(u), grad(v)) - pressure * ufl.div(v) - ufl.div(u) * q) * dx
    c.L = (v[0] + v[1]) * dx
    c.hold(c.V.sub(0), lambda x: np.isclose(abs(x[1] - 0.5), 0.5), lambda x: 0 * x[:2])
    problem = c.sketched(constraints=periodic(c.V, [0]))
    viscosities = [1.0, 1e18]
    fields = np.outer(viscosities, np.ones(len(c.p.x.array)))
    for row, viscosity in zip(problem.solve_many(fields), viscosities):
        problem.u.x.array[:] = row
        flow, head = ufl.split(problem.u)
        miss = viscosity * flow - ufl.as_vector([c.x[1] * (1 - c.x[1]) / 2, 0])
        assert c.integral((inner(miss, miss) + (head - c.x[1] + 0.5) ** 2) * dx) < 1e-20


@pytest.mark.ranks
def test_all_four_corners_follow_the_one_that_is_held():
    c = Posed(n=4)
    u, v = c.space(c.element("P", 1))
    c.a, c.L = c.p * inner(grad(u), grad(v)) * dx, c.x[0] * v * dx
    value = c.hold(c.V, lambda x: np.isclose(x[0] + x[1], 2), lambda x: 0 * x[0], 0)
    problem = c.sketched(parameters=[value], constraints=periodic(c.V, [0, 1]))
    value.x.array[:] = 7.0
    found, points = problem.solve(c.fields(1)[0]).x.array, c.V.tabulate_dof_coordinates()
    corners = (abs(points[:, :2] - 0.5) > 0.49).all(axis=1)
    np.testing.assert_allclose(found[corners], 7.0, rtol=1e-13)
    assert (found[~corners] > 7.01).all()
    result = rfem.monte_carlo(problem, lambda _: c.fields(1)[0], 2, seed=0)
    assert gap(result.solution.mean, found) < 1e-12


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("where", "mapping", "message"),
    [
        (
            lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 0.5),
            lambda x: x - [[1], [0.01], [0]],
            r"dof at \(1, 0.5\) has no partner under constraints\[0\].* no dof at \(0, 0.49\)",
        ),
        (lambda x: x[0] > 2, lambda x: x, "ties nothing"),
        (lambda x: x[0], lambda x: x, "must return a bool for each"),
        (lambda x: x[0] > 0.9, lambda x: x[0], r"must return points of shape \(3, k\)"),
    ],
)
def test_a_bad_periodic_condition_is_refused(where, mapping, message):
    c = Posed(n=4)
    u, v = c.space(c.element("P", 1))
    c.a, c.L = c.p * u * v * dx, v * dx
    with pytest.raises(ValueError, match=message):
        c.sketched(constraints=[rfem.Periodic(c.V, where, mapping)])


def test_a_constraint_of_the_wrong_kind_or_space_is_refused():
    c = Posed(n=2)
    u, v = c.space(c.element("RT", 1))
    c.a, c.L = c.p * inner(u, v) * dx, v[0] * dx
    with pytest.raises(rfem.UnsupportedFormError, match=r"values at points.* element RT1"):
        c.sketched(constraints=periodic(c.V, [0]))
    with pytest.raises(ValueError, match="not on the solution's function space"):
        c.sketched(constraints=periodic(c.p.function_space, [0]))
    with pytest.raises(TypeError, match=r"constraints\[0\] must be a Periodic"):
        c.sketched(constraints=[c.V])


@pytest.mark.ranks
@pytest.mark.conda
@pytest.mark.parametrize("kind", ["periodic", "slip"])
def test_a_multi_point_constraint_gives_the_answers_of_dolfinx_mpc(kind):
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc", reason="only conda-forge has dolfinx_mpc")
    c = Posed(n=5)
    u, v = c.space(c.element("P", 2, (2,)))
    c.a = c.p * (inner(sym(grad(u)), grad(v)) + inner(u.dx(1), v)) * dx
    c.L = c.x[0] * v[1] * dx
    c.hold(c.V, lambda x: np.isclose(x[1], 0), lambda x: 0 * x[:2])
    mpc = dolfinx_mpc.MultiPointConstraint(c.V)
    if kind == "periodic":  # The two sides do not match, so a slave has several masters.
        mpc.create_periodic_constraint_geometrical(
            c.V,
            lambda x: np.isclose(x[0], 1),
            lambda x: np.array([0 * x[0], (1 + 2 * x[1]) / 3, x[2]]),
            c.bcs,
            -0.5,
        )
    else:
        facets = mesh.locate_entities_boundary(c.mesh, 1, lambda x: np.isclose(x[1], 1))
        normal = fem.Function(c.V)
        normal.interpolate(lambda x: np.array([x[0] / 2, 1 + 0 * x[0]]))
        mpc.create_slip_constraint(c.V, (mesh.meshtags(c.mesh, 1, facets, 1), 1), normal)
    with pytest.raises(ValueError, match="not finalised"):
        c.sketched(constraints=[mpc])
    mpc.finalize()
    problem = c.sketched(constraints=[mpc], outputs=[c.p * v[0] * ufl.ds])
    peer = dolfinx_mpc.LinearProblem(c.a, c.L, mpc, bcs=c.bcs, petsc_options=MUMPS)
    fields, owned = c.fields(3), 2 * c.V.dofmap.index_map.size_local
    for found, c.p.x.array[:] in zip(problem.solve_many(fields), fields):
        assert gap(found[:owned], peer.solve().x.array[:owned]) < 1e-10
    assert_derivatives(c, problem)
