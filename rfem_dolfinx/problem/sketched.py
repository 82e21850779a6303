"""`SketchedProblem`: its construction, its files, and what concerns its sketch."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx import arguments
from rfem_dolfinx.arguments import Default
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.spaces import ranks_of
from rfem_dolfinx.io import problem_file
from rfem_dolfinx.model import ReducedModel
from rfem_dolfinx.options import Basis, PointSources, PointValues, Sketch
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.preparation import prepare, with_prior
from rfem_dolfinx.problem.base import Variable
from rfem_dolfinx.problem.derivatives import Differentiable
from rfem_dolfinx.problem.transient import Transient
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.summary import Summary

if TYPE_CHECKING:
    from rfem_dolfinx.query.error_report import ErrorReport


class SketchedProblem(Differentiable, Transient):
    """A linear problem ``a(u, v; p) = L(v)``, to be solved for many coefficient fields p.

    Each query takes one of three routes: a sketch, conjugate gradients, or a factorisation. By
    default the plane and small solids are solved in full, to 1e-8, and larger solids by the sketch,
    within 10% in the L2 norm. ``repr`` says which, and why. Every call is collective on the mesh's
    communicator, and a fault on one rank raises on all. Threads may share a problem, in turn.

    A *field* is a ``Function``, or an array laid out like ``coefficient.x.array``, whose ghost
    entries are ignored and may be left off. For ``Constant``s it holds their values in order.
    ``None`` means the coefficient's present values. With a prior, ``xi`` may stand for a field.

    An error is the distance from the full finite element solution, over that solution's norm less
    any offset. An output's is relative to its own size. Errors are estimated, with a margin, and
    not proven: ``docs/accuracy.md`` says how, and how reliably.

    Args:
        a: Any real bilinear form on one mesh, or a list of lists of them. ``docs/forms.md`` says
            which have a sketch.
        L: The linear form. Neumann data are its ``ds`` terms. It may be None if there are loads.
        coefficient: What changes between queries: a ``Function`` in any space, a ``Constant``, or
            a list of scalar ``Constant``s. It may be left out if there are parameters.
        bcs: The Dirichlet conditions. A pure Neumann problem needs none.
        u: The ``Function`` that `solve` fills, or with blocks a list of them; with loads, a list of
            those. By default new ones.
        basis: `EnrichedBasis`, the default, or `LaplacianBasis`.
        sketch: `RegionSketch`, the default, `RowSampling` or `ExactProjection`. Naming a basis or
            a sketch asks for the sketch, also where the full model is the default.
        reference: A typical field, or one number for all cells. By default the mean of
            ``training``, else the prior's centre, else the coefficient's present values if they
            are admissible, else 1.
        training: Example fields, one to a row. They ask for the sketch, and cost a solve each.
        outputs: For `output` and its derivatives: linear forms, `PointValues`, and functionals,
            which are forms without arguments in ``u``. With one of those there is no sketch.
        seed: An int or a NumPy ``Generator``. On one rank, the default basis and sketch repeat
            without one.
        rtol: The tolerance of every call that gives none. Answers are then the full model's, or
            reduced ones that are certified to it.
        max_error: Without a tolerance, the largest error to let through. A number asks for the
            sketch, and a worse answer is repaired. None gives the plain sketch, with no audits.
        route: ``"sketch"``, ``"iterative"`` or ``"direct"`` overrules the choice of route, but not
            the accuracy: what that route cannot solve well enough still goes to another.
        norm: ``"energy"`` holds ``rtol`` and ``max_error`` in the energy norm, as fluxes and
            stresses need that are taken from the solution.
        parameters: Other ``Constant``s and ``Function``s that change between queries, in ``a``,
            ``L``, ``bcs``, ``loads`` or ``outputs``. Each call reads their present values.
        loads: Linear forms and `PointSources`. Load j is ``L + loads[j]``, and each result gets an
            axis over the loads.
        prior: A `RandomField` on the coefficient's space, to which the offline stage is fitted.
        constraints: `Periodic` conditions, or a finalised ``dolfinx_mpc.MultiPointConstraint``.
        petsc_options: As for ``LinearProblem``. They govern `solve_exact`, and any fall-back.
        petsc_options_prefix: As for ``LinearProblem``.
        form_compiler_options: As for ``LinearProblem``.
        jit_options: As for ``LinearProblem``.

    Attributes:
        u: The ``Function`` that `solve` fills, or with loads a list of them.
        bcs: The list of conditions. If it changes, the next call rebuilds the problem.

    Raises:
        UnsupportedFormError: If the method does not cover the forms, or the route cannot serve.
    """

    _exact: Any = None
    _model: ReducedModel | None = None

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        *,
        coefficient: Variable | Sequence[fem.Constant] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        basis: Basis | None = None,
        sketch: Sketch | None = None,
        reference: Any = None,
        training: Any = None,
        outputs: Sequence[ufl.Form | PointValues] | None = None,
        seed: int | np.random.Generator | None = None,
        rtol: float | None = None,
        max_error: float | Default | None = Default.MAX_ERROR,
        route: Literal["sketch", "iterative", "direct"] | None = None,
        norm: Literal["L2", "energy"] = "L2",
        parameters: Sequence[Variable] | None = None,
        loads: Sequence[ufl.Form | PointSources] | None = None,
        prior: Any = None,
        constraints: Sequence[Any] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        forms = arguments.read_forms(
            *(a, L, coefficient, bcs, outputs, parameters, loads, constraints, u),
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        request = arguments.read_request(forms, rtol, max_error, route, norm)
        arguments.check_choices(forms, basis, sketch)
        self._start(forms, bcs, prior)
        with limited_blas(ranks_of(forms.space.mesh)):
            variables = arguments.read_variables(forms, prior)
            reader = variables.coefficient.reader
            plan = arguments.make_plan(reader, basis, sketch, reference, training, seed)
            driver = prepare(forms, variables, request, plan, reference)
            self.u = arguments.solution_functions(driver.discretisation, u)
            self._adopt(driver)

    def solve_exact(self, p: Any = None) -> Any:
        """Return PETSc's full finite element solution, in a second, reused ``Function``."""
        with self._lock:
            block = self._one(p)[0]
            rows = self._driver.solve_exact(block)
            if self._exact is None:
                self._exact = arguments.solution_functions(
                    self._driver.discretisation, None, "u_exact"
                )
            return self._filled(self._exact, rows)

    def estimate_error(self, p: Any = None) -> float:
        """Estimate the relative L2 error of the plain sketch, whichever route `solve` takes.

        It comes from a rough full solve. With loads, it is that of the worst.
        """
        with self._lock:
            block = self._one(p)[0]
            return self._driver.estimate_error(block)

    def error_report(self, p: Any = None) -> "ErrorReport":
        """Split the plain sketch's error as the paper does. This costs a full solve."""
        from rfem_dolfinx.query.error_report import error_report

        with self._lock:
            block = self._one(p)[0]
            return error_report(self._driver, block)

    def rebuild(self) -> None:
        """Read the forms and ``bcs`` again, after data that is not a parameter has changed.

        The reference field and the other arguments stay as they were. An array of training
        fields is read again.
        """
        with self._lock, limited_blas(self._ranks):
            before = self._driver
            old, plan = before.discretisation, before.sketch.plan
            forms = replace(old.forms, bcs=arguments.as_tuple(self.bcs))
            request = replace(before.request, loaded=False)
            field = plan.reference[: old.reader.padded]
            self._adopt(prepare(forms, old.variables, request, plan, field))
            self._driver.stream.counts = before.stream.counts
            self._driver.differentiated = before.differentiated
            before.full.solvers.destroy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which loads on any number of ranks."""
        with self._lock:
            self._check()
            problem_file.save(path, self._driver.sketch)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form,
        L: ufl.Form | None,
        *,
        coefficient: Variable | Sequence[fem.Constant] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        outputs: Sequence[ufl.Form | PointValues] | None = None,
        rtol: float | None = None,
        max_error: float | Default | None = Default.MAX_ERROR,
        route: Literal["sketch", "iterative", "direct"] | None = None,
        norm: Literal["L2", "energy"] = "L2",
        parameters: Sequence[Variable] | None = None,
        loads: Sequence[ufl.Form | PointSources] | None = None,
        prior: Any = None,
        constraints: Sequence[Any] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> "SketchedProblem":
        """Make a problem from a saved offline stage. The other arguments are the constructor's.

        The file holds the prior, if there was one, so ``xi`` works without it.

        Raises:
            ValueError: If the file is damaged, is of a newer format, or was saved for another mesh,
                form, load or boundary condition.
        """
        forms = arguments.read_forms(
            *(a, L, coefficient, bcs, outputs, parameters, loads, constraints, u),
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        if forms.constraints:
            raise UnsupportedFormError("a problem with constraints has no sketch to load")
        request = replace(arguments.read_request(forms, rtol, max_error, route, norm), loaded=True)
        ranks = ranks_of(forms.space.mesh)
        archive, problem = problem_file.read(path, ranks), cls.__new__(cls)
        problem._start(forms, bcs, prior)
        with limited_blas(ranks):
            model = problem_file.discretise_as_saved(forms, archive)
            problem.u = arguments.solution_functions(model, u)
            model = with_prior(model, arguments.read_variables(forms, prior).expansion)
            model, plan, built = problem_file.restore(path, archive, model)
            problem._adopt(Driver(model, request, plan, built))
        return problem

    @property
    def model(self) -> ReducedModel:
        """The `ReducedModel`, whole and in input order. Collective: read it on every rank."""
        with self._lock:
            self._check()
            sketch = self._driver.sketch
            if self._model is None or sketch.weighted.variables.parameters:
                placement = problem_file.placement_of(sketch.weighted)
                self._model = ReducedModel(problem_file.archive_of(sketch, placement))
            return self._model

    def __repr__(self) -> str:
        return str(self._summary)

    def _adopt(self, driver: Driver) -> None:
        super()._adopt(driver)
        self._summary, self._model = Summary(driver), None
