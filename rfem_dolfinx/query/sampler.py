"""What a Monte Carlo estimator needs of a problem: a cheap model, and an accurate one."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.route import EXACT, Route

Samples = tuple[np.ndarray | None, np.ndarray | None]


class Sampler:
    """Gives rows of owned dofs, and outputs, with an axis of loads if the problem has loads.

    Attributes:
        ranks: The processes that share the mesh.
        layout: That of the solutions.
        length: That of a solution as the user has it, with its ghosts.
        blocks: Each of the solution's spaces, and where its dofs stand in a row.
        reader: The reader of fields.
        variables: The coefficient and the parameters.
        prior: The problem's random field, or None.
        loads: The number of loads, or 0.
        outputs: The number of outputs.
        exact: Whether the cheap answers are the full model's already.
        modes: The length of ``xi``, or 0. A loaded problem may have one without a ``prior``.
    """

    def __init__(
        self,
        driver: Driver,
        prior: Any,
        samples: int,
        guard: Callable[[], AbstractContextManager[Any]],
    ) -> None:
        """Choose the route for so many ``samples``. Every solve is made inside ``guard()``."""
        model = driver.discretisation
        self._driver, self._guard, self._samples = driver, guard, samples
        self._route = driver.route("samples", None, samples)
        self.ranks, self.reader, self.prior = driver.full.layout.ranks, model.reader, prior
        self.layout, self.length = driver.full.layout, model.length
        self.blocks = list(zip(model.forms.spaces, model.places))
        self.variables, self.outputs = model.variables, model.assembler.output_count
        self.loads = 0 if model.forms.loads is None else model.assembler.load_count
        self.exact = self._route.sketch != "plain" and self._route.tolerance.aim <= EXACT
        expansion = model.variables.expansion
        self.modes = 0 if expansion is None else len(expansion.modes)

    def cheap(
        self, fields: Any = None, xi: Any = None, solutions: bool = True, parameters: Any = None
    ) -> Samples:
        """Return the plain sketch's answers, unaudited, unless the problem is solved in full."""
        return self._answers(self._route, (fields, parameters, xi), solutions)

    def accurate(
        self, rtol: float, fields: Any = None, xi: Any = None, parameters: Any = None
    ) -> Samples:
        """Return solutions, and outputs, that are within ``rtol``."""
        route = self._driver.route("derivatives", rtol, self._samples)  # Never the sketch's.
        return self._answers(route, (fields, parameters, xi), True)

    def label_accuracy(self, rtol: float | None) -> dict[str, Any]:
        """Say what `labels` are held to, in terms that do not depend on the number of ranks."""
        driver, request = self._driver, self._driver.request
        asked = request.route or request.states_max_error or driver.sketch.is_asked_for
        if (
            (rtol := rtol or request.rtol)
            or not asked
            or driver.route("solutions").name != "sketch"
        ):
            return {"model": "full", "rtol": rtol, "norm": request.norm}
        return {"model": "sketch", "max_error": request.max_error, "norm": request.norm}

    def labels(
        self, rtol: float | None, solutions: bool, fields: Any, parameters: Any = None
    ) -> Samples:
        """Return the full model's answers, unless the user has asked for the sketch."""
        route = None
        if self.label_accuracy(rtol)["model"] == "full":
            route = self._driver.route("derivatives", rtol, self._samples)
        return self._answers(route, (fields, parameters, None), solutions)

    def _answers(self, route: Route | None, queries: tuple[Any, ...], solutions: bool) -> Samples:
        """Answer by a route, or without one as the problem's own calls do."""
        driver, all_rows, all_values = self._driver, [], []
        full, sketch = driver.full, driver.sketch
        with self._guard():
            for block in self.variables.batch(*queries).blocks:
                driver.balance.check(block)
                rows = full.rows(len(block)) if solutions else None
                shape = len(block), full.assembler.load_count, self.outputs
                values = np.empty(shape) if self.outputs else None
                if route is None:
                    for answers, outputs in (rows, False), (values, True):
                        if answers is not None:
                            driver.answer(block, answers, outputs, None)
                elif route.sketch == "plain":
                    found = sketch.build().solve(block)
                    for answers, outputs in (rows, False), (values, True):
                        if answers is not None:
                            sketch.write(block, found, answers, outputs)
                    driver.stream.counts["sketched"] += len(block)
                else:
                    guess = driver.guess(block, route)
                    outcome = full.answer(block, route.method, route.tolerance, rows, values, guess)
                    route.tolerance.require(outcome, block.numbers)
                    driver.stream.count_full(outcome.direct)
                all_rows.append(rows)
                all_values.append(values)
        return self._joined(all_rows, full.layout.owned), self._joined(all_values, self.outputs)

    def _joined(self, parts: list[Any], width: int) -> np.ndarray | None:
        if not parts or parts[0] is None:
            return None
        whole = (parts[0] if len(parts) == 1 else np.concatenate(parts))[:, :, :width]
        return np.asarray(whole if self.loads else whole[:, 0])
