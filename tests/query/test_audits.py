"""Audits: a wrong answer is warned of, and a right one is not."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from real_cases import box, diffusion, sides

import rfem_dolfinx as rfem

pytestmark = pytest.mark.filterwarnings("error::rfem_dolfinx.AccuracyWarning")


def harmless(case, kind, count):
    rng = np.random.default_rng(1)
    if kind == "noise":
        return rng.uniform(0.02, 2.0, (count, len(case.points)))
    if kind == "smooth":
        return case.smooth(count, 0.5)
    return case.balls(count, 2.0) ** rng.uniform(-1, 1.5, (count, 1))


def harmful(case):
    shell = 0.04 if case.points.shape[1] == 2 else 0.13
    rng = np.random.default_rng(2)
    return {
        "wall": case.balls(1, 1e-2, 0.3, shell, 1)[0],
        "void": case.balls(1, 1e-3, 0.13, number=1)[0],
        "island": case.balls(1, 1e8, 0.12, number=5)[0],
        "rough": case.smooth(1, 2.0, 0.03)[0],
        "heavy tails": np.exp(3 * rng.standard_normal(len(case.points))),
    }


@pytest.mark.parametrize("kind", ["noise", "smooth", "inclusions"])
@pytest.mark.parametrize(("cells", "dimension"), [(48, 2), (12, 3)])
def test_one_bad_field_among_a_thousand_is_found(cells, dimension, kind, tmp_path):
    case = box(cells, dimension)
    case.sketched().save(tmp_path / "saved")
    fields, checked = harmless(case, kind, 1000), 0
    for name, bad in harmful(case).items():
        for field in (bad, bad * fields[0]):
            problem = rfem.SketchedProblem.load(
                tmp_path / "saved", case.a, case.L, coefficient=case.p, bcs=case.bcs
            )
            batch = np.vstack([fields[:777], field, fields[777:]])
            with warnings.catch_warnings(record=True, action="always") as caught:
                row = problem.solve_many(batch)[777]
            assert all("field 777 " in str(each.message) for each in caught)
            if case.errors(row[None], case.exact([field]), centred=True)[0] > 0.4:
                assert len(caught) == 1, name
                checked += 1
    assert checked >= 6


def test_the_warning_comes_once_with_the_estimate_and_the_remedies():
    case = box(32, 2)
    problem, bad = case.sketched(), case.balls(6, 1e-3)
    with pytest.warns(rfem.AccuracyWarning) as caught:
        for field in bad:
            problem.solve(field)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert all(word in str(caught[0].message) for word in ("%", "rtol", "training", "reference"))
    problem.rebuild()
    with pytest.warns(rfem.AccuracyWarning):
        problem.solve_many(bad)


def test_a_large_offset_hides_nothing():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 32, 32)
    case = diffusion(domain, [(1e5, sides(domain))], 1.0)
    problem = case.sketched()
    problem.solve_many(case.smooth(20, 0.5))
    with pytest.warns(rfem.AccuracyWarning):
        problem.solve(case.balls(1, 1e-3)[0])


def test_like_fields_are_audited_on_the_powers_of_two_alone(monkeypatch):
    case = box(16, 2)
    problem, field, audited = case.sketched(), case.smooth(1, 0.3)[0], []
    estimate = problem._queries._error
    monkeypatch.setattr(
        problem._queries, "_error", lambda *a, **k: audited.append(query) or estimate(*a, **k)
    )
    for query in range(1, 70):  # noqa: B007
        problem.solve(field)
    assert audited == [1, 2, 4, 8, 16, 32, 64]


def test_a_tolerance_needs_no_warning():
    case = box(32, 2)
    fields = case.balls(3, 1e-3)
    rows = case.sketched().solve_many(fields, rtol=1e-3)
    assert case.errors(rows, case.exact(fields)).max() < 1e-3


def test_a_warning_that_is_raised_as_an_error_comes_each_time():
    case = box(32, 2)
    problem, good, bad = case.sketched(), case.smooth(3, 0.5), case.balls(1, 1e-3)[0]
    for field in good:
        with pytest.raises(rfem.AccuracyWarning):
            problem.solve(bad)
        problem.solve(field)
