"""A problem as a function in PyTorch."""

import numpy as np
import pytest
from any_forms import gap
from differentiated import Rich, cubic

from rfem_dolfinx.interop import torch_function

torch = pytest.importorskip("torch", reason="needs PyTorch, such as conda-forge's pytorch-cpu")
pytestmark = [pytest.mark.conda, pytest.mark.usefixtures("quick_compiles")]


@pytest.fixture(scope="module")
def rich():
    c = Rich(loads=True, functionals=True, n=3)
    c.field = c.prior(log=True)
    return c, c.problem(prior=c.field)


@pytest.mark.parametrize("outputs", [False, True])
def test_values_are_dolfinxs_and_gradcheck_passes_for_every_kind_of_input(rich, outputs):
    c, problem = rich
    f, queries = torch_function(problem, c.variables, outputs=outputs), c.queries(2)
    c.assign(queries, 1)
    assert gap(f(*queries.values()).numpy()[1], c.stock(outputs)) < 1e-8
    # The fields are a batch, over which the others broadcast.
    given = [rows if source is c.p else rows[0] for source, rows in queries.items()]
    tensors = [torch.tensor(each, requires_grad=True) for each in given]
    assert torch.autograd.gradcheck(f, tensors, fast_mode=True)
    g, xi = torch_function(problem, [c.field, c.level], outputs=outputs), torch.ones(6).double()
    assert torch.autograd.gradcheck(lambda xi: g(xi, 0.3), xi.requires_grad_(), fast_mode=True)


def test_a_network_in_float32_gets_its_gradient_from_one_solve_of_each_field(rich):
    c, problem = rich
    f, layer = torch_function(problem, outputs=True), torch.nn.Linear(2, len(c.p.x.array))
    features, before = torch.linspace(-1, 1, 18).reshape(9, 2), problem.counts["direct"]
    values = f(layer(features))
    values.sum().backward()
    assert values.dtype == torch.float32
    assert problem.counts["direct"] - before == 9
    expected = problem.gradient(layer(features).detach().numpy()).T @ features.numpy()
    assert gap(layer.weight.grad.numpy(), expected) < 1e-5


def test_a_nonlinear_problem_has_the_slopes_of_its_closed_form():
    u = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    f, p = torch_function(cubic(), outputs=True), (u + u**3).requires_grad_()
    values = f(p)
    values.sum().backward()
    assert gap(values.detach().numpy(), torch.column_stack([u, u**2]).numpy()) < 1e-8
    assert gap(p.grad.numpy(), ((1 + 2 * u) / (1 + 3 * u**2)).numpy()) < 1e-8


def test_bad_inputs_and_second_derivatives_are_errors(rich):
    c, problem = rich
    f, field = torch_function(problem), torch.ones(len(c.p.x.array), requires_grad=True)
    with pytest.raises(ValueError, match="field 1"):
        f(torch.stack([field, np.nan * field]))
    with pytest.raises(ValueError, match="input 0 has shape"):
        f(field[1:])
    (slope,) = torch.autograd.grad(f(field).square().sum(), field, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        slope.sum().backward()
