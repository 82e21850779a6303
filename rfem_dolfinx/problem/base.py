"""What every problem does: check a call's arguments, and hand its queries to the driver."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
from dolfinx import fem

from rfem_dolfinx import arguments
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.query.batch import are_several, run_batch
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.sampler import Sampler

type Variable = fem.Function | fem.Constant


class _NewConditions(Exception):
    """Raised on a rank whose ``bcs`` have changed, so that all ranks rebuild together."""


class Problem(ABC):
    """The queries. Every call is collective, and threads take turns."""

    u: Any
    bcs: Any
    _viewed: tuple[Any, Any] = None, None

    def solve(self, p: Any = None, *, xi: Any = None, rtol: float | None = None) -> Any:
        """Solve for one field, and return ``self.u`` with its ghosts updated.

        Each call overwrites that one ``Function``, or list of them: copy it to keep a solution.

        Raises:
            ValueError: If the field is not admissible.
            StaleProblemError: If data in the forms has changed that is not a parameter.
            ConvergenceError: If the accuracy cannot be reached.
        """
        with self._lock:
            rtol, driver = self._check(rtol), self._driver
            if (rows := driver.next_step(rtol) if p is None and xi is None else None) is None:
                block, rows = self._driver.discretisation.variables.one(p, xi), driver.full.rows(1)
                driver.answer(block, rows, False, rtol)
            return self._filled(self.u, rows[0])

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

    @property
    def counts(self) -> dict[str, int]:
        """The queries so far, by the route that gave the answer, and how many were audited.

        The keys are ``"sketched"``, ``"iterative"``, ``"direct"`` and ``"audited"``.
        """
        return dict(self._driver.stream.counts)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a problem cannot be pickled or copied, since its mesh and forms cannot. Send "
            "problem.model, a ReducedModel; or make the problem in each process, by save and load"
        )

    def _start(self, forms: Forms, bcs: Any, prior: Any) -> None:
        self._lock, self._prior = threading.RLock(), prior
        self.bcs = bcs if isinstance(bcs, list) else list(forms.bcs)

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
        shape = self._shape(self._output_count() if outputs else model.length)
        with progress_bar(ranks.rank, "solving", batch.count, "field") as bar:

            def work(block: Block, rows: np.ndarray) -> None:
                if ranks.any(model.watch.conditions_changed(arguments.as_tuple(self.bcs))):
                    raise StaleProblemError("bcs has changed amid a batch: change it between calls")
                if outputs or rows.shape[2] == driver.full.assembler.pattern.size:
                    driver.answer(block, rows, outputs, rtol)
                else:
                    longer = np.full_like(driver.full.rows(len(block)), np.nan)
                    try:
                        driver.answer(block, longer, outputs, rtol)
                    finally:
                        rows[:] = longer[:, :, : model.length]
                bar.update(len(block))

            return run_batch(batch, shape, out, ranks, work, fields)

    def _filled(self, solutions: Any, rows: np.ndarray) -> Any:
        places = self._driver.discretisation.places
        for blocks, row in zip(solutions if self._loads else [solutions], rows):
            for function, own in zip(blocks if len(places) > 1 else [blocks], places):
                if self._viewed[0] is not function:  # DOLFINx is slow to make each new view.
                    self._viewed = function, function.x.array
                self._viewed[1][:] = row[own]
        return solutions

    def _shape(self, width: int) -> tuple[int, ...]:
        return *self._loads, width

    def _output_count(self) -> int:
        if not (count := self._driver.full.assembler.output_count):
            raise ValueError(
                "this problem has no outputs: pass outputs= to SketchedProblem or load"
            )
        return count

    def _sampler(self, samples: int = 0) -> Sampler:
        """Return the cheap and the accurate model, for so many samples of `monte_carlo`."""

        @contextmanager
        def guard() -> Iterator[None]:
            with self._lock:
                self._check()
                yield

        with guard():
            return Sampler(self._driver, self._prior, samples, guard)

    @abstractmethod
    def rebuild(self) -> None:
        """Read the forms and ``bcs`` again."""

    def _adopt(self, driver: Driver) -> None:
        driver.prepare()
        self._driver = driver
        self._ranks, assembler = driver.full.layout.ranks, driver.full.assembler
        self._loads = () if driver.discretisation.forms.loads is None else (assembler.load_count,)
