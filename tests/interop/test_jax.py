"""A problem as a function in JAX."""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from any_forms import Posed, gap, left
from cases import COMM
from differentiated import Rich, cubic
from dolfinx import fem

import rfem_dolfinx as rfem
from rfem_dolfinx.interop import jax_function

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(scope="module")
def rich():
    c = Rich(loads=True, functionals=True)
    c.field = c.prior(log=True)
    return c, c.problem(prior=c.field)


@pytest.mark.parametrize("outputs", [False, True])
def test_values_are_dolfinxs_and_check_grads_passes_for_every_kind_of_input(rich, outputs):
    from jax.test_util import check_grads

    c, problem = rich
    f, queries = jax_function(problem, c.variables, outputs=outputs), c.queries(3)
    c.assign(queries, 2)
    assert gap(np.asarray(f(*queries.values()))[2], c.stock(outputs)) < 1e-8
    check_grads(f, [rows[0] for rows in queries.values()], 1, modes=["rev"])
    g = jax_function(problem, [c.level, c.field], outputs=outputs)
    check_grads(g, (0.3, np.random.default_rng(0).normal(size=(5, 6))), 1, modes=["rev"])


def test_vmap_makes_one_batch_whose_factors_serve_the_backward_pass(rich, monkeypatch):
    c, problem = rich
    f, calls, vjp = jax_function(problem, [c.p, c.decay], outputs=True), [], problem.vjp
    monkeypatch.setattr(problem, "vjp", lambda p, **rest: calls.append(len(p)) or vjp(p, **rest))
    fields = c.draw(c.p, 6, 0)
    slopes = jax.grad(lambda p, decay: jnp.sum(f(p, decay) ** 2) / 2, argnums=(0, 1))
    found = jax.jit(jax.vmap(jax.vmap(slopes, (0, None)), (0, None)))(fields.reshape(2, 3, -1), 0.7)
    assert calls == [6]
    given = {"p": fields, "parameters": {c.decay: np.full(6, 0.7)}}
    expected = problem.gradient(**given, weights=problem.output(**given), wrt=[c.p, c.decay])
    for mine, theirs in zip(found, expected):
        assert gap(np.reshape(mine, theirs.shape), theirs) < 1e-10
    rows = jax.jacrev(f)(fields[0], c.decay.value)
    assert gap(np.asarray(rows), problem.jacobian(fields[0])) < 1e-8


def test_other_variables_are_read_at_each_solve_and_kept_for_its_derivative(rich):
    c, problem = rich
    f, field = jax.jit(jax_function(problem, outputs=True)), c.draw(c.p, 1, 0)[0]
    for level in (0.1, 2.0):
        c.level.value = level
        values, pull_back = jax.vjp(f, field)
        assert gap(np.asarray(values), problem.output(field)) < 1e-10
    expected, c.level.value = problem.gradient(field), 0.4
    for _ in range(2):  # The second pass finds no factors waiting.
        assert gap(np.asarray(pull_back(jnp.ones(c.shape))[0]), expected) < 1e-10


def test_scan_differentiates_through_time():
    c, steps = Posed(), 6
    u, v = c.space(c.element("P", 1))
    before, rate = fem.Function(c.V), fem.Constant(c.mesh, 1.0)
    c.a, c.L = (1 + rate * c.p) * u * v * ufl.dx, before * v * ufl.dx
    f = jax_function(c.sketched(parameters=[before, rate]), [c.p, before, rate])

    def last(rate):
        step = lambda state, _: (f(jnp.ones(50), state, rate), None)  # noqa: E731
        return jax.lax.scan(step, jnp.ones(36), length=steps)[0].mean()

    rates = np.array([0.1, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last)))(rates)
    assert values == pytest.approx((1 + rates) ** -steps, rel=1e-10)
    assert slopes == pytest.approx(-steps * (1 + rates) ** -(steps + 1), rel=1e-10)


def test_a_nonlinear_problem_has_the_slopes_of_its_closed_form():
    f, u = jax_function(cubic(), outputs=True), np.array([0.5, 1.0, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda p: f(p).sum())))(u + u**3)
    assert gap(np.asarray(values), u + u**2) < 1e-8
    assert gap(np.asarray(slopes), (1 + 2 * u) / (1 + 3 * u**2)) < 1e-8


def test_single_precision_stays_single(rich):
    c, problem = rich
    jax.config.update("jax_enable_x64", False)
    f, field = jax_function(problem, outputs=True), c.draw(c.p, 1, 0)[0]
    slope = jax.grad(lambda p: f(p).sum())(field)
    assert slope.dtype == f(field).dtype == np.float32
    assert gap(np.asarray(slope), problem.gradient(field)) < 1e-5


def test_bad_inputs_and_failed_solves_are_errors():
    c = Posed()
    u, v = c.space(c.element("P", 1))
    c.a, c.L = c.p * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    wall = c.hold(c.V, left, lambda x: x[1])
    problem = c.sketched(parameters=[wall])
    f = jax_function(problem, [c.p, wall])
    with pytest.raises(Exception, match=r"must be positive.*field 1"):
        jax.jit(f)(np.outer([1, -1], np.ones(50)), np.ones(36)).block_until_ready()
    for arrays, message in [
        ((np.ones(49), np.ones(36)), r"input 0 has shape \(49,\), but needs \(50,\)"),
        ((np.ones((2, 50)), np.ones((3, 36))), "batches of different shapes"),
        ((np.ones(50), 1j * np.ones(36)), "must be real"),
        ((np.ones(50),), "takes 2 arrays, not 1"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            f(*arrays)
    for options, message in [
        ({"inputs": [c.p, c.p]}, "none of them twice"),
        ({"inputs": [fem.Function(c.V)]}, r"inputs\[0\].* is neither"),
        ({"outputs": True}, "no outputs"),
        ({"rtol": 2}, "rtol must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            jax_function(problem, **options)
    assert np.isfinite(f(np.ones(50), np.ones(36))).all()


@pytest.mark.ranks
@pytest.mark.skipif(COMM.size == 1, reason="needs a distributed mesh")
def test_a_distributed_mesh_is_refused():
    with pytest.raises(ValueError, match="COMM_SELF"):
        rfem.interop.jax_function(Rich().problem())


def test_neither_package_is_imported_until_it_is_needed():
    script = (
        "import sys, rfem_dolfinx as rfem; rfem.interop.jax_function;"
        "assert not {'jax', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
