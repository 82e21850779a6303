"""Statements that are false as the paper prints them, each beside its correction."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from small_problems import SmallProblem, draw_grams

from rfem_dolfinx import analysis

norm = np.linalg.norm


def measured_variance(ops, samples, distribution=None):
    return np.sum((draw_grams(ops.X, samples, 3000, distribution) - ops.G) ** 2) / 3000


def test_section_2_2_the_sum_for_a_has_no_cross_terms():
    case = SmallProblem()
    Y = case.operators().Y.toarray().reshape(50, 2, -1)
    assert norm(np.einsum("lji,lkm->im", Y, Y) - case.stiffness) > 0.1 * norm(case.stiffness)
    assert np.einsum("lji,ljm->im", Y, Y) == pytest.approx(case.stiffness, abs=1e-10)


def test_lemma_2_3_has_no_constant_for_a_pinned_neumann_problem():
    def implied_constant(cells, fixed):
        case = SmallProblem(3, cells, contrast=1.0, shake=0.0, fixed=fixed)
        return np.linalg.eigvalsh(case.stiffness)[0] * 6 * cells**3

    assert implied_constant(8, "corner") < 0.7 * implied_constant(4, "corner")
    assert implied_constant(8, "boundary") > implied_constant(4, "boundary")


def test_section_2_3_eigenvectors_of_dtd_are_not_the_laplacians_on_a_graded_mesh():
    def angle(grading):
        case = SmallProblem(cells=8, contrast=1.0, shake=0.0, grading=grading)
        lowest = np.linalg.eigh(case.stiffness).eigenvectors[:, :1]
        return scipy.linalg.subspace_angles(lowest, case.operators(size=1).basis)[0]

    assert angle(1.0) < 1e-6
    assert angle(2.0) > 0.3


def test_algorithm_1_without_the_squares_is_not_optimal():
    ops = SmallProblem(contrast=1e3).operators()
    printed = norm(ops.X, axis=1) / norm(ops.X, axis=1).sum()
    assert measured_variance(ops, 20, printed) > 1.2 * measured_variance(ops, 20)


def test_corollary_3_2_fails_on_cells_with_no_free_node():
    xi = analysis.row_norm_distribution(SmallProblem().operators().X)
    S = analysis.sketching_matrix(xi, 100_000, seed=0)
    diagonal = (S @ S.T).diagonal()
    assert np.count_nonzero(xi == 0) >= 4
    assert not diagonal[xi == 0].any()
    assert diagonal[xi > 0.01] == pytest.approx(1, abs=0.15)


def test_proposition_3_3_needs_the_squares_in_both_bounds():
    ops = SmallProblem(length=1e-3).operators()
    ops = replace(ops, p=1e4 * ops.p)
    first = norm(ops.X, axis=1).sum() ** 2 / 20
    second = (2 * (ops.p @ ops.volumes) * norm(ops.D.toarray(), 2)) ** 2 / 20
    assert max(first, second) < measured_variance(ops, 20) < analysis.sketch_variance_bound(ops, 20)


def test_section_3_full_rank_needs_more_samples_than_basis_vectors_not_fewer():
    X = SmallProblem().operators(size=10).X
    assert np.linalg.matrix_rank(draw_grams(X, 9, 50)).max() < 10
    assert np.linalg.matrix_rank(draw_grams(X, 200, 50)).min() == 10


def test_lemma_3_6_needs_singular_values_in_decreasing_order():
    D = np.diag([1.0, 3.0, 10.0, 10.0])
    ops = analysis.Operators(D, np.ones(4), np.ones(4), np.eye(4)[:, :2], np.ones(4))
    last_two = np.sort(np.linalg.svd(D, compute_uv=False))[-2:] ** 2
    printed = np.abs(last_two / last_two.sum() - 1 / 2).max()
    found = analysis.distribution_distance(ops.X).maximum
    assert printed < found == pytest.approx(analysis.distribution_distance_bound(ops.X).maximum)


def test_corollary_3_8_the_lower_bound_in_its_proof_fails():
    Y = np.array([[2.0, 1.0], [2.0, -1.0], [0.0, 0.0]])
    printed = analysis.distribution_distance_bound(Y).maximum / 2
    assert analysis.distribution_distance(Y).maximum < 1e-15 < 0.1 < printed


@pytest.mark.parametrize(("shares", "which"), [([0.49, 0.49, 0.02], 0), ([0.98, 0.01, 0.01], 1)])
def test_corollary_4_3_needs_n_in_place_of_rho(shares, which):
    rho, shares = 2, np.array(shares)
    Y = np.vstack([np.diag(np.sqrt(shares)), np.zeros(3)])
    printed = norm(shares[:rho] - 1 / rho), max(shares[0] - 1 / rho, 1 / rho - shares[-1])
    found = analysis.distribution_distance(Y)[which]
    assert printed[which] < found == pytest.approx(analysis.distribution_distance_bound(Y)[which])


def test_proposition_4_5_without_the_squares_asks_for_too_few_samples():
    ops, epsilon, delta = SmallProblem(length=0.01).operators(), 0.1, 0.1
    row_sum = ops.Z.diagonal() @ norm(ops.D @ ops.basis, axis=1)
    printed = (
        (1 + 1 / epsilon) ** 2 * (row_sum**2 - norm(ops.G) ** 2) / norm(ops.G, -2) ** 2 / delta
    )
    rhs = ops.basis.T @ ops.load
    r = np.linalg.solve(ops.G, rhs)
    errors = norm(np.linalg.solve(draw_grams(ops.X, 30, 200), rhs) - r, axis=1) / norm(r)
    assert printed <= 30 < analysis.sample_size(ops, epsilon, delta)
    assert np.mean(errors > epsilon) > 5 * delta
