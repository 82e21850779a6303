"""The sum of weighted cell tensors, against NumPy's."""

import numpy as np
import pytest

from rfem_dolfinx.assembly.scatter import scatters


@pytest.mark.parametrize(
    ("entries", "terms", "lanes", "given", "wanted"),
    [(6, 1, 1, "f8", "f8"), (21, 11, 16, "f4", "f8"), (10, 3, 6, "f8", "f4")],
)
def test_each_lane_gets_its_own_sum_whatever_lies_outside_a_term(
    entries, terms, lanes, given, wanted
):
    generator = np.random.default_rng(0)
    slots, rows = generator.integers(40, size=(30, entries)), generator.integers(5, size=lanes)
    tensors = generator.normal(size=(terms, 30, entries))
    weights = generator.normal(size=(terms, 5, 33)).astype(given)
    tensors[0, ::3] = 0.0
    exact, found = np.zeros((40, lanes)), np.zeros((40, lanes), wanted)
    np.add.at(exact, slots, np.einsum("tce,tlc->cel", tensors, weights[:, rows, :30]))
    weights[0, :, ::3] = np.nan
    for scatter in scatters(slots, dict(enumerate(tensors))):
        scatter.add(list(weights), rows.tolist(), found)

    np.testing.assert_allclose(found, exact, atol=100 * np.finfo(wanted).eps)
