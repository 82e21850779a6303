"""The problem as the user wrote it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.forms.blocks import spaces_of
from rfem_dolfinx.forms.compiling import by_rule, reusable


@dataclass(frozen=True)
class Forms:
    """What the user wrote.

    Attributes:
        a: The bilinear form.
        L: The load, or None.
        coefficient: A Function, a Constant, a tuple of Constants, or None.
        bcs: The Dirichlet conditions.
        outputs: Linear forms, functionals and `PointValues`.
        space: The solution's space, or that of its first block.
        parameters: The other Functions and Constants that change between queries.
        loads: Linear forms and `PointSources`, each to be added to L, or None.
        constraints: What ties some dofs to others.
        unknowns: The Function that stands for each block of the solution, in F and in outputs
            that are functionals.
        F: The residual, if the problem is not linear. Then a is its tangent, L is ``-F``, and the
            unknowns are among the parameters.
        J: What Newton's method steps with, if that is not the tangent.
        newton_steps: The most steps that it takes.
        form_compiler_options: As for ``LinearProblem``.
        jit_options: As for ``LinearProblem``.
        petsc_options: As for ``LinearProblem``.
        petsc_options_prefix: As for ``LinearProblem``.
    """

    a: ufl.Form
    L: Any
    coefficient: Any
    bcs: Sequence[fem.DirichletBC]
    outputs: Sequence[Any]
    space: fem.FunctionSpace
    parameters: Sequence[Any] = ()
    loads: Sequence[Any] | None = None
    constraints: Sequence[Any] = ()
    unknowns: Sequence[fem.Function] = ()
    F: ufl.Form | None = None
    J: ufl.Form | None = None
    newton_steps: int = 0
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    petsc_options: dict[str, Any] | None = None
    petsc_options_prefix: str | None = None

    @cached_property
    def spaces(self) -> tuple[fem.FunctionSpace, ...]:
        """The space of each block of the solution."""
        return spaces_of(self.a)

    def named(self) -> dict[str, ufl.Form]:
        """Return all the UFL forms, by what a message calls them."""
        every = (
            {"a": self.a, "the load L": self.L} if self.F is None else {"F": self.F, "J": self.J}
        )
        every |= {f"loads[{i}]": each for i, each in enumerate(self.loads or ())}
        every |= {f"outputs[{i}]": each for i, each in enumerate(self.outputs)}
        return {n: f for n, f in every.items() if isinstance(f, ufl.Form) and not f.empty()}

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile a form with the user's options. Collective."""
        return fem.form(form, **self._options())

    def assemble(self, form: ufl.Form) -> np.ndarray:
        """Return a linear form's unassembled vector. Collective."""
        space = form.arguments()[0].ufl_function_space()
        index_map = space.dofmap.index_map
        # A plain array, since each of DOLFINx's vectors holds communicators, of which MPI has few.
        result = np.zeros((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)
        for part in by_rule(reusable(form, space.mesh)):
            fem.assemble_vector(result, self.compile(part))
        return result

    def evaluate(self, expression: Any, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Evaluate a UFL expression at the same reference points in some cells. Collective."""
        mesh = self.space.mesh
        compiled = fem.Expression(expression, points, comm=mesh.comm, **self._options())
        return np.asarray(compiled.eval(mesh, cells))

    def _options(self) -> dict[str, Any]:
        # Copies, since DOLFINx writes into the dictionaries that it is given.
        return {
            "form_compiler_options": dict(self.form_compiler_options or {}),
            "jit_options": dict(self.jit_options or {}),
        }
