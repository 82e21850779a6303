"""By default an answer is within max_error: what the sketch gets wrong is repaired."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from real_cases import box, diffusion, sides

import rfem_dolfinx as rfem

strictly = pytest.mark.filterwarnings("error::rfem_dolfinx.AccuracyWarning")
quietly = pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
# These meshes are small, and would else be solved directly.
SKETCH = {"sketch": rfem.RegionSketch()}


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


def assert_trusted(errors, max_error=0.1):
    assert np.mean(errors <= max_error) >= 0.99
    assert errors.max() <= 2 * max_error


@strictly
@pytest.mark.parametrize("kind", ["noise", "smooth", "inclusions"])
@pytest.mark.parametrize(("cells", "dimension"), [(48, 2), (12, 3)])
def test_a_few_bad_fields_among_a_thousand_are_repaired(cells, dimension, kind):
    case = box(cells, dimension)
    fields, bad = harmless(case, kind, 1000), list(harmful(case).values())
    places = 303 + 67 * np.arange(2 * len(bad))
    fields[places] = [*bad, *(bad * fields[0])]
    exact, problem = case.exact(fields[places]), case.sketched(**SKETCH)

    plain = case.errors(case.sketched(max_error=None).solve_many(fields[places]), exact)
    assert np.count_nonzero(plain > 0.2) >= 5
    assert case.errors(problem.solve_many(fields)[places], exact).max() <= 0.1
    assert problem.counts["sketched"] > 950 and problem.counts["audited"] < 200


def streams(case, count):
    ramp, rng = np.linspace(0.1, 2.5, count)[:, None], np.random.default_rng(3)
    easy = case.smooth(count, 0.4)
    cracks = np.abs(np.log(case.smooth(count, 1.0, 0.2, seed=4))) < 0.08
    return {
        "drifting": case.smooth(count, 1.0, 0.15) ** ramp,
        "mixed": easy
        * case.balls(count, 10.0) ** (rng.uniform(-3, 3, (count, 1)) * (ramp % 0.3 > 0.25)),
        "cracks": np.where(cracks & (rng.random((count, 1)) < 0.2), 0.01, easy),
    }


@quietly
@pytest.mark.parametrize("name", ["drifting", "mixed", "cracks"])
@pytest.mark.parametrize("max_error", [0.1, 0.02])
def test_streams_are_held_to_max_error_in_batches_and_single_calls(name, max_error):
    case = box(32, 2)
    fields = streams(case, 300)[name]
    exact, options = case.exact(fields), {**SKETCH, "max_error": max_error}
    assert_trusted(case.errors(case.sketched(**options).solve_many(fields), exact), max_error)
    problem = case.sketched(**options)
    rows = np.array([problem.solve(field).x.array.copy() for field in fields])
    assert_trusted(case.errors(rows, exact), max_error)
    assert 0 < problem.counts["sketched"] < 300


@quietly
@pytest.mark.parametrize("name", ["drifting", "mixed", "cracks"])
def test_each_output_is_held_to_max_error_by_itself(name):
    case = box(32, 2)
    fields, V = streams(case, 300)[name], case.L.arguments()[0].ufl_function_space()
    nodes = V.tabulate_dof_coordinates()[:, :2]
    dofs = [np.abs(nodes - at).sum(axis=1).argmin() for at in ([0.5, 0.5], [0.04, 0.9], [0.7, 0.2])]
    problem = case.sketched(**SKETCH, outputs=[rfem.PointValues(nodes[dofs])])
    assert_trusted(np.abs(problem.output(fields) / case.exact(fields)[:, dofs] - 1).max(axis=1))
    assert problem.counts["sketched"] > 0


@quietly
@pytest.mark.ranks
def test_a_mixed_stream_is_repaired_on_any_ranks():
    case = cases.Case(n=16)
    fields = case.fields(40) ** np.where(np.arange(40) % 5 == 3, 12, 1)[:, None]
    exact, options = case.exact(fields), {"basis": rfem.EnrichedBasis(8)}
    assert case.error(case.sketched(**options, max_error=None).solve_many(fields), exact) > 0.2
    problem = case.sketched(**options)
    assert case.error(problem.solve_many(fields), exact) < 0.1
    assert case.error(problem.solve(fields[3]), exact[3]) < 0.1
    assert 20 <= problem.counts["sketched"] <= 36
    assert all(counts == problem.counts for counts in cases.COMM.allgather(problem.counts))


def test_one_warning_says_how_many_why_and_what_to_do_and_repairs_go_on():
    case = box(32, 2)
    problem, bad = case.sketched(**SKETCH), case.balls(12, 1e-3)
    with pytest.warns(rfem.AccuracyWarning) as caught:
        rows = np.array([problem.solve(field).x.array.copy() for field in bad])
    assert len(caught) == 1 and caught[0].filename == __file__
    words = ("5 of 5", "%", "rtol", "training", "reference")
    assert all(word in str(caught[0].message) for word in words)
    assert case.errors(rows, case.exact(bad)).max() < 0.1
    assert "sketched=0, iterative=0, direct=12, audited=12" in repr(problem)


@quietly
def test_a_hard_stream_skips_the_sketch_and_an_easy_one_gets_it_back():
    case = box(24, 2)
    problem = case.sketched(**SKETCH)
    problem.solve_many(case.balls(600, 1e-3))
    assert problem.counts["direct"] > 580 and problem.counts["audited"] < 200
    problem.solve_many(np.tile(case.smooth(100, 0.3), (20, 1)))
    assert problem.counts["sketched"] > 1000


@strictly
def test_a_large_offset_hides_nothing():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 32, 32)
    case = diffusion(domain, [(1e5, sides(domain))], 1.0)
    problem, bad = case.sketched(**SKETCH), case.balls(1, 1e-3)
    problem.solve_many(case.smooth(20, 0.5))
    assert case.errors(problem.solve_many(bad) - 1e5, case.exact(bad) - 1e5)[0] < 0.1


def test_like_fields_are_audited_on_the_powers_of_two_and_then_for_ever():
    case = box(16, 2)
    problem, field, audited = case.sketched(**SKETCH), case.smooth(1, 0.3)[0], []
    for query in range(1, 70):
        problem.solve(field)
        audited += [query] * (problem.counts["audited"] - len(audited))
    assert audited == [1, 2, 4, 8, 16, 32, 64]
    problem.solve_many(np.tile(field, (4200, 1)))
    before = problem.counts["audited"]
    problem.solve_many(np.tile(field, (3072, 1)))
    assert problem.counts["audited"] == before + 3


def audits_of_other_levels(case, **options):
    problem, field = case.sketched(**SKETCH, **options), case.smooth(1, 0.3)[0]
    problem.solve_many(np.tile(field, (70, 1)))
    before = problem.counts["audited"]
    for level in (1e-3, 1e3):
        rows = problem.solve_many([level * field])
        assert case.errors(rows, case.exact([level * field])) < 0.1
    return problem.counts["audited"] - before


def test_a_multiple_of_an_audited_field_is_trusted_only_if_its_error_must_be_the_same():
    case = box(16, 2)
    assert audits_of_other_levels(case) == 0
    v, u = case.a.arguments()
    assert audits_of_other_levels(case, outputs=[case.p * v.dx(0) * ufl.dx]) == 2
    assert audits_of_other_levels(replace(case, a=case.a + u * v * ufl.dx)) == 2
    domain = v.ufl_function_space().mesh
    left, right = (sides(domain, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1))
    assert audits_of_other_levels(diffusion(domain, [(0.0, left), (1.0, right)], 0.0)) == 0
    assert audits_of_other_levels(diffusion(domain, [(0.0, left), (1.0, right)], 1.0)) == 2


@quietly
@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [
        {"basis": rfem.EnrichedBasis(8)},
        {"basis": rfem.LaplacianBasis(8), "sketch": rfem.RowSampling(500), "seed": 1},
        {"max_error": None},
        {"rtol": 1e-6},
    ],
    ids=["repaired", "paper", "plain", "full"],
)
@pytest.mark.parametrize("count", [1, 19])
def test_float32_solutions_are_the_float64_ones_rounded(options, count, shared_path):
    case = cases.Case(n=16)
    fields = case.fields(count) ** np.where(np.arange(count) % 5 == 3, 12, 1)[:, None]
    # On several ranks, two offline stages need not give the same basis.
    case.sketched(**options).save(path := shared_path / "problem.rfem")
    accuracy = {name: options[name] for name in options.keys() & {"max_error", "rtol"}}
    wide = case.loaded(path, **accuracy).solve_many(fields)
    out = np.full(wide.shape, np.nan, dtype=np.float32)
    assert case.loaded(path, **accuracy).solve_many(fields, out=out) is out
    np.testing.assert_allclose(out, wide, rtol=1e-6, atol=1e-12)


@strictly
def test_without_max_error_nothing_is_audited():
    case = box(32, 2)
    problem, bad = case.sketched(max_error=None, outputs=[case.L]), case.balls(6, 1e-3)
    problem.jacobian()
    assert case.errors(problem.solve_many(bad), case.exact(bad)).min() > 0.2
    assert problem.counts == {"sketched": 6, "iterative": 0, "direct": 1, "audited": 0}


def test_the_papers_method_is_warned_of_and_not_repaired():
    case = box(32, 2)
    problem, bad = case.sketched(basis=rfem.LaplacianBasis(10)), case.balls(3, 1e-3)
    with pytest.warns(rfem.AccuracyWarning, match="field 0") as caught:
        rows = problem.solve_many(bad)
    assert len(caught) == 1 and case.errors(rows, case.exact(bad)).min() > 0.2


@strictly
def test_a_warning_that_is_raised_as_an_error_comes_each_time_and_loses_no_row():
    case = box(32, 2)
    problem, bad = case.sketched(**SKETCH), case.balls(6, 1e-3)
    for _ in range(2):
        out = np.zeros((6, 33**2))
        with pytest.raises(rfem.AccuracyWarning):
            problem.solve_many(bad, out=out)
        assert case.errors(out, case.exact(bad)).max() < 0.1


def test_a_gradient_is_the_full_models_unless_the_plain_sketch_is_asked_for():
    case = box(32, 2)
    outputs = [case.L.arguments()[0] * ufl.dx]
    problem, plain = (case.sketched(**SKETCH, outputs=outputs, max_error=e) for e in (0.3, None))
    easy, hard = case.smooth(1, 0.2)[0], case.balls(1, 1e-3)[0]
    value = plain.output(easy, rtol=1e-10)
    assert problem.output(easy) != pytest.approx(value, rel=1e-6)
    for field in (easy, hard):
        full = plain.gradient(field, rtol=1e-10)
        assert np.linalg.norm(problem.gradient(field) - full) < 1e-8 * np.linalg.norm(full)
    assert np.linalg.norm(plain.gradient(hard) - full) > 0.3 * np.linalg.norm(full)
    assert problem.output(easy) == pytest.approx(value, rel=1e-8)  # From now on, as its slope is.
    assert plain.output(easy) != pytest.approx(value, rel=1e-6)


def test_an_optimiser_cannot_exploit_the_sketch():
    """Put a fixed amount of conductor where it lowers the mean temperature most."""
    case = box(32, 2)
    outputs = [case.L.arguments()[0] * ufl.dx]

    def optimise(problem):
        design = np.full(len(case.points), 0.3)
        for _ in range(25):
            gain = -problem.gradient(1e-3 + design**3) * 3 * design**2
            design = design * np.maximum(gain / gain.mean(), 1e-12) ** 0.3
            for _ in range(20):
                design = np.clip(design * 0.3 / design.mean(), 1e-3, 1)
        return 1e-3 + design**3

    full = case.sketched(outputs=outputs, rtol=1e-9)
    with warnings.catch_warnings(action="ignore"):
        found = optimise(case.sketched(**SKETCH, outputs=outputs))
    assert full.output(found) == pytest.approx(full.output(optimise(full)), rel=0.05)
