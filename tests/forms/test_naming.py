"""Messages quote a form as a script writes it."""

import pytest
import ufl
from cases import Case
from dolfinx import fem
from ufl import dot, grad, inner

import rfem_dolfinx as rfem
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.forms.variables import Sources


@pytest.mark.parametrize(
    ("form", "text"),
    [
        (lambda c: c.a, "k * inner(grad(u), grad(v)) * dx"),
        (lambda c: dot(c.p * grad(c.u), grad(c.v)) * c.dx(2), "dot(k * grad(u), grad(v)) * dx(2)"),
        (lambda c: (1 - c.p) ** 3 / c.x[0] * c.v * c.ds(1), "(1 - k)**3 / x[0] * v * ds(1)"),
        (lambda c: -c.f * c.u.dx(0) * c.v, "-Constant(1) * grad(u)[0] * v"),
        (lambda c: ufl.conditional(c.p < 1, 2, ufl.exp(c.p)), "conditional(k < 1, 2, exp(k))"),
        (lambda c: c.v("+") * ufl.dS, "v('+') * dS"),
    ],
)
def test_ufl_is_written_as_in_a_script(form, text):
    assert quote(form(Case(n=2))) == text


def test_unnamed_functions_are_told_apart():
    case = Case(n=2)
    p, q, first, second = (fem.Function(case.V) for _ in range(4))
    text = quote(ufl.as_vector([p, q, first, second, fem.Function(case.Q)]), Sources(p, [q]))
    assert text == "[coefficient, parameters[0], <P1 Function 1>, <P1 Function 2>, <DG0 Function>]"


def test_a_refusal_names_the_coefficient_that_has_no_name():
    case = Case(n=2)
    case.p = fem.Function(case.Q)
    case.a = case.p * inner(grad(case.u), grad(case.v)) * case.dx
    case.L = ufl.avg(case.p * case.v) * ufl.dS
    with pytest.raises(
        rfem.UnsupportedFormError, match=r"\(coefficient \* v\)\('\+'\).* dS of the load"
    ):
        case.sketched(route="sketch")
