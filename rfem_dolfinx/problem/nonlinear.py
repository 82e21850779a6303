"""`NonlinearProblem`: its construction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import ufl
from dolfinx import fem

from rfem_dolfinx import arguments
from rfem_dolfinx.arguments import Default
from rfem_dolfinx.forms.spaces import ranks_of
from rfem_dolfinx.options import PointValues
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.preparation import prepare_nonlinear
from rfem_dolfinx.problem.base import Variable
from rfem_dolfinx.problem.derivatives import Differentiable
from rfem_dolfinx.problem.transient import Transient
from rfem_dolfinx.query.route import EXACT


class NonlinearProblem(Differentiable, Transient):
    """A nonlinear problem ``F(u, v; p) = 0``, to be solved for many coefficient fields p.

    Newton's method runs on several fields at once, each with its own line search. Every field
    starts from the present values of ``u``, or from its row in ``parameters={u: rows}``, and in
    `evolve` from the step before. Only `solve` writes to ``u``, and only if it succeeds.

    The methods are `SketchedProblem`'s, and every answer is the full model's. ``rtol`` bounds the
    error of a solution in the L2 norm, and outputs are those of that solution. A field that fails
    raises `ConvergenceError`, once all the others have been written to ``out``.

    Args:
        F: The residual, or a list with one for each block.
        u: The ``Function`` that stands for the solution in ``F``, or a list of them for blocks.
        coefficient: As for `SketchedProblem`.
        bcs: The Dirichlet conditions.
        J: The matrix to step with. By default it is the derivative of ``F``, which the problem's
            own derivatives always use.
        parameters: As for `SketchedProblem`.
        outputs: Linear forms, functionals of ``u``, and `PointValues`.
        prior: A `RandomField` on the coefficient's space, so that ``xi`` may stand for a field.
        constraints: As for `SketchedProblem`.
        rtol: The tolerance of every call that gives none.
        petsc_options: ``snes_max_it`` limits Newton's steps, to 50 by default. SNES's other options
            have no effect, and the rest govern any fall-back for a linear solve.
        petsc_options_prefix: As for DOLFINx's ``NonlinearProblem``.
        form_compiler_options: As for DOLFINx's ``NonlinearProblem``.
        jit_options: As for DOLFINx's ``NonlinearProblem``.

    Attributes:
        u: The ``Function`` that `solve` starts from and fills.
        bcs: The list of conditions. If it changes, the next call rebuilds the problem.

    Raises:
        UnsupportedFormError: If ``F`` is no residual in ``u``, or the forms are not covered.
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        *,
        coefficient: Variable | Sequence[fem.Constant] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | Sequence[Sequence[ufl.Form]] | None = None,
        parameters: Sequence[Variable] | None = None,
        outputs: Sequence[ufl.Form | PointValues] | None = None,
        prior: Any = None,
        constraints: Sequence[Any] | None = None,
        rtol: float | None = EXACT,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        forms = arguments.read_nonlinear_forms(
            *(F, u, J, coefficient, bcs, outputs, parameters, constraints),
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        rtol = EXACT if rtol is None else rtol
        request = arguments.read_request(forms, rtol, Default.MAX_ERROR, None, "L2")
        self._start(forms, bcs, prior)
        self.u = list(forms.unknowns) if len(forms.unknowns) > 1 else forms.unknowns[0]
        with limited_blas(ranks_of(forms.space.mesh)):
            variables = arguments.read_variables(forms, prior)
            plan = arguments.make_plan(variables.coefficient.reader, None, None, None, None, None)
            self._adopt(prepare_nonlinear(forms, variables, request, plan))

    def rebuild(self) -> None:
        """Read the forms and ``bcs`` again, after data that is not a parameter has changed."""
        with self._lock, limited_blas(self._ranks):
            before = self._driver
            old = before.discretisation
            forms = replace(old.forms, bcs=arguments.as_tuple(self.bcs))
            self._adopt(prepare_nonlinear(forms, old.variables, before.request, before.sketch.plan))
            self._driver.stream.counts = before.stream.counts
            before.full.solvers.destroy()

    def __repr__(self) -> str:
        return self._summary

    def _adopt(self, driver: Any) -> None:
        super()._adopt(driver)
        self._summary = (
            f"NonlinearProblem(unknowns={driver.full.layout.unknowns}, "
            f"rtol={driver.request.rtol:g})"
        )
