"""`RowSampling` itself, held against the paper's formulas."""

from dataclasses import replace

import numpy as np
import pytest
from small_problems import SmallProblem

import rfem_dolfinx as rfem
from rfem_dolfinx import analysis
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.kernels.dense_cholesky import unpack

pytestmark = pytest.mark.parametrize("scores", ["norm", "leverage"])
SIZE = 6


class Sampled:
    """A problem, and its matrices and probabilities found without it."""

    def __init__(self, dimension, samples, scores):
        self.case = case = SmallProblem(
            dimension, {2: 7, 3: 4}[dimension], contrast=30, grading=1.5
        )
        reference = np.random.default_rng(0).uniform(0.2, 5, len(case.p.x.array))
        sketch, basis = rfem.RowSampling(samples, scores), rfem.LaplacianBasis(SIZE)
        self.problem = case.sketched(basis=basis, sketch=sketch, reference=reference, seed=0)
        self.reduced = self.problem._driver.sketch.build()
        self.ops = replace(case.operators(), basis=self.reduced.subspace.basis[~case.is_fixed])
        self.xi = analysis.row_norm_distribution(self.ops.X)
        if scores == "leverage":
            at_reference = analysis.leverage_distribution(replace(self.ops, p=reference).X)
            self.xi = at_reference * np.repeat(self.ops.p / reference, dimension)
            self.xi /= self.xi.sum()

    def errors(self, repeats):
        systems = self.reduced.solve(Block.of(np.tile(self.ops.p, (repeats, 1)))).sketched.systems
        return unpack(systems, SIZE) - self.ops.G


@pytest.mark.parametrize("dimension", [2, 3])
def test_sketch_is_unbiased_and_matches_the_variance_formula(dimension, scores):
    sampled, repeats = Sampled(dimension, 150, scores), 3000
    errors, variance = (
        sampled.errors(repeats),
        analysis.sketch_variance(sampled.ops.X, 150, sampled.xi),
    )
    assert np.linalg.norm(errors.mean(axis=0)) < 2.5 * np.sqrt(variance / repeats)
    assert np.sum(errors**2) / repeats == pytest.approx(variance, rel=0.04)


def test_rows_are_drawn_with_the_stated_probabilities(scores):
    sampled, repeats = Sampled(2, 150, scores), 3000
    seen = np.zeros(sampled.xi.size)
    for _ in range(repeats):
        sampled.errors(1)
        seen[sampled.reduced.sketch.drawn[0]] += 1
    expected = 1 - (1 - sampled.xi) ** 150
    assert seen / repeats == pytest.approx(expected, abs=4.5 * np.sqrt(0.25 / repeats))


def test_errors_fall_as_the_square_root_of_the_samples(scores):
    counts, gram, simulation = np.array([400, 3200, 25_600]), [], []
    for samples in counts:
        sampled = Sampled(2, int(samples), scores)
        reports = [sampled.problem.error_report() for _ in range(60)]
        gram.append(np.sqrt(np.mean([report.gram**2 for report in reports])))
        simulation.append(np.mean([report.simulation for report in reports]))
        deviation = np.sqrt(analysis.sketch_variance(sampled.ops.X, samples, sampled.xi))
        assert gram[-1] == pytest.approx(deviation / np.linalg.norm(sampled.ops.G), rel=0.1)
        fraction = np.mean([report.sampled_fraction for report in reports])
        assert fraction == pytest.approx(np.mean(1 - (1 - sampled.xi) ** samples), rel=0.02)
    for errors in (gram, simulation):
        assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)
