"""What a Monte Carlo estimator needs of a problem: a cheap model, and an accurate one."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.query.driver import QueryDriver
from rfem_dolfinx.solvers.full_model import require_accuracy

Samples = tuple[np.ndarray | None, np.ndarray | None]
# Full solves to this tolerance leave no bias that is worth correcting.
_EXACT = 1e-8


class Sampler:
    """Gives rows of owned dofs, and outputs, with an axis of loads if the problem has loads.

    Attributes:
        ranks: The processes that share the mesh.
        reader: The reader of fields.
        variables: The coefficient and the parameters.
        prior: The problem's random field, or None.
        loads: The number of loads, or 0.
        outputs: The number of outputs.
        exact: Whether the cheap answers are the full model's already.
        modes: The length of ``xi``, or 0. A loaded problem may have one without a ``prior``.
    """

    def __init__(
        self, driver: QueryDriver, prior: Any, guard: Callable[[], AbstractContextManager[Any]]
    ) -> None:
        model = driver.routes.model
        self._driver, self._guard = driver, guard
        self.ranks, self.reader, self.prior = model.system.ranks, model.reader, prior
        self.variables = model.variables
        self.loads, self.outputs = len(model.loads or ()), len(model.outputs or ())
        self.exact = not driver.sketches and (driver.rtol or driver.default_aim) <= _EXACT
        expansion = model.variables.expansion
        self.modes = 0 if expansion is None else len(expansion.modes)

    def cheap(
        self, fields: Any = None, xi: Any = None, solutions: bool = True, parameters: Any = None
    ) -> Samples:
        """Return the plain sketch's answers, unaudited, unless the problem is solved in full."""
        driver, routes = self._driver, self._driver.routes
        queries = fields, parameters, xi
        if not driver.sketches:
            rows, values = self._in_full(driver.rtol or driver.default_aim, driver.rtol, queries)
            return rows if solutions else None, values
        all_rows, all_values = [], []
        with self._guard():
            for block in self._blocks(queries):
                found = routes.reduced.solve(block)
                shape = found.coordinates.shape[:2]
                if solutions:
                    all_rows.append(np.empty((*shape, len(routes.full.system.free))))
                    driver.plain(block, found, all_rows[-1], False)
                if self.outputs:
                    all_values.append(np.empty((*shape, self.outputs)))
                    driver.plain(block, found, all_values[-1], True)
                driver.stream.counts["sketched"] += len(block)
        return self._joined(all_rows, all_values)

    def accurate(
        self, rtol: float, fields: Any = None, xi: Any = None, parameters: Any = None
    ) -> Samples:
        """Return the answers of solutions that are within ``rtol``."""
        return self._in_full(rtol, rtol, (fields, parameters, xi))

    def _in_full(self, aim: float, limit: float | None, queries: Any) -> Samples:
        driver, routes, all_rows, all_values = self._driver, self._driver.routes, [], []
        name = "max_error" if limit is None else "rtol"
        with self._guard():
            for whole in self._blocks(queries):
                found = routes.guess(whole, aim)
                for first in range(0, len(whole), routes.full.chunk):
                    part = slice(first, first + routes.full.chunk)
                    block = whole.take(part)
                    solved = routes.solve(block, found and found.take(part), aim)
                    most = limit or driver.max_error or aim
                    require_accuracy(solved.outcome, block.numbers, most, name=name)
                    driver.stream.count_full(solved.outcome.direct)
                    all_rows.append(solved.rows)
                    if self.outputs:
                        all_values.append(routes.full.output(block, solved.rows))
        return self._joined(all_rows, all_values)

    def _blocks(self, queries: Any) -> Iterator[Block]:
        for block in self._driver.routes.model.variables.batch(*queries).blocks:
            self._driver.balance.check(block)
            yield block

    def _joined(self, rows: list[np.ndarray], values: list[np.ndarray]) -> Samples:
        def joined(parts: list[np.ndarray], width: int) -> np.ndarray | None:
            if not parts:
                return None
            whole = (parts[0] if len(parts) == 1 else np.concatenate(parts))[:, :, :width]
            return whole if self.loads else whole[:, 0]

        return joined(rows, self._driver.routes.full.system.owned), joined(values, self.outputs)
