"""The iterative solver's bound, on shapes, supports, loads and fields that are made to fool it."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from real_cases import Case
from systems import Full

from rfem_dolfinx.linalg.iterative import IterativeSolver
from rfem_dolfinx.linalg.stopping import GaussRadau

pytestmark = pytest.mark.usefixtures("quick_compiles")


def solid(cells, sides, bracket=False):
    domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], sides], cells)
    if not bracket:
        return domain
    every = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
    x, y, _ = (mesh.compute_midpoints(domain, 3, every) / sides * cells).T
    return mesh.create_submesh(domain, 3, every[(x > cells[0] - 2) | (y < 2)])[0]


def posed(domain, degree, elastic, held, force, moduli=None):
    """``held`` marks the points that are clamped, or is the stiffness of a wall of springs."""
    V = fem.functionspace(domain, ("Lagrange", degree, (3,) if elastic else None))
    p, f = fem.Function(fem.functionspace(domain, ("DG", 0, moduli))), fem.Function(V)
    p.x.array[:] = 1.0
    f.interpolate(lambda x: force(x)[: 3 if elastic else 1])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if elastic:
        shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        bulk = ufl.div(u) * ufl.div(v)
        a = (p[0] * shear + p[1] * bulk if moduli else p * (shear + 0.75 * bulk)) * ufl.dx
    else:
        a = p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if callable(held):
        bcs = [fem.dirichletbc(np.zeros(V.value_shape), fem.locate_dofs_geometrical(V, held), V)]
    else:
        a, bcs = a + fem.Constant(domain, held) * ufl.inner(u, v) * ufl.ds, []
    return Case(a, ufl.inner(f, v) * ufl.dx, p, bcs)


def shares(case, fields, rtol, guesses=None):
    """Return the true errors over rtol, in a row for each norm. NaN stands for a refusal."""
    full, exact = Full(case, case.a.arguments()[0].ufl_function_space()), case.exact(fields)
    solver = IterativeSolver(full.pattern, full.layout, full.matrices(np.ones_like(fields[:1])))
    loads = fem.assemble_vector(fem.form(case.L)).array[None, None]
    found = np.empty((2, len(fields)))
    for errors, norm in zip(found, ("L2", "energy")):
        rows = np.zeros_like(exact) if guesses is None else guesses(exact)
        outcome = solver.factor(full.matrices(fields)).solve(loads, rows[:, None], rtol, norm)
        errors[:] = case.errors(rows, exact)
        for at, (gap, right) in enumerate(zip(rows - exact, exact) if norm == "energy" else ()):
            case.p.x.array[:] = fields[at]
            matrix = fem.assemble_matrix(fem.form(case.a)).to_scipy()
            errors[at] = np.sqrt(gap @ matrix @ gap / (right @ matrix @ right))
        errors[np.isinf(outcome.errors)] = np.nan
    return found / rtol


@st.composite
def problems(draw):
    degree, elastic = draw(st.sampled_from([1, 2])), draw(st.booleans())
    shape = draw(st.sampled_from(["bar", "plate", "bracket", "block"]))
    cells = {"bar": (28, 4, 4), "plate": (16, 14, 2), "bracket": (16, 16, 4), "block": (8, 8, 8)}
    cells = np.array(cells[shape]) // degree * (1 if elastic else 2)
    sides = cells * [1, draw(st.floats(0.5, 2)), draw(st.floats(0.2, 2))] / cells[0]
    corner = 1.01 * draw(st.integers(1, 2)) * sides[1:, None] / cells[1:, None]
    held = draw(
        st.sampled_from(
            [
                lambda x: x[0] < 1e-9,
                lambda x: (x[0] < 1e-9) & (x[1:] < corner).all(axis=0),
                10.0 ** draw(st.integers(-4, 0)),
            ]
        )
    )
    force = draw(
        st.sampled_from(
            [
                lambda x: np.outer([1, 0, 0], np.ones(x.shape[1])),  # A pull.
                lambda x: np.outer([1e-3, 0, -1], np.ones(x.shape[1])),  # Its own weight.
                lambda x: np.array([x[0] - 0.5, sides[2] / 2 - x[2], x[1] - sides[1] / 2]),
                lambda x: np.outer([1, 1, 1], np.exp(-50 * ((x.T - sides) ** 2).sum(axis=1))),
            ]
        )
    )
    case = posed(solid(cells, sides, shape == "bracket"), degree, elastic, held, force)
    seed, contrast = draw(st.integers(0, 999)), 10.0 ** draw(st.floats(-3, 3))
    cut = np.abs(case.points[:, 0] - draw(st.floats(0.2, 0.8))) < 0.6 / cells[0]
    fields = [
        case.smooth(1, draw(st.floats(0.1, 1.5)), seed=seed)[0],
        case.balls(1, contrast, 0.15, seed=seed)[0],
        np.where(cut, contrast, 1.0),
        np.random.default_rng(seed).uniform(0.1, 10, len(cut)),
    ]
    # A lone field goes in float64, and a block in float32 where it can.
    fields = np.array(fields[seed % 4 :][:1] if draw(st.booleans()) else fields)
    guesses = draw(st.sampled_from([None, lambda exact: 1.2 * np.roll(exact, 1, axis=0)]))
    return case, fields, draw(st.sampled_from([1e-1, 1e-2, 1e-3, 1e-5])), guesses


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(problem=problems())
def test_the_tolerance_is_met_on_any_shape_support_and_load(problem):
    found = shares(*problem)
    assert not (found > 1).any()
    assert np.isfinite(found[:, 0]).all() or found.shape[1] == 1  # A smooth field is finished.


@pytest.mark.parametrize(
    ("cells", "sides", "held", "rtol"),
    [
        ((40, 6, 6), (10, 1, 1), lambda x: x[0] < 1e-9, 1e-2),
        ((10, 10, 10), (1, 1, 1), lambda x: (x[0] < 1e-9) & (x[1:] < 0.11).all(axis=0), 1e-3),
    ],
    ids=["pulled bar", "small support"],
)
def test_bending_that_hardly_shows_in_the_residual_is_found(cells, sides, held, rtol):
    case = posed(solid(cells, sides), 1, True, held, lambda x: np.outer([1, 0, 0], 1 + 0 * x[0]))
    assert shares(case, case.smooth(1, 0.3, 0.05), rtol).max() <= 1


def test_a_small_walled_off_source_is_found():
    domain = solid((16, 16, 16), (1, 1, 1))
    case = posed(domain, 1, False, lambda x: x[0] < 1e-9, lambda x: 1 + 0 * x)
    depth = np.abs(case.points - 9 / 16).max(axis=1) * 16
    fields = np.array([np.where((depth > 1) & (depth < 2), 10.0**-k, 1.0) for k in (3, 5, 7)])
    outside = case.exact(np.ones((1, len(depth))))
    assert shares(case, fields, 0.1, lambda _: np.tile(outside, (3, 1))).max() <= 1


def test_a_field_that_makes_a_solid_incompressible_is_seen_through():
    domain = solid((10, 10, 10), (1, 1, 1))
    case = posed(domain, 1, True, lambda x: x[0] < 1e-9, lambda x: 1 + 0 * x, (2,))
    fields = np.array([np.tile([1.0, bulk], len(case.points)) for bulk in (100, 300, 1000)])
    # The error keeps the volume, and so is all but lost under a little noise in the residual.
    noise = np.random.default_rng(0).standard_normal(3 * 11**3) / np.sqrt(fields[:, 1:2])
    assert shares(case, fields, 0.1, lambda exact: exact * (1.3 + 1e-3 * noise)).max() <= 1


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 999), lowest=st.floats(1e-4, 0.2), given_node=st.sampled_from([1, 50]))
def test_the_rule_bounds_the_error_once_its_node_is_below_the_spectrum(seed, lowest, given_node):
    generator = np.random.default_rng(seed)
    spectrum = np.append(lowest, generator.uniform(2 * lowest, 1, 40))
    residual = direction = generator.standard_normal(41)
    rule, beta = GaussRadau(np.array([given_node * lowest])), 0.0
    first = residual @ residual
    while (rho := residual @ residual) > 1e-16 * first:
        alpha = rho / (direction @ (spectrum * direction))
        rule.step(np.array([alpha]), np.array([beta]))
        residual = residual - alpha * spectrum * direction
        beta = residual @ residual / rho
        direction = residual + beta * direction
        bound, true = rule.bound(beta, beta * rho)[0], residual @ (residual / spectrum)
        assert rule.node[0] > lowest or true <= bound <= beta * rho / rule.node[0]
    assert 0.3 * lowest < rule.node[0] <= lowest
    assert rule.lowest_ritz_value() == pytest.approx(lowest, rel=1e-3)
