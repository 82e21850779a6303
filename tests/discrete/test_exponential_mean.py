"""The mean of an exponential by products, against DOLFINx's own quadrature."""

import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem

from rfem_dolfinx.forms.discretise import Forms, discretise

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.parametrize("factor", [1.0, -2.5])
def test_products_give_dolfinxs_means_at_any_size_of_the_exponent(factor):
    case = Case("tetrahedron", 4)
    m, cell = fem.Function(case.V), ufl.TestFunction(case.Q)
    a = ufl.exp(factor * m) * case.stiffness * case.dx
    weights = discretise(Forms(a, case.L, m, case.bcs, (), case.V)).system.admissible.weights
    assert all(weights.exponentials.values())
    means = fem.form(ufl.exp(factor * m) * cell / ufl.CellVolume(case.mesh) * case.dx(degree=3))
    noise = np.random.default_rng(0).standard_normal((7, len(m.x.array)))
    for fields in (noise, noise[:1], noise.astype(np.float32), 0.1 * noise + 690 / factor):
        for m.x.array[:], found in zip(fields, weights(fields)[0]):
            expected = fem.assemble_vector(means).array
            assert found == pytest.approx(expected, rel=1e-10)
