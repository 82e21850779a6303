"""It is the weight that must be positive, or the tensor positive definite, and not the values."""

import numpy as np
import pytest
from catalogue import FORMS

pytestmark = [
    pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning"),
    pytest.mark.usefixtures("quick_compiles"),
]
DEFINITE = "positive definite tensor"
# For each form: odd values for a cell that are fine, and values that are not, with the reason.
VALUES = {
    "exponential": ([-9.0, 0.0], {800.0: "weight exp", -800.0: "weight exp", -np.inf: "finite"}),
    "reciprocal": ([1e-3], {0.0: r"weight \(1 / p\)", -1.0: "positive", np.inf: "finite"}),
    "simp": ([0.0, -0.05], {-0.2: "weight .* must be positive", np.nan: "finite"}),
    "diagonal_tensor": ([], {(1, 0, 1): "positive", (1, 1, -1): "positive"}),
    "tensor_stored_whole": (
        [(1, -0.9, -0.9, 1)],
        {(1, 2, 2, 1): DEFINITE, (-1, 0, 0, -1): DEFINITE, (1, 0.5, 0, 1): "symmetric"},
    ),
    "tensor_stored_symmetric": ([(1, 0, 1)], {(1, 1, 1): DEFINITE, (1, np.nan, 1): "finite"}),
    "tensor_stored_as_vector": (
        [(1, 1, 1, 0.6, 0.6, 0.6)],
        {(1, 1, 1, -0.6, -0.6, -0.6): DEFINITE},
    ),
    "blend_of_two_tensors": ([0.0, -0.5, 4.0], {5.0: DEFINITE, -0.9: DEFINITE}),
    "tensor_with_a_fixed_off_diagonal": ([(0.6, 0.6)], {(0.4, 0.4): DEFINITE}),
    "diffusion_and_absorption": ([(1, 0)], {(0, 1): "positive", (1, -1e-30): "positive or zero"}),
    "lame_parameters_on_rollers": ([(0, 1), (-0.5, 1)], {(-1.5, 1): DEFINITE, (1, 0): "positive"}),
    "young_and_poisson": (
        [(7e10, 0.0), (7e10, -0.4), (7e10, 0.49)],
        {(7e10, 0.5): "finite", (7e10, 0.6): DEFINITE, (-7e10, 0.3): "positive"},
    ),
}


@pytest.mark.parametrize("name", VALUES)
def test_a_cell_is_accepted_or_named(name):
    (case, make), (good, bad) = FORMS[name](), VALUES[name]
    problem, field = case.sketched(max_error=None, reference=make(0, 0.0)), make(1, 0.3)
    cell = field.reshape(len(case.cells), -1)[17]
    for cell[:], reason in bad.items():
        for solve in (problem.solve, problem.solve_exact, problem.estimate_error):
            with pytest.raises(ValueError, match=f"{reason}.*field 0 has .* in cell 17, near"):
                solve(field)
        with pytest.raises(ValueError, match=f"{reason}.*field 9 has .* in cell 17"):
            problem.solve_many([make(0, 0.3)] * 9 + [field])
    for cell[:] in good:
        assert case.error(problem.solve(field, rtol=1e-8), case.exact(field)) < 1e-8
        assert case.error(problem.solve(field), case.exact(field)) < 0.05


@pytest.mark.parametrize("name", VALUES)
def test_a_coefficient_that_was_never_filled_gets_a_reference(name):
    case, make = FORMS[name]()
    problem, field = case.sketched(max_error=None), make(1, 0.3)
    assert not case.p.x.array.any()
    assert case.error(problem.solve(field), case.exact(field)) < 0.05
    assert case.error(problem.solve(field, rtol=1e-8), case.exact(field)) < 1e-8


@pytest.mark.parametrize("name", ["simp", "voigt_notation_with_simp"])
def test_a_design_with_voids_is_solved_and_differentiated(name):
    case, _ = FORMS[name]()
    design = 1.0 * (np.abs(case.midpoints[:, 1] - 0.5) < 0.3)
    problem, exact = (
        case.sketched(max_error=None, reference=design, outputs=[case.L]),
        case.exact(design),
    )
    assert case.error(problem.solve(design), exact) < 1e-5
    assert case.error(problem.solve(design, rtol=1e-8), exact) < 1e-8
    for rtol in (None, 1e-8):
        gradient = problem.gradient(design, rtol=rtol)
        assert (gradient[design == 0] == 0).all()
        assert gradient[design == 1].sum() < 0


def test_values_outside_the_coefficients_subdomain_may_be_zero():
    case, make = FORMS["fixed_material"]()
    field = make(0, 0.3) * (case.cell_tags.values == 1)
    problem = case.sketched(max_error=None, outputs=[case.L])
    assert case.error(problem.solve(field), case.exact(field)) < 1e-2
    assert not problem.gradient(field)[field == 0].any()
