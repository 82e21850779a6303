from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from small_problems import SmallProblem, on_random_problems

from rfem_dolfinx import analysis
from rfem_dolfinx.analysis import matrices


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@on_random_problems()
def test_products_give_the_matrix_that_dolfinx_assembles(case):
    ops = case.operators()
    for product in (ops.D.T @ ops.Z @ ops.D, ops.Y.T @ ops.Y, ops.A):
        assert distance(product.toarray(), case.stiffness) < 1e-12
    for product in (ops.X.T @ ops.X, ops.G):
        assert distance(product, ops.basis.T @ case.stiffness @ ops.basis) < 1e-10


@on_random_problems()
def test_full_least_squares_is_minimised_by_the_solution(case):
    Y, target = analysis.full_least_squares(case.operators())
    assert distance(np.linalg.lstsq(Y.toarray(), target)[0], case.solution) < 1e-7


@on_random_problems()
def test_projected_least_squares_is_minimised_by_the_galerkin_solution(case):
    ops, A, u = case.operators(), case.stiffness, case.solution
    Psi = ops.basis
    r = np.linalg.lstsq(*analysis.projected_least_squares(ops))[0]
    G = Psi.T @ A @ Psi
    assert distance(r, np.linalg.solve(G, Psi.T @ case.load)) < 1e-7
    assert distance(r, Psi.T @ u + np.linalg.solve(G, Psi.T @ A @ (u - Psi @ (Psi.T @ u)))) < 1e-7
    with_pseudoinverse = np.linalg.pinv(ops.Y.toarray().T) @ case.load
    assert distance(r, np.linalg.lstsq(ops.X, with_pseudoinverse)[0]) < 1e-7


@on_random_problems()
def test_largest_eigenvalue_lies_between_its_bounds(case):
    low, high = analysis.largest_eigenvalue_bounds(case.operators())
    assert low <= np.linalg.eigvalsh(case.stiffness)[-1] <= high
    assert high / low == pytest.approx(case.dimension + 1)


@on_random_problems(30, fixed=["boundary"])
def test_smallest_eigenvalue_is_above_its_bound(case):
    bound = analysis.smallest_eigenvalue_bound(case.operators())
    assert 0 < bound <= np.linalg.eigvalsh(case.stiffness)[0]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_smallest_eigenvalue_bound_follows_the_mesh_size_and_the_units(dimension):
    slack = []
    for cells, length in [(4, 1.0), (8, 1.0), (8, 1000.0)]:
        case = SmallProblem(dimension, cells, length, contrast=1.0, shake=0.0)
        bound = analysis.smallest_eigenvalue_bound(case.operators())
        slack.append(np.linalg.eigvalsh(case.stiffness)[0] / bound)
    assert slack == pytest.approx([slack[1]] * 3, rel=0.05)


@pytest.mark.parametrize("fixed", ["corner", "side"])
def test_smallest_eigenvalue_bound_refuses_a_free_boundary(fixed):
    with pytest.raises(ValueError, match="whole boundary"):
        analysis.smallest_eigenvalue_bound(SmallProblem(fixed=fixed).operators())


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("p", lambda p: -p, "p must be positive and finite: entry 0"),
        ("p", lambda p: p[1:], "p must be 50 real values"),
        ("p", lambda p: p + 1j, "complex"),
        ("load", lambda b: b * np.nan, "load must be finite"),
        ("volumes", lambda volumes: volumes[1:], "rows for each of 49 cells"),
        ("basis", lambda basis: 2 * basis, "orthonormal"),
        ("basis", lambda basis: basis[1:], "must have 16 rows"),
    ],
)
def test_operators_name_a_bad_array(name, spoil, message):
    ops = SmallProblem().operators()
    with pytest.raises(ValueError, match=message):
        replace(ops, **{name: spoil(getattr(ops, name))})


def test_operators_refuse_a_singular_problem():
    with pytest.raises(ValueError, match="pin one node"):
        SmallProblem(fixed="nothing").operators()


def test_x_is_refused_before_it_is_allocated():
    n = 1024
    cells = matrices.MAX_ENTRIES // n + 1
    D = sparse.eye_array(cells, n)
    ops = analysis.Operators(D, np.ones(cells), np.ones(cells), np.eye(n), np.ones(n))
    with pytest.raises(ValueError, match=f"limited to {matrices.MAX_ENTRIES} entries"):
        _ = ops.X
