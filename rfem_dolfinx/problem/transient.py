"""Time steps and load steps, for a batch of fields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.overlap import Inputs
from rfem_dolfinx.discrete.parameters import Batch
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.problem.base import Problem, Variable
from rfem_dolfinx.query.batch import run_batch
from rfem_dolfinx.query.evolution import Evolution
from rfem_dolfinx.query.timeline import read_timeline


class Transient(Problem):
    """A problem that can be solved step after step."""

    def evolve(
        self,
        fields: Any = None,
        *,
        steps: int,
        previous: fem.Function | Sequence[fem.Function] | None = None,
        schedule: Mapping[Variable, Any] | None = None,
        xi: Any = None,
        parameters: Mapping[Variable, Any] | None = None,
        every: int | None = None,
        outputs: bool = False,
        rtol: float | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Take many fields through some steps, in the full model. Your Functions are not changed.

        Args:
            fields: As for `solve_many`. With no rows of any kind there is one query, which has
                the present values.
            steps: How many solves each field gets.
            previous: The parameter that takes each step's solution, or a list of them, newest
                first, which shift. It starts from its rows in ``parameters``, else from its
                present values.
            schedule: For some of the parameters, a row of values for each step.
            xi: As for `solve_many`.
            parameters: As for `solve_many`: a row for each field.
            every: Keep steps ``every``, ``2 * every`` and so on, and not just the last.
            outputs: Keep the outputs in place of the solutions.
            rtol: The tolerance of each step's solution, and not of their sum: by default the
                problem's, else 1e-8.
            out: An array to fill, which may be a memory map. After an error, each field's row is
                finished, NaN or as it was.

        Returns:
            Shape ``(N, n)``, or with ``every`` ``(N, steps // every, n)``. With ``outputs``, m
            stands for n. Loads add their axis after N, and each has its own history.

        Raises:
            ConvergenceError: If a step fails. That field's row of ``out`` is NaN, and the other
                fields are finished.
        """
        with self._lock:
            rtol = self._check(rtol)
            driver, model, ranks = self._driver, self._driver.discretisation, self._ranks
            timeline = read_timeline(model, steps, every, previous, schedule, parameters)
            ranks.require_same("outputs, and kind of every", (bool(outputs), every is None))
            kept = timeline.steps // timeline.every
            width = self._output_count() if outputs else model.length
            shape = (*self._loads, *([] if every is None else [kept]), width)
            if ranks.any(fields is not None or xi is not None or parameters):
                batch = model.variables.batch(fields, parameters, xi)
            else:
                batch = Batch(1, iter([model.variables.one()]), Inputs())
            with ranks.together():
                if isinstance(out, np.ndarray):
                    Inputs(("the schedule", x) for x in timeline.schedule.values()).keep_from(out)
            evolution = Evolution.of(driver, timeline, bool(outputs), rtol)
            solves = kept * timeline.every * driver.full.assembler.load_count
            total = batch.count and batch.count * solves
            with progress_bar(ranks.rank, "evolving", total, "step") as bar:

                def work(block: Block, rows: np.ndarray) -> None:
                    evolution.answer(block, rows, bar.update)

                return run_batch(batch, shape, out, ranks, work, fields)
