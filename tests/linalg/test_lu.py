"""The LU against SuperLU, on matrices that DOLFINx assembles and on ones that need pivoting."""

from fractions import Fraction
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dense_systems import Columns, exact, layout_of, on_one_pattern
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from ufl import div, dot, dx, grad, inner

from rfem_dolfinx.linalg.direct import DirectSolver

pytestmark = pytest.mark.usefixtures("quick_compiles")
SIDE = 12


@cache
def form(kind):
    """Return a form, its coefficient, its free dofs, and any null space."""
    square = mesh.create_unit_square(MPI.COMM_SELF, SIDE, SIDE)
    p = fem.Function(fem.functionspace(square, ("DG", 0)))
    parts = {
        "darcy": [("RT", 1, None), ("DG", 0, None)],
        "stokes": [("Lagrange", 2, (2,)), ("Lagrange", 1, None)],
    }.get(kind, [("Lagrange", 1, None)])
    elements = [basix.ufl.element(name, "triangle", k, shape=shape) for name, k, shape in parts]
    V = fem.functionspace(square, basix.ufl.mixed_element(elements) if parts[1:] else elements[0])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if parts[1:]:
        (u, r), (v, q) = ufl.split(u), ufl.split(v)
        own = inner(u, v) / p if kind == "darcy" else p * inner(grad(u), grad(v))
        a = own - r * div(v) - q * div(u)
    elif kind == "convection":  # The mesh Peclet number is about 1e4.
        a = 1e-5 * p * dot(grad(u), grad(v)) + dot(ufl.as_vector([1.0, 0.4]), grad(u)) * v
    else:
        a = dot(grad(u), grad(v)) - 300 * p * u * v
    free, null = np.ones(V.dofmap.index_map.size_local, bool), None
    square.topology.create_connectivity(1, 2)
    if kind != "darcy":
        walls = mesh.exterior_facet_indices(square.topology)
        free[fem.locate_dofs_topological(V.sub(0) if parts[1:] else V, 1, walls)] = False
    if kind == "stokes":
        null = np.zeros((len(free), 1))
        null[V.sub(1).dofmap.list] = 1.0
    return fem.form(a * dx), p, free, null


def assembled(kind, field):
    a, p, *_ = form(kind)
    p.x.array[:] = field
    return sparse.csr_array(fem.assemble_matrix(a).to_scipy(), copy=True)


def solve(matrices, reference, free, loads, rtol, null=None, symmetric=False, transpose=False):
    pattern, columns = on_one_pattern([reference, *matrices], symmetric, definite=False)
    solver = DirectSolver(pattern, layout_of(free, null), Columns(columns.values[:, :1]))
    found = np.zeros((len(matrices), *loads.shape[1:]))
    factor = solver.factor(Columns(columns.values[:, 1:]))
    return found, factor.solve(loads, found, rtol, transpose=transpose)


@pytest.mark.parametrize(("count", "transpose"), [(1, True), (5, False), (5, True)])
@pytest.mark.parametrize(
    ("kind", "unit", "deviation"),
    [
        ("convection", 1, 1),
        ("helmholtz", 1, 0.3),
        ("darcy", 1, 4),
        ("darcy", 1e-12, 1),
        ("darcy", 1e12, 1),
        ("stokes", 1, 2),
        ("stokes", 1e21, 1),
        ("stokes", 1e-9, 1),
    ],
)
def test_forms_in_any_units_are_solved_as_superlu_solves_them(
    kind, unit, deviation, count, transpose
):
    _, p, free, null = form(kind)
    generator = np.random.default_rng(0)
    fields = np.exp(deviation * generator.normal(size=(count, len(p.x.array))))
    # A unit of the coefficient is a scaling of the rows and the columns, which SuperLU is spared.
    is_second = assembled(kind, 1.0).diagonal() == 0
    scale = np.where(is_second, 1 / unit, unit) ** (-0.5 if kind == "darcy" else 0.5)
    loads = generator.normal(size=(1, 2, len(free)))
    matrices = [assembled(kind, unit * field) for field in fields]
    options = null, kind != "convection", transpose
    found, outcome = solve(matrices, assembled(kind, unit), free, scale * loads, 1e-9, *options)

    assert (outcome.errors <= 1e-9).all()
    for field, rows, estimate in zip(fields, found, outcome.errors):
        matrix, right = assembled(kind, field)[free][:, free], loads[0][:, free].T
        if null is not None:
            matrix = sparse.block_array([[matrix, null[free]], [null[free].T, None]])
            right = np.vstack([right, [0, 0]])
        factor = splu(sparse.csc_array(matrix.T if transpose else matrix))
        wanted = factor.solve(right)
        wanted += factor.solve(right - (matrix.T if transpose else matrix) @ wanted)
        wanted = wanted[: free.sum()].T
        assert np.linalg.norm((scale * rows)[:, free] - wanted) < 1e-9 * np.linalg.norm(wanted)
        wanted /= scale[free]
        assert np.linalg.norm(rows[:, free] - wanted) < max(estimate, 1e-12) * np.linalg.norm(
            wanted
        )


def test_the_estimate_covers_the_error_ever_nearer_a_resonance():
    _, _, free, _ = form("helmholtz")
    stiffness = assembled("helmholtz", 0.0).toarray()
    mass = stiffness - assembled("helmholtz", 1.0).toarray()
    values, modes = linalg.eigh(stiffness[free][:, free], mass[free][:, free])
    fields = values[7] * (1 + 10.0 ** -np.arange(1, 17))
    loads = np.random.default_rng(0).normal(size=(1, 1, len(free)))
    matrices = [assembled("helmholtz", field) for field in fields]
    found, outcome = solve(matrices, assembled("helmholtz", 1.0), free, loads, 1e-8)

    assert (outcome.errors[:5] <= 1e-8).all()
    assert (outcome.errors[10:] > 1e-8).all()
    assert outcome.errors[-1] > 0.1
    for field, row, estimate in zip(fields[:7], found[:, 0, free], outcome.errors):
        wanted = modes @ (loads[0, 0, free] @ modes / (values - field))
        assert np.linalg.norm(row - wanted) < 1e-13 / (field / values[7] - 1) * np.linalg.norm(row)
        assert estimate > 1e-18 / (field / values[7] - 1)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 80),
    density=st.sampled_from([0.0, 0.02, 0.1, 1.0]),
    decades=st.sampled_from([0, 10]),
    transpose=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_rows_in_any_order_and_units_find_their_pivots(size, density, decades, transpose, seed):
    generator = np.random.default_rng(seed)
    matrices = generator.normal(size=(3, size, size)) * (generator.random((size, size)) < density)
    matrices[1:] = matrices[0] * generator.uniform(0.9, 1.1, (2, size, size))
    matrices += np.eye(size) * (0.1 + np.abs(matrices).sum(axis=1, keepdims=True))
    matrices = matrices[:, generator.permutation(size)]
    units = 10.0 ** generator.uniform(-decades, decades, size)
    loads, free = generator.normal(size=(1, 1, size)), np.ones(size, bool)
    wanted = exact(matrices[1:], free, loads, np.zeros((2, 1, size)))
    matrices = units[:, None] * matrices
    given = matrices.swapaxes(1, 2) if transpose else matrices
    found, outcome = solve(given[1:], given[0], free, units * loads, 1e-10, transpose=transpose)

    assert (outcome.errors <= 1e-10).all()
    np.testing.assert_allclose(found, wanted, atol=1e-10 * np.abs(wanted).max())


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(size=st.integers(2, 30), decades=st.integers(0, 30), seed=st.integers(0, 2**16))
def test_pivots_that_do_not_suit_a_matrix_are_repaired_or_reported(size, decades, seed):
    generator = np.random.default_rng(seed)
    matrices = generator.normal(size=(4, size, size))
    matrices[:, range(size), range(size)] *= 10.0**-decades
    reference = np.eye(size)
    loads, free = generator.normal(size=(1, 1, size)), np.ones(size, bool)
    found, outcome = solve(matrices, reference, free, loads, 1e-8)
    wanted = exact(matrices, free, loads, np.zeros_like(found))

    errors = (np.linalg.norm(found - wanted, axis=2) / np.linalg.norm(wanted, axis=2))[:, 0]
    assert (errors[outcome.errors <= 1e-8] <= 1e-8).all()
    assert (outcome.errors <= 1e-8).all() or decades > 8


@pytest.mark.parametrize("load", [0.0, 1.0])
def test_a_singular_matrix_is_reported_whatever_its_load_and_spoils_no_other(load):
    free = np.ones(len(form("helmholtz")[2]), bool)
    matrices = [assembled("helmholtz", field) for field in (1.0, 0.0, 1.1)]
    matrices.append(0 * matrices[0])
    loads = load * (matrices[1] @ np.random.default_rng(0).normal(size=len(free)))[None, None]
    _, outcome = solve(matrices, matrices[0], free, loads, 1e-8)

    assert (outcome.errors[[0, 2]] <= 1e-8).all()
    assert all("singular" in outcome.reasons[row] for row in (1, 3))


def test_the_estimate_seldom_falls_short_along_one_nearly_singular_mode():
    generator = np.random.default_rng(0)
    left, values, right = np.linalg.svd(generator.normal(size=(1000, 8, 8)))
    values[:, -1] *= 1e-10
    matrices, loads = left * values[:, None] @ right, generator.normal(size=(1, 1, 8))
    pattern, first = on_one_pattern(matrices[:1], symmetric=False)
    below, above = matrices[:, *np.tril_indices(8, -1)], matrices.mT[:, *np.tril_indices(8, -1)]
    columns = Columns(np.hstack([below, np.diagonal(matrices, 0, 1, 2), above]).T)
    found, solver = (
        np.zeros((1000, 1, 8)),
        DirectSolver(pattern, layout_of(np.ones(8, bool)), first),
    )
    estimates = solver.factor(columns).solve(loads, found, 1e-4).errors

    exactly = np.vectorize(Fraction, otypes=[object])
    residuals = exactly(loads.mT) - exactly(matrices) @ exactly(found.mT)
    errors = np.linalg.solve(matrices, residuals.astype(float))
    errors = np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(found, axis=(1, 2))
    assert np.median(estimates) < 1e-3
    assert np.count_nonzero(errors > estimates) <= 5
