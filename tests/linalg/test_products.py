"""Products and energies against dense ones."""

from dataclasses import replace

import numpy as np
import pytest
from dense_systems import on_one_pattern

from rfem_dolfinx.linalg.products import subtract_products


@pytest.mark.parametrize(("symmetric", "transpose"), [(True, False), (False, False), (False, True)])
def test_products_and_energies_are_the_dense_ones(symmetric, transpose):
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(20, 20)) * (generator.random((20, 20)) < 0.3)
    matrix = matrix + matrix.T if symmetric else matrix
    pattern, columns = on_one_pattern([matrix], symmetric)
    rows, loads = generator.normal(size=(2, 3, 20))
    left = loads.copy()
    energy, gross = subtract_products(pattern, columns.values, rows, left, transpose).T

    np.testing.assert_allclose(left, loads - rows @ (matrix if transpose else matrix.T))
    np.testing.assert_allclose(energy, np.vecdot(rows @ matrix, rows))
    np.testing.assert_allclose(gross, np.vecdot(np.abs(rows) @ np.abs(matrix), np.abs(rows)))


def test_a_level_costs_no_digits_where_the_rows_sum_to_zero():
    generator = np.random.default_rng(0)
    links = np.tril(generator.random((20, 20)), -1)
    matrix = np.diag((links + links.T).sum(axis=1)) - links - links.T
    pattern, columns = on_one_pattern([matrix])
    rows, left = generator.integers(-9, 9, (1, 20)) / 8, np.zeros((1, 20))
    subtract_products(replace(pattern, row_sums="zero"), columns.values, rows + 2.0**45, left)

    np.testing.assert_allclose(left, -rows @ matrix, atol=1e-13)


def test_the_energy_is_whole_where_two_nodes_are_not_coupled_symmetrically():
    generator = np.random.default_rng(0)
    strains = generator.normal(size=(30, 10, 2))
    strains = (strains - strains.mean(axis=1, keepdims=True)).reshape(30, 20)
    pattern, columns = on_one_pattern([strains.T @ strains])
    rows = generator.normal(size=(2, 20))
    pattern = replace(pattern, block=2, row_sums="zero")
    energy = subtract_products(pattern, columns.values, rows, np.zeros_like(rows))[:, 0]

    np.testing.assert_allclose(energy, np.square(rows @ strains.T).sum(axis=1))
