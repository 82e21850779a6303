"""Eight fields of nodal m go from nodes to region sums in float32, and one alone in float64."""

import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem

import rfem_dolfinx as rfem


@pytest.mark.parametrize("level", [0.0, -100.0])
def test_a_batch_of_nodal_fields_is_sketched_as_each_is_alone(quick_compiles, level):
    case = Case("tetrahedron", 4)
    case.p = fem.Function(case.V)
    case.a = ufl.exp(case.p) * case.stiffness * case.dx
    generator = np.random.default_rng(0)
    reference = level + 3 * case.V.tabulate_dof_coordinates()[:, 1]
    problem = case.sketched(
        sketch=rfem.RegionSketch(1 + 7 * bool(level)), reference=reference, max_error=None
    )
    fields = reference + generator.standard_normal((17, len(reference)))
    fields[9] += 80.0  # Beyond float32, with the seven beside it.
    for field, found in zip(fields, problem.solve_many(fields)):
        assert case.error(found, problem.solve(field).x.array.copy()) < 1e-5
    for fields[3, 7] in (np.nan, -np.inf, 1e4):
        with pytest.raises(ValueError, match="field 3 has"):
            problem.solve_many(fields)
