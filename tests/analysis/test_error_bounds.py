from dataclasses import replace

import numpy as np
import pytest
from small_problems import SmallProblem, draw_grams, on_random_problems

from rfem_dolfinx import analysis

norm = np.linalg.norm


@on_random_problems(25)
def test_subspace_bound_covers_the_subspace_error_and_the_whole_galerkin_error(case):
    ops, u = case.operators(), case.solution
    projected = ops.basis @ (ops.basis.T @ u)
    galerkin = ops.basis @ np.linalg.solve(ops.G, ops.basis.T @ case.load)
    bound = analysis.subspace_error_bound(ops)
    amplification = norm(case.stiffness, 2) / norm(ops.G, -2)
    assert bound == pytest.approx(amplification * norm(u - projected), rel=1e-6)
    assert norm(projected - galerkin) <= norm(u - galerkin) <= bound
    assert norm(galerkin) <= norm(projected) + bound  # Remark 4.8


@on_random_problems()
def test_eigenvalues_of_g_interlace_those_of_a(case):
    of_a, of_g = np.linalg.eigvalsh(case.stiffness), np.linalg.eigvalsh(case.operators().G)
    assert np.all(of_a[:4] <= of_g * (1 + 1e-9))  # Remark 4.7
    assert np.all(of_g <= of_a[-4:] * (1 + 1e-9))


def test_subspace_bound_on_a_mesh_too_large_for_the_dense_eigensolver():
    case = SmallProblem(cells=14)
    ops, u = case.operators(), case.solution
    outside = norm(u - ops.basis @ (ops.basis.T @ u))
    expected = norm(case.stiffness, 2) / norm(ops.G, -2) * outside
    assert analysis.subspace_error_bound(ops) == pytest.approx(expected)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("epsilon", "delta"), [(0.5, 0.5), (0.2, 0.1)])
def test_sample_size_keeps_both_errors_within_bounds_often_enough(dimension, epsilon, delta):
    case = SmallProblem(dimension, length=0.1, seed=dimension)
    ops = case.operators(size=2)
    samples, rhs = analysis.sample_size(ops, epsilon, delta), ops.basis.T @ case.load
    r = np.linalg.solve(ops.G, rhs)
    sketched = np.linalg.solve(draw_grams(ops.X, samples, 200), rhs)
    assert np.mean(norm(sketched - r, axis=1) > epsilon * norm(r)) <= delta
    total = norm(sketched @ ops.basis.T - case.solution, axis=1)
    bound = analysis.total_error_bound(ops, epsilon)
    assert np.mean(total > bound) <= delta
    assert bound == pytest.approx(analysis.subspace_error_bound(ops) + epsilon * norm(r))


@on_random_problems()
def test_sample_size_is_the_least_that_the_singular_value_bound_accepts(case):
    ops = case.operators()
    samples, gamma = analysis.sample_size(ops, 0.25, 0.1), 0.25 / 1.25
    needed = analysis.sketch_variance(ops.X, 1) / (gamma * norm(ops.G, -2)) ** 2 / 0.1
    assert samples == pytest.approx(needed, abs=1, rel=1e-6)
    assert analysis.singular_value_lower_bounds(ops, samples, gamma)[1] == pytest.approx(0.9, 1e-3)


def test_sample_size_does_not_depend_on_units():
    ops = SmallProblem().operators()
    others = replace(ops, p=1e-14 * ops.p), SmallProblem(length=1e3).operators()
    assert {analysis.sample_size(o, 0.1, 0.1) for o in others} == {
        analysis.sample_size(ops, 0.1, 0.1)
    }


@pytest.mark.parametrize("bad", [0, 1, -0.1, 1.5, np.nan, None, "0.1"])
def test_fractions_must_lie_strictly_between_zero_and_one(bad):
    ops = SmallProblem().operators()
    for name, call in [
        ("epsilon", lambda: analysis.sample_size(ops, bad, 0.1)),
        ("delta", lambda: analysis.sample_size(ops, 0.1, bad)),
        ("epsilon", lambda: analysis.total_error_bound(ops, bad)),
        ("gamma", lambda: analysis.singular_value_lower_bounds(ops, 10, bad)),
    ]:
        with pytest.raises(ValueError, match=f"{name} must be a number strictly between 0 and 1"):
            call()
