import os
import subprocess
import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import rfem_dolfinx as rfem


class Medium:
    """Diffusion on a square, whose left and right halves have random conductivities."""

    def __init__(self, comm=MPI.COMM_SELF, n=8, offset=0.0, outputs=True, **options):
        domain = mesh.create_unit_square(comm, n, n)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.p = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.left = self.p.function_space.tabulate_dof_coordinates()[:, 0] < 0.5
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = self.p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.L = fem.Constant(domain, 1.0) * v * ufl.dx
        sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1], 0))
        self.bcs = [fem.dirichletbc(offset, sides, V)]
        self.problem = rfem.SketchedProblem(
            self.a,
            self.L,
            coefficient=self.p,
            bcs=self.bcs,
            outputs=[self.L, rfem.PointValues([[0.25, 0.75, 0]])] if outputs else None,
            **options,
        )

    def field(self, logarithms):
        return np.exp(np.where(self.left, *logarithms))

    def draw(self, rng):
        return self.field(rng.uniform(-1, 1, 2))

    def brute_force(self, fields):
        """Solutions and outputs by DOLFINx alone."""
        direct = LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            petsc_options_prefix="uq_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )
        rows = []
        for field in fields:
            self.p.x.array[:] = field
            rows.append(direct.solve().x.array.copy())
        rows = np.array(rows)
        (node,) = fem.locate_dofs_geometrical(
            self.V, lambda x: np.isclose(x[0], 0.25) & np.isclose(x[1], 0.75)
        )
        integral = rows @ fem.assemble_vector(fem.form(self.L)).array
        return rows, np.column_stack([integral, rows[:, node]])


def crude(**options):
    """A medium whose sketch is plainly biased."""
    return Medium(basis=rfem.LaplacianBasis(2), sketch=rfem.RegionSketch(1), **options)


def generators(seed, count):
    return map(np.random.default_rng, np.random.SeedSequence(seed).spawn(count))


@pytest.fixture(scope="module")
def medium():
    return Medium(max_error=None)


def test_correcting_every_sample_is_plain_monte_carlo():
    medium = crude()
    result = rfem.monte_carlo(medium.problem, medium.draw, 70, corrections=70, seed=5)
    references = medium.brute_force(map(medium.draw, generators(5, 70)))
    for estimate, values in zip((result.solution, result.outputs), references):
        np.testing.assert_allclose(estimate.mean, values.mean(axis=0), rtol=1e-5, atol=1e-12)
        np.testing.assert_allclose(
            estimate.variance, values.var(axis=0, ddof=1), rtol=1e-4, atol=1e-20
        )


@pytest.mark.parametrize("make", [partial(Medium, max_error=None), crude])
def test_intervals_cover_the_brute_force_moments(make):
    medium = make()
    nodes, weights = np.polynomial.legendre.leggauss(8)
    weights = np.outer(weights, weights).ravel()
    fields = np.array([medium.field((s, t)) for s in nodes for t in nodes])
    truth = np.hstack(medium.brute_force(fields))
    mean = np.average(truth, axis=0, weights=weights)
    variance = np.average((truth - mean) ** 2, axis=0, weights=weights)

    covered = []
    for seed in range(200):
        result = rfem.monte_carlo(medium.problem, medium.draw, 200, seed=seed)
        parts = result.solution, result.outputs
        low, high = np.hstack([part.mean_interval for part in parts])
        least, most = np.hstack([part.variance_interval for part in parts])
        covered.append([(low <= mean) & (mean <= high), (least <= variance) & (variance <= most)])
    means, variances = np.mean(covered, axis=0)[:, variance > 1e-20]
    for coverage in (means[-2], means[-1], means.mean(), variances.mean()):
        assert 0.90 <= coverage <= 0.99
    assert means.min() > 0.85

    if make is crude:  # its sketch alone is off by more than the interval allows, at some nodes
        with warnings.catch_warnings(action="ignore", category=rfem.AccuracyWarning):
            biased = np.average(medium.problem.solve_many(fields), axis=0, weights=weights)
        assert (np.abs(biased - mean[:-2]) > (high - low)[:-2] / 2).any()


@pytest.mark.parametrize("corrections", [None, 64])
def test_an_output_that_the_sketch_loses_is_estimated_from_the_accurate_samples(corrections):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 200)
    V, Q = (fem.functionspace(domain, each) for each in (("Lagrange", 1), ("DG", 0)))
    p, u, v = fem.Function(Q), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (p * u.dx(0) * v.dx(0) + 800 * u * v) * ufl.dx
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    L, points = fem.Constant(domain, 0.0) * v * ufl.dx, [[0.05], [1.0]]
    problem = rfem.SketchedProblem(
        a,
        L,
        coefficient=p,
        bcs=bcs,
        outputs=[rfem.PointValues(points)],
        basis=rfem.EnrichedBasis(3),
    )

    def draw(rng):
        return np.full(200, rng.uniform(0.8, 1.2))

    # Each node's value is a fixed share of the one before, less what the far end sends back.
    ratios = 800 / 200**2 / np.array([draw(rng)[0] for rng in generators(1, 64)])
    rates = np.arccosh((1 + ratios / 3) / (1 - ratios / 6))
    near, far = np.cosh(190 * rates) / np.cosh(200 * rates), 1 / np.cosh(200 * rates)
    assert far.mean() < 1e-11
    found = rfem.monte_carlo(problem, draw, 64, corrections=corrections, seed=1).outputs
    far = far[: corrections or 32]
    np.testing.assert_allclose(found.mean, [near.mean(), far.mean()], rtol=1e-3)
    assert found.variance[1] == pytest.approx(far.var(ddof=1), rel=1e-3, abs=0)
    assert 0 < found.mean_interval[0, 1] < far.mean() < found.mean_interval[1, 1] < 3 * far.mean()


def test_a_draw_may_set_parameters_alone_where_there_is_no_coefficient():
    medium = Medium()
    medium.p.x.array[:], load = 1.0, medium.L.constants()[0]
    unit, drawn = medium.brute_force([medium.p.x.array])[1][0, 0], []
    output = ufl.TestFunction(medium.V) * ufl.dx
    problem = rfem.SketchedProblem(
        medium.a, medium.L, bcs=medium.bcs, parameters=[load], outputs=[output]
    )

    def draw(rng):
        load.value = rng.normal()
        drawn.append(float(load.value))

    mean = rfem.monte_carlo(problem, draw, 10, seed=0).outputs.mean
    assert mean == pytest.approx([np.mean(drawn) * unit])


def test_the_audits_are_silent_during_a_run_and_not_after():
    medium = crude()
    with warnings.catch_warnings(action="error", category=rfem.AccuracyWarning):
        rfem.monte_carlo(medium.problem, lambda rng: medium.field(rng.uniform(-3, 3, 2)), 50)
    with pytest.warns(rfem.AccuracyWarning):
        medium.problem.solve(medium.field((-3, 3)))


def test_a_seed_repeats_and_no_seed_does_not(medium):
    def mean(seed):
        return rfem.monte_carlo(medium.problem, medium.draw, 100, seed=seed).outputs.mean.tolist()

    assert mean(1) == mean(1) != mean(2)
    assert mean(np.random.default_rng(1)) == mean(np.random.default_rng(1))
    assert mean(None) != mean(None)


def test_draw_may_refill_a_function_or_return_a_list(medium):
    reused = fem.Function(medium.p.function_space)

    def refill(rng):
        reused.x.array[:] = medium.draw(rng)
        return reused

    expected = rfem.monte_carlo(medium.problem, medium.draw, 100, seed=0).solution
    for draw in (refill, lambda rng: medium.draw(rng).tolist()):
        result = rfem.monte_carlo(medium.problem, draw, 100, seed=0).solution
        np.testing.assert_array_equal(result.variance, expected.variance)


def test_a_large_offset_moves_the_mean_and_leaves_the_variance():
    plain, shifted = (
        rfem.monte_carlo(medium.problem, medium.draw, 100, seed=0)
        for medium in (crude(outputs=False), crude(outputs=False, offset=1e5))
    )
    assert shifted.outputs is None
    np.testing.assert_allclose(shifted.solution.mean - 1e5, plain.solution.mean, atol=5e-5)
    np.testing.assert_allclose(shifted.solution.variance, plain.solution.variance, atol=1e-5)


def test_memory_does_not_grow_with_the_samples(medium):
    def peak(samples):
        tracemalloc.start()
        rfem.monte_carlo(medium.problem, medium.draw, samples, corrections=8, seed=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    rfem.monte_carlo(medium.problem, medium.draw, 100)
    assert peak(4000) < 1.5 * peak(200)


@pytest.mark.parametrize(
    ("arguments", "fault", "message"),
    [
        ({"samples": 1}, ValueError, "samples must be at least 2"),
        ({"samples": 1e3}, TypeError, "samples must be an integer"),
        ({"corrections": 0}, ValueError, "corrections must be at least 2"),
        ({"corrections": 11}, ValueError, r"at most samples \(10\)"),
        ({"seed": -1}, ValueError, "seed must not be negative"),
        ({"seed": 0.5}, TypeError, "seed must be an integer"),
        ({"comm": 2}, TypeError, "comm must be an MPI communicator"),
        ({"problem": None}, TypeError, "must be a SketchedProblem"),
        ({"draw": np.ones(128)}, TypeError, "draw must be a function"),
        ({"draw": lambda rng: None}, ValueError, "sample 0 from draw"),
        ({"draw": lambda rng: np.ones((2, 128))}, ValueError, r"shape \(2, 128\)"),
        ({"draw": lambda rng: np.ones(128, complex)}, ValueError, "complex values"),
        ({"draw": lambda rng: np.ones(5)}, ValueError, "length 5, but a field has 128"),
    ],
)
def test_bad_arguments_are_named(medium, arguments, fault, message):
    good = {"problem": medium.problem, "draw": medium.draw, "samples": 10, "seed": 0}
    with pytest.raises(fault, match=message):
        rfem.monte_carlo(**good | arguments)


def test_a_bad_field_is_named_by_its_sample(medium):
    def draw(rng):
        return medium.draw(rng) * (-1 if rng.bit_generator.seed_seq.spawn_key == (100,) else 1)

    with pytest.raises(ValueError, match="sample 100 has -"):
        rfem.monte_carlo(medium.problem, draw, 200)


def on_three_ranks():
    world = MPI.COMM_WORLD
    whole, distributed = Medium(max_error=None), Medium(world, max_error=None)

    # With 2 corrections, one rank has none; with 2 samples, it has nothing at all.
    for samples, corrections in [(500, 2), (2, 2)]:
        options = {"corrections": corrections, "seed": 3}
        alone = rfem.monte_carlo(whole.problem, whole.draw, samples, **options)
        shared = rfem.monte_carlo(whole.problem, whole.draw, samples, comm=world, **options)
        for one, other in [(alone.solution, shared.solution), (alone.outputs, shared.outputs)]:
            for name, value in vars(one).items():
                np.testing.assert_allclose(getattr(other, name), value, rtol=1e-3, atol=1e-6)

    spread = rfem.monte_carlo(distributed.problem, distributed.draw, 40, corrections=40, seed=3)
    rows, outputs = whole.brute_force(map(whole.draw, generators(3, 40)))
    np.testing.assert_allclose(spread.outputs.mean, outputs.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(
        rfem.to_input_order(distributed.V, spread.solution.variance),
        rfem.to_input_order(whole.V, rows.var(axis=0, ddof=1)),
        atol=1e-6,
    )

    for medium, comm in [(whole, world), (distributed, None)]:
        unseeded = rfem.monte_carlo(medium.problem, medium.draw, 10, comm=comm)
        assert np.ptp(world.allgather(unseeded.outputs.mean), axis=0).max() < 1e-12

        class Unpicklable(Exception):
            pass

        def broken(rng, medium=medium):
            if world.rank == 1:
                raise Unpicklable("no such rock")
            return medium.draw(rng)

        def negative(rng, medium=medium):
            return medium.draw(rng) * (-1 if world.rank == 2 else 1)

        with pytest.raises(Exception, match="no such rock"):
            rfem.monte_carlo(medium.problem, broken, 10, comm=comm)
        with pytest.raises(ValueError, match="positive"):
            rfem.monte_carlo(medium.problem, negative, 10, comm=comm)
        with pytest.raises(ValueError, match="the same on every rank"):
            rfem.monte_carlo(medium.problem, medium.draw, 10 + world.rank, comm=comm)

    Q, problem = distributed.p.function_space, distributed.problem
    with pytest.warns(UserWarning, match="the same values on two ranks"):
        rfem.monte_carlo(problem, lambda rng: rng.uniform(1, 2, distributed.p.x.array.size), 2)
    with warnings.catch_warnings(action="error"):
        rfem.monte_carlo(problem, lambda rng: rfem.from_input_order(Q, rng.uniform(1, 2, 128)), 2)

    one_group = rfem.monte_carlo(problem, distributed.draw, 40, corrections=40, seed=3, comm=world)
    np.testing.assert_allclose(one_group.outputs.mean, spread.outputs.mean, rtol=1e-5)
    other = Medium(n=4) if world.rank else whole
    with pytest.raises(ValueError, match="the same mesh"):
        rfem.monte_carlo(other.problem, other.draw, 10, comm=world)


def test_shared_samples_and_a_distributed_mesh_agree_with_one_rank():
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py", Path(__file__)]
    done = subprocess.run(
        command, env=dict(os.environ), capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    on_three_ranks()
