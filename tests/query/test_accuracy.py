"""The sketch's error on real meshes, against DOLFINx's own solve."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx.mesh import meshtags
from real_cases import MESHES, box, public_mesh, spe10

import rfem_dolfinx as rfem

pytestmark = pytest.mark.filterwarnings("error::rfem_dolfinx.AccuracyWarning")


@pytest.mark.parametrize("name", MESHES)
def test_public_meshes_with_their_own_tags_and_materials(data, name):
    case = public_mesh(data, name)
    problem, reference = case.sketched(max_error=None), case.p.x.array.copy()
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (3, len(reference)))
    factors = [np.ones((1, len(reference))), case.smooth(2, 0.5), case.smooth(2, 0.5, 0.15), noise]
    fields = reference * np.vstack(factors)
    exact = case.exact(fields)

    errors = case.errors(problem.solve_many(fields), exact)
    assert errors[0] < 1e-5
    assert errors[1:5].max() < 0.01
    assert errors[5:].max() < 0.05

    ratios = [problem.estimate_error(field) for field in fields[1:]] / errors[1:]
    assert ratios.min() > 0.5 and ratios.max() < 2
    assert case.errors(case.sketched().solve_many(fields), exact).max() < 0.05
    for rtol in (1e-2, 1e-4, 1e-7, 1e-10):
        assert case.errors(problem.solve_many(fields, rtol=rtol), exact).max() <= rtol


def test_slopes_beat_flat_regions_on_smooth_fields():
    case = box(48, 2)
    fields = case.smooth(8, 0.5)
    exact, sloped = case.exact(fields), case.sketched(sketch=rfem.RegionSketch(64))
    domain = case.p.function_space.mesh
    i, j = (8 * case.points).astype(np.int32).T
    tags = meshtags(domain, 2, np.arange(len(i), dtype=np.int32), 8 * i + j)
    flat = case.sketched(sketch=rfem.RegionSketch(tags))
    with_slopes, without = (case.errors(p.solve_many(fields), exact).mean() for p in (sloped, flat))
    assert with_slopes < 0.5 * without


def test_softened_means_beat_the_exact_projection_on_noise():
    case = box(48, 2)
    fields = np.random.default_rng(0).uniform(0.1, 100, (8, len(case.points)))
    exact, projected = (
        case.exact(fields),
        case.sketched(sketch=rfem.ExactProjection(), max_error=None),
    )
    softened, stiff = (
        case.errors(p.solve_many(fields), exact).mean()
        for p in (case.sketched(max_error=None), projected)
    )
    assert softened < 0.7 * stiff


def test_training_lowers_the_error_on_fields_of_its_kind():
    case, rng = box(32, 2), np.random.default_rng(0)
    inclusions = np.log10(case.balls(4, 10.0, radius=0.08, number=1))
    training, fields = np.split(10 ** (rng.uniform(-1.3, 0, (38, 4)) @ inclusions), [30])
    exact = case.exact(fields)
    plain = case.errors(case.sketched(max_error=None).solve_many(fields), exact).mean()
    trained = case.sketched(training=(field for field in training), max_error=None)
    assert case.errors(trained.solve_many(fields), exact).mean() < 0.3 * plain


@pytest.mark.parametrize("hard", [True, False])
def test_spe10_is_repaired_estimated_and_refined(data, hard):
    case, layers = spe10(data, hard)
    fields, problem = layers[1::4], case.sketched()
    exact = case.exact(fields)
    with warnings.catch_warnings(action="ignore"):
        assert case.errors(problem.solve_many(fields), exact).max() < 0.1
    errors = case.errors(case.sketched(max_error=None).solve_many(fields), exact)
    ratios = [problem.estimate_error(field) for field in fields] / errors
    assert ratios.min() > 0.5 and ratios.max() < 2
    for rtol in (1e-1, 1e-4, 1e-10):
        assert case.errors(problem.solve_many(fields, rtol=rtol), exact).max() <= rtol
