"""The random changes from which the default basis is made."""

import pytest
from cases import Case

import rfem_dolfinx as rfem
from rfem_dolfinx.offline.basis import sensitivities


def test_waves_at_the_nodes_give_as_good_a_basis_as_waves_at_the_midpoints(monkeypatch):
    case = Case("tetrahedron", 16)
    fields, errors = case.fields(3, 0.7), []
    for resolved in (sensitivities._RESOLVED, 0.0):
        monkeypatch.setattr(sensitivities, "_RESOLVED", resolved)
        problem = case.sketched(basis=rfem.EnrichedBasis(20), max_error=None)
        errors.append(case.error(problem.solve_many(fields), problem.solve_many(fields, rtol=1e-5)))
    assert errors[0] != errors[1]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
