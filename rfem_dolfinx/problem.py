"""`SketchedProblem`: checks its arguments and calls the stages in order."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx import arguments
from rfem_dolfinx.discrete.fields import count_of, is_table
from rfem_dolfinx.forms.discretise import Discretisation, discretise
from rfem_dolfinx.forms.spaces import ranks_of
from rfem_dolfinx.io import problem_file
from rfem_dolfinx.io.reduced_file import to_archive
from rfem_dolfinx.model import ReducedModel
from rfem_dolfinx.offline.build import OfflineOptions, build
from rfem_dolfinx.offline.nominal_field import choose_reference
from rfem_dolfinx.options import Basis, PointValues, Sketch
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.batch import run_batch
from rfem_dolfinx.query.driver import QueryDriver, check_rtol
from rfem_dolfinx.query.summary import summarise
from rfem_dolfinx.reduced.outputs import output_weights
from rfem_dolfinx.reduced.solver import ReducedSolver

if TYPE_CHECKING:
    from rfem_dolfinx.query.error_report import ErrorReport


class SketchedProblem:
    """A linear problem ``a(u, v; p) = L(v)``, to be solved for many coefficient fields p.

    Construction runs the offline stage. Every call is collective on the mesh's communicator, and a
    fault on one rank raises on all.

    A *field* is a ``Function``, or an array laid out like ``coefficient.x.array``. Its ghost
    entries are ignored, and may be left off. ``None`` means the coefficient's present values.
    ``rtol`` bounds the L2 error against the full finite element solution, relative to that
    solution's L2 norm.

    Args:
        a: The bilinear form, which must be symmetric and positive definite.
        L: The linear form. Neumann data are its ``ds`` terms.
        coefficient: The piecewise constant ``Function`` in ``a`` that changes between queries.
        bcs: The Dirichlet conditions. A pure Neumann problem needs none.
        u: The ``Function`` that `solve` fills. By default a new one.
        basis: `EnrichedBasis`, the default, or `LaplacianBasis`.
        sketch: `RegionSketch`, the default, `RowSampling` or `ExactProjection`.
        reference: A typical field, or one number for all cells. By default the mean of
            ``training``, else the coefficient's present values if they are admissible, else 1.
        training: Example fields, one to a row. Each costs an accurate solve.
        outputs: Linear forms and `PointValues`, for `output` and `gradient`.
        seed: An int or a NumPy ``Generator``. The default basis and sketch repeat without one.

    Attributes:
        u: The ``Function`` that `solve` fills.

    Raises:
        UnsupportedFormError: If the method does not cover the forms.
    """

    _exact: fem.Function | None = None
    _model: ReducedModel | None = None

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        coefficient: fem.Function,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        basis: Basis | None = None,
        sketch: Sketch | None = None,
        reference: Any = None,
        training: Any = None,
        outputs: Sequence[ufl.Form | PointValues] | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        forms = arguments.read_forms(a, L, coefficient, bcs, outputs)
        choices = arguments.check_choices(forms, basis, sketch)
        self.u = arguments.solution_function(forms, u)
        with limited_blas(ranks_of(forms.space.mesh)):
            full = discretise(forms)
            plan = arguments.make_plan(full, *choices, reference, training, seed)
            self._adopt(full, plan, build(full, plan))

    def solve(self, p: Any = None, *, rtol: float | None = None) -> fem.Function:
        """Solve for one field, and return ``self.u`` with its ghosts updated.

        Each call overwrites that one ``Function``: copy it to keep a solution.
        Without ``rtol`` the sketched solution is returned, and audited now and then.

        Raises:
            ValueError: If the field is not admissible.
            StaleProblemError: If other data in the forms has changed.
            ConvergenceError: If ``rtol`` cannot be reached.
        """
        field, solution = self._field(p, rtol), self.u.x.array[None]
        rows = solution if rtol is None else np.empty_like(solution)
        self._queries.solve(0, field[None], rows, rtol)
        if rows is not solution:
            solution[:] = rows
        return self.u

    def solve_many(
        self, fields: Any, *, rtol: float | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve for many fields, a block at a time. This is the fast way.

        Args:
            fields: A 2-D array, which may be a memory map, or any iterable of fields.
            rtol: The tolerance, if the sketch alone is not enough.
            out: An array to fill. After an error, it holds the blocks that were finished.

        Returns:
            One row for each field, laid out like ``u.x.array``.
        """
        return self._batch(self._queries.solve, fields, len(self.u.x.array), out, rtol)

    def solve_exact(self, p: Any = None) -> fem.Function:
        """Return the full finite element solution, in a second ``Function``, which is reused."""
        row = self._queries.solve_exact(self._field(p))
        if self._exact is None:
            self._exact = fem.Function(self.u.function_space, name="u_exact")
        self._exact.x.array[:] = row
        return self._exact

    def estimate_error(self, p: Any = None) -> float:
        """Estimate the relative L2 error of ``solve(p)``, from a few conjugate gradient steps.

        Only at a contrast so high that those cannot settle does it fall back on a full solve.
        """
        return self._queries.estimate_error(self._field(p))

    def error_report(self, p: Any = None) -> "ErrorReport":
        """Split the error of ``solve(p)`` as the paper does. This costs a full solve."""
        from rfem_dolfinx.query.error_report import error_report

        field, queries = self._field(p), self._queries
        return error_report(queries.full, queries.reduced, queries.checked_weights(field), field)

    def output(self, p: Any = None, *, rtol: float | None = None) -> np.ndarray:
        """Return the outputs: shape ``(m,)`` for one field, ``(N, m)`` for a 2-D array of them.

        Without ``rtol`` no full solution is built. With it, they are the outputs of a solution that
        is within ``rtol``.
        """
        count = self._output_count()
        with self._full.system.ranks.together():
            several = is_table(p)
        if self._full.system.ranks.any(several):
            return self._batch(self._queries.output, p, count, None, rtol)
        values = np.empty((1, count))
        self._queries.output(0, self._field(p, rtol)[None], values, rtol)
        return np.asarray(values[0])

    def gradient(
        self, p: Any = None, *, weights: Any = None, rtol: float | None = None
    ) -> np.ndarray:
        """Return the derivative of ``weights @ output(p)``, laid out like ``coefficient.x.array``.

        Args:
            p: One field. If it is an array without ghost entries, so is the result.
            weights: One number for each output. All 1 by default.
            rtol: If given, the derivative is the full model's. Else it is exactly the sketch's,
                which can differ from the full model's by tens of percent, cell by cell.
        """
        count, field = self._output_count(), self._field(p, rtol)
        with self._full.system.ranks.together():
            weights = output_weights(weights, count)
        self._full.system.ranks.require_same("weights", weights.tolist())
        gradient = self._queries.gradient(field, weights, rtol)
        if self._full.system.ranks.size > 1:
            gradient = np.pad(gradient, (0, self._full.reader.padded - len(gradient)))
            self._full.field_halo.update_ghosts(gradient)
        return gradient[: len(field)]

    def rebuild(self) -> None:
        """Repeat the offline stage, after a load, boundary value or other constant has changed.

        The reference field and the other arguments stay as they were. An array of training
        fields is read again.
        """
        with limited_blas(self._full.system.ranks):
            full = discretise(self._full.forms)
            plan = self._plan
            choose_reference(full, plan.reference, plan.training)  # They must still be admissible.
            self._adopt(full, plan, build(full, plan))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which loads on any number of ranks."""
        self._check()
        problem_file.save(
            path, self._full, self._plan, self._queries.reduced, self._queries.outputs
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form,
        L: ufl.Form,
        *,
        coefficient: fem.Function,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        outputs: Sequence[ufl.Form | PointValues] | None = None,
    ) -> "SketchedProblem":
        """Make a problem from a saved offline stage. The other arguments are the constructor's.

        Raises:
            ValueError: If the file is damaged, is of a newer format, or was saved for another mesh,
                form, load or boundary condition.
        """
        forms = arguments.read_forms(a, L, coefficient, bcs, outputs)
        problem = cls.__new__(cls)
        problem.u = arguments.solution_function(forms, u)
        with limited_blas(ranks_of(forms.space.mesh)):
            full = discretise(forms)
            problem._adopt(full, *problem_file.load(path, full))
        return problem

    @property
    def model(self) -> ReducedModel:
        """The `ReducedModel`, whole and in input order. Collective: read it on every rank."""
        self._check()
        if self._model is None:
            queries, layout = self._queries, problem_file.layout_of(self._full)
            self._model = ReducedModel(to_archive(queries.reduced, layout, queries.outputs))
        return self._model

    def __repr__(self) -> str:
        return self._summary

    def _adopt(self, full: Discretisation, plan: OfflineOptions, reduced: ReducedSolver) -> None:
        self._queries, self._full, self._plan = QueryDriver(full, reduced), full, plan
        self._summary = summarise(full, plan, reduced)
        self._model = None

    def _check(self, rtol: float | None = None) -> None:
        with self._full.system.ranks.together("rtol", rtol):
            check_rtol(rtol)
            self._full.watch.check()

    def _field(self, p: Any, rtol: float | None = None) -> np.ndarray:
        full = self._full
        with full.system.ranks.together("rtol", rtol):
            check_rtol(rtol)
            full.watch.check()
            return full.reader.one(full.forms.coefficient.x.array if p is None else p, "field 0")

    def _output_count(self) -> int:
        if self._full.outputs is None:
            raise ValueError(
                "this problem has no outputs: pass outputs= to SketchedProblem or load"
            )
        return int(self._full.outputs.matrix.shape[0])

    def _batch(
        self, query: Callable[..., None], fields: Any, width: int, out: Any, rtol: float | None
    ) -> np.ndarray:
        self._check(rtol)
        rank = self._full.system.ranks.rank
        with progress_bar(rank, "solving", count_of(fields), "field") as bar:

            def work(first: int, block: np.ndarray, rows: np.ndarray) -> None:
                query(first, block, rows, rtol)
                bar.update(len(block))

            return run_batch(self._full.reader, fields, width, out, work)
