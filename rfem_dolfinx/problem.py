"""`SketchedProblem`: checks its arguments and calls the stages in order."""

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx import arguments
from rfem_dolfinx.arguments import Default
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.discretise import discretise
from rfem_dolfinx.forms.spaces import ranks_of
from rfem_dolfinx.io import problem_file
from rfem_dolfinx.io.reduced_file import to_archive
from rfem_dolfinx.model import ReducedModel
from rfem_dolfinx.offline.reference_field import choose_reference
from rfem_dolfinx.options import Basis, PointSources, PointValues, Sketch
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query import derivatives
from rfem_dolfinx.query.batch import are_several, run_batch
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.sampler import Sampler
from rfem_dolfinx.query.summary import Summary
from rfem_dolfinx.reduced.linear_forms import output_weights

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from rfem_dolfinx.query.error_report import ErrorReport

type Variable = fem.Function | fem.Constant


class _NewConditions(Exception):
    """Raised on a rank whose ``bcs`` have changed, so that all ranks rebuild together."""


class SketchedProblem:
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
        a: The bilinear form, which must be symmetric and positive definite.
        L: The linear form. Neumann data are its ``ds`` terms. It may be None if there are loads.
        coefficient: What changes between queries: a ``Function`` in any space, a ``Constant``, or
            a list of scalar ``Constant``s. It may be left out if there are parameters.
        bcs: The Dirichlet conditions. A pure Neumann problem needs none.
        u: The ``Function`` that `solve` fills, or with loads a list of them. By default new ones.
        basis: `EnrichedBasis`, the default, or `LaplacianBasis`.
        sketch: `RegionSketch`, the default, `RowSampling` or `ExactProjection`. Naming a basis or
            a sketch asks for the sketch, also where the full model is the default.
        reference: A typical field, or one number for all cells. By default the mean of
            ``training``, else the prior's centre, else the coefficient's present values if they
            are admissible, else 1.
        training: Example fields, one to a row. They ask for the sketch, and cost a solve each.
        outputs: Linear forms and `PointValues`, for `output` and its derivatives.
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

    u: Any
    bcs: Any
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
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        forms = arguments.read_forms(
            *(a, L, coefficient, bcs, outputs, parameters, loads),
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        request = arguments.read_request(forms, rtol, max_error, route, norm)
        arguments.check_choices(forms, basis, sketch)
        self._start(forms, bcs, prior)
        with limited_blas(ranks_of(forms.space.mesh)):
            model = arguments.with_prior(discretise(forms), prior)
            self.u = arguments.solution_functions(model, u)
            plan = arguments.make_plan(model, basis, sketch, reference, training, seed)
            self._adopt(Driver(model, request, plan))

    def solve(self, p: Any = None, *, xi: Any = None, rtol: float | None = None) -> Any:
        """Solve for one field, and return ``self.u`` with its ghosts updated.

        Each call overwrites that one ``Function``, or list of them: copy it to keep a solution.

        Raises:
            ValueError: If the field is not admissible.
            StaleProblemError: If data in the forms has changed that is not a parameter.
            ConvergenceError: If the accuracy cannot be reached.
        """
        with self._lock:
            block, rtol = self._one(p, xi, rtol)
            rows = self._driver.full.rows(1)
            self._driver.answer(block, rows, False, rtol)
            return _filled(self.u, rows[0])

    def solve_many(
        self,
        fields: Any = None,
        *,
        xi: Any = None,
        parameters: Mapping[Variable, Any] | None = None,
        rtol: float | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Solve for many fields, a block at a time. This is the fast way.

        Args:
            fields: A 2-D array, which may be a memory map, or any iterable of fields. If it and
                ``xi`` are None, every query has the coefficient's present values.
            xi: In place of the fields, a row of the prior's coordinates for each.
            parameters: For some of the parameters, a row of values for each query. A scalar
                ``Constant`` takes shape ``(N,)``.
            rtol: The tolerance of this call.
            out: An array to fill. One of float32 is quicker, and keeps seven digits whatever
                ``rtol`` is. After an error, it holds the rows that were finished. The row of a
                field whose solve failed is NaN.

        Returns:
            One row for each field, laid out like ``u.x.array``: ``(N, n)``, or ``(N, k, n)``.
        """
        with self._lock:
            return self._batch(fields, xi, parameters, rtol, out, False)

    def solve_exact(self, p: Any = None) -> Any:
        """Return PETSc's full finite element solution, in a second, reused ``Function``."""
        with self._lock:
            block = self._one(p)[0]
            rows = self._driver.solve_exact(block)
            if self._exact is None:
                self._exact = arguments.solution_functions(
                    self._driver.discretisation, None, "u_exact"
                )
            return _filled(self._exact, rows)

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

    def output(
        self,
        p: Any = None,
        *,
        xi: Any = None,
        parameters: Mapping[Variable, Any] | None = None,
        rtol: float | None = None,
    ) -> np.ndarray:
        """Return the outputs: shape ``(m,)`` for one field, and ``(N, m)`` for a batch.

        With loads the shapes are ``(k, m)`` and ``(N, k, m)``. The arguments are `solve_many`'s.
        Each output is held to the accuracy by itself. A sketched one builds no full solution.
        """
        with self._lock:
            shape = self._shape(self._output_count())
            if are_several(self._driver.discretisation.variables, p, xi, parameters):
                return self._batch(p, xi, parameters, rtol, None, True)
            block, rtol = self._one(p, xi, rtol)
            values = np.empty(shape)
            self._driver.answer(block, values.reshape(1, -1, shape[-1]), True, rtol)
            return values

    def gradient(
        self, p: Any = None, *, xi: Any = None, weights: Any = None, rtol: float | None = None
    ) -> np.ndarray:
        """Return the derivative of ``weights @ output(p)``, laid out like ``coefficient.x.array``.

        It is the full model's, and from then on so are the outputs, so that a line search sees one
        function. With ``max_error=None`` it is the exact derivative of the sketched outputs.

        Args:
            p: One field. If it is an array without ghost entries, so is the result.
            xi: In place of the field. The derivative is then in ``xi``.
            weights: One number for each output, or shape ``(k, m)`` with loads. All 1 by default.
            rtol: The tolerance, relative to the gradient's own Euclidean norm.
        """
        with self._lock:
            count, (block, rtol) = self._output_count(), self._one(p, xi, rtol)
            with self._ranks.together():
                weights = output_weights(weights, sum(self._loads), count)
            self._ranks.require_same("weights", weights.tobytes())
            return derivatives.gradient(self._driver, block, weights, rtol)[
                : self._length(p, block)
            ]

    def jacobian(self, p: Any = None, *, xi: Any = None, rtol: float | None = None) -> np.ndarray:
        """Return the full model's derivative of each output: shape ``(m, c)``, or ``(k, m, c)``.

        The tolerance is by default the problem's, else 1e-6. A row is laid out as a gradient is.

        Raises:
            ValueError: If it would take over 4 GiB on a rank. Use `linearise`.
        """
        with self._lock:
            shape = self._shape(self._output_count())
            result = self._mixed_jacobian(p, rtol, None, None, xi)
            return result.reshape(*shape, result.shape[2])

    def linearise(
        self, p: Any = None, *, xi: Any = None, rtol: float | None = None
    ) -> "LinearOperator":
        """Return `jacobian` as a SciPy ``LinearOperator`` of shape ``(k m, c)``, never formed.

        It stays that of this field, whatever is solved later. Its products are collective.
        """
        with self._lock:
            self._output_count()
            block, rtol = self._one(p, xi, rtol)
            driver = self._driver

            @contextmanager
            def guard() -> Iterator[None]:
                with self._lock:
                    if self._driver is not driver:
                        raise StaleProblemError("the problem was rebuilt: call linearise again")
                    yield

            return derivatives.operator(driver, block, rtol, self._length(p, block), guard)

    def rebuild(self) -> None:
        """Read the forms and ``bcs`` again, after data that is not a parameter has changed.

        The reference field and the other arguments stay as they were. An array of training
        fields is read again.
        """
        with self._lock, limited_blas(self._ranks):
            before = self._driver
            old, plan = before.discretisation, before.sketch.plan
            model = discretise(replace(old.forms, bcs=arguments.as_tuple(self.bcs)))
            variables = replace(model.variables, expansion=old.variables.expansion)
            model, field = (
                replace(model, variables=variables),
                plan.reference[: model.reader.padded],
            )
            plan = replace(plan, reference=choose_reference(model, field, plan.training))
            self._adopt(Driver(model, replace(before.request, loaded=False), plan))
            self._driver.stream.counts = before.stream.counts
            self._driver.differentiated = before.differentiated
            before.full.solvers.destroy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which loads on any number of ranks."""
        with self._lock:
            self._check()
            sketch = self._driver.sketch
            problem_file.save(path, self._driver.discretisation, sketch.plan, sketch.build())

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
            *(a, L, coefficient, bcs, outputs, parameters, loads),
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        request = replace(arguments.read_request(forms, rtol, max_error, route, norm), loaded=True)
        ranks = ranks_of(forms.space.mesh)
        archive, problem = problem_file.read(path, ranks), cls.__new__(cls)
        problem._start(forms, bcs, prior)
        with limited_blas(ranks):
            model = problem_file.discretise_as_saved(forms, archive)
            problem.u = arguments.solution_functions(model, u)
            model, plan, built = problem_file.restore(
                path, archive, arguments.with_prior(model, prior)
            )
            problem._adopt(Driver(model, request, plan, built))
        return problem

    @property
    def model(self) -> ReducedModel:
        """The `ReducedModel`, whole and in input order. Collective: read it on every rank."""
        with self._lock:
            self._check()
            model, built = self._driver.discretisation, self._driver.sketch.build()
            if self._model is None or model.variables.parameters:
                layout = problem_file.layout_of(model)
                self._model = ReducedModel(to_archive(built, model.variables, layout))
            return self._model

    @property
    def counts(self) -> dict[str, int]:
        """The queries so far, by the route that gave the answer, and how many were audited.

        The keys are ``"sketched"``, ``"iterative"``, ``"direct"`` and ``"audited"``.
        """
        return dict(self._driver.stream.counts)

    def __repr__(self) -> str:
        return str(self._summary)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a SketchedProblem cannot be pickled or copied, since its mesh and forms cannot. Send "
            "problem.model, a ReducedModel; or make the problem in each process, by save and load"
        )

    def _start(self, forms: Forms, bcs: Any, prior: Any) -> None:
        self._lock, self._prior = threading.RLock(), prior
        self.bcs = bcs if isinstance(bcs, list) else list(forms.bcs)

    def _adopt(self, driver: Driver) -> None:
        driver.prepare()
        self._driver, self._summary, self._model = driver, Summary(driver), None
        self._ranks, assembler = driver.full.layout.ranks, driver.full.assembler
        self._loads = () if driver.discretisation.forms.loads is None else (assembler.load_count,)

    def _check(self, rtol: Any = None) -> float | None:
        """Refuse a bad tolerance or stale data, and follow a change of ``bcs``."""
        model = self._driver.discretisation
        try:
            with self._ranks.together("rtol", rtol):
                checked = arguments.check_share("rtol", rtol)
                bcs = self.bcs if isinstance(self.bcs, list) else arguments.as_tuple(self.bcs)
                if model.watch.conditions_changed(bcs):
                    raise _NewConditions
                model.watch.check()
                return checked
        except _NewConditions:
            pass
        self.rebuild()
        return self._check(rtol)

    def _one(self, p: Any, xi: Any = None, rtol: Any = None) -> tuple[Block, float | None]:
        rtol = self._check(rtol)
        return self._driver.discretisation.variables.one(p, xi), rtol

    def _batch(
        self, fields: Any, xi: Any, parameters: Any, rtol: Any, out: Any, outputs: bool
    ) -> np.ndarray:
        rtol = self._check(rtol)
        driver, model = self._driver, self._driver.discretisation
        batch, ranks = model.variables.batch(fields, parameters, xi), self._ranks
        shape = self._shape(self._output_count() if outputs else driver.full.assembler.pattern.size)
        with progress_bar(ranks.rank, "solving", batch.count, "field") as bar:

            def work(block: Block, rows: np.ndarray) -> None:
                driver.answer(block, rows, outputs, rtol)
                bar.update(len(block))

            return run_batch(batch, shape, out, ranks, work, fields)

    def _shape(self, width: int) -> tuple[int, ...]:
        return *self._loads, width

    def _length(self, p: Any, block: Block) -> int:
        """Return the length of a derivative: that of ``xi``, or of the field as it was given."""
        reader = self._driver.discretisation.reader
        if block.xi is not None:
            return int(block.xi.shape[1])
        whole = p is None or reader.owned == reader.padded
        return reader.padded if whole else len(reader.one(p, "field 0"))

    def _output_count(self) -> int:
        if not (count := self._driver.full.assembler.output_count):
            raise ValueError(
                "this problem has no outputs: pass outputs= to SketchedProblem or load"
            )
        return count

    def _mixed_jacobian(
        self, p: Any, rtol: Any, of_loads: Any, of_outputs: Any, xi: Any = None
    ) -> np.ndarray:
        """Return the Jacobian of mixtures of the outputs, for mixtures of the loads."""
        with self._lock:
            block, rtol = self._one(p, xi, rtol)
            result = derivatives.jacobian(self._driver, block, rtol, of_loads, of_outputs)
            return result[:, :, : self._length(p, block)]

    def _sampler(self, samples: int = 0) -> Sampler:
        """Return the cheap and the accurate model, for so many samples of `monte_carlo`."""

        @contextmanager
        def guard() -> Iterator[None]:
            with self._lock:
                self._check()
                yield

        with guard():
            return Sampler(self._driver, self._prior, samples, guard)


def _filled(functions: Any, rows: np.ndarray) -> Any:
    for function, row in zip(functions if isinstance(functions, list) else [functions], rows):
        function.x.array[:] = row
    return functions
