"""Gradients and Jacobians: which model to differentiate, and the layout of the result."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.audit import AUDIT_SHARE
from rfem_dolfinx.query.calibration import Calibration
from rfem_dolfinx.query.driver import MAX_ERROR, PRECISE, QueryDriver
from rfem_dolfinx.query.linearisation import Linearisation, require_room
from rfem_dolfinx.query.stream import Stream

# After a sign of an optimiser, so many queries are precise: more than a line search takes.
_PRECISE_QUERIES = 64
# A step shorter than this share of the distance from the reference is part of a path. Independent
# draws lie further from each other than from their centre.
_SHORT_STEP = 0.5
# Before any audit: the ratio of a gradient's error to the indicator, and its relative deviation.
_USUAL_RATIO, _SPREAD = 2.0, 0.3
# A bound lies so many deviations above the mean ratio: a bad gradient can derail a whole run.
_DEVIATIONS = 4.0
# A gradient holds the slopes of two solutions, whose errors exceed those of the solutions.
_SLOPE_GAIN = 10.0


class Derivatives:
    """The derivatives of one problem's outputs. Every method is collective.

    An optimiser would walk into the sketch's error, and a line search fails if the model changes
    under it. So once a gradient needs repair, or gradients are taken along a path, the outputs
    and the gradients are all the full model's, for as long as that goes on.
    """

    def __init__(self, driver: QueryDriver) -> None:
        self._driver, self._routes = driver, driver.routes
        self._calibration, self._schedule = Calibration(_SPREAD, _DEVIATIONS), Stream()
        self._previous: np.ndarray | None = None

    def gradient(self, block: Block, weights: np.ndarray, rtol: float | None) -> np.ndarray:
        """Return the derivative of one field's weighted outputs."""
        driver, routes = self._driver, self._routes
        if rtol or driver.rtol or not driver.sketches or driver.waits:
            return self._in_full(block, self._linearisation(block, rtol), weights)
        if driver.max_error is not None and not routes.plan.is_papers:
            if self._on_a_path(block):
                driver.precise = _PRECISE_QUERIES
            if not driver.precise and (gradient := self._audited(block, weights)) is not None:
                return gradient
            driver.precise = (driver.precise or _PRECISE_QUERIES) - 1
            return self._in_full(block, self._linearisation(block, None), weights)
        found = routes.reduced.solve(block)
        gradient = self._assembled(block, routes.reduced.gradient(block, found, weights))
        driver.answer(block, np.empty((1, *weights.shape)), True, None)  # It counts, and audits.
        return gradient

    def jacobian(
        self, block: Block, rtol: float | None, of_loads: Any, of_outputs: Any
    ) -> np.ndarray:
        """Return the full model's Jacobian, for any mixtures of the loads and outputs."""
        full = self._routes.full
        loads = full.load_count if of_loads is None else len(of_loads)
        outputs = len((full.outputs or ()) if of_outputs is None else of_outputs)
        require_room(full, loads, outputs)
        of_loads = np.eye(loads) if of_loads is None else of_loads
        of_outputs = np.eye(outputs) if of_outputs is None else of_outputs
        self._driver.precise = _PRECISE_QUERIES
        point = self._linearisation(block, rtol or self._driver.rtol or PRECISE)
        with limited_blas(point.full.system.ranks):
            return self._assembled(block, block.pull_back(point.jacobian(of_loads, of_outputs)))

    def operator(
        self,
        block: Block,
        rtol: float | None,
        length: int,
        guard: Callable[[], AbstractContextManager[Any]],
    ) -> LinearOperator:
        """Return the Jacobian as an operator on vectors of some length, used inside ``guard()``."""
        self._driver.precise = _PRECISE_QUERIES
        block = replace(
            block, given=block.given.copy(), xi=None if block.xi is None else block.xi.copy()
        )
        point = self._linearisation(block, rtol or self._driver.rtol or PRECISE)
        ranks, coefficient = point.full.system.ranks, self._routes.model.variables.coefficient
        shape = len(point.states), len(point.full.outputs or ())

        def read(vector: Any) -> np.ndarray:
            with ranks.together():
                values = real_array(vector, "the vector").astype(np.float64).ravel()
                if not np.isfinite(values).all():
                    raise ValueError("the vector that multiplies the Jacobian must be finite")
            return values

        def forward(vector: Any) -> np.ndarray:
            with guard(), limited_blas(ranks):
                direction = block.push_forward(read(vector))
                if block.xi is None:
                    whole = np.empty((1, coefficient.reader.padded))
                    coefficient.fill(whole, direction[None])
                    direction = whole[0]
                return point.change(direction).ravel()

        def backward(vector: Any) -> np.ndarray:
            with guard(), limited_blas(ranks):
                by_value = point.gradient(read(vector).reshape(shape), repeated=True)
                return self._assembled(block, block.pull_back(by_value))[:length]

        return LinearOperator((shape[0] * shape[1], length), forward, backward, dtype=np.float64)

    def _linearisation(self, block: Block, rtol: float | None) -> Linearisation:
        driver = self._driver
        if (rtol := rtol or driver.rtol) is not None:
            aim, limit, name = rtol, rtol, "rtol"
        else:
            limit, name = driver.max_error or MAX_ERROR, "max_error"
            aim = min(PRECISE, driver.default_aim)
        solved = driver.state(block, aim, limit, name)
        return Linearisation(self._routes.full, block, solved.rows[0], solved.coarse, aim, limit)

    def _in_full(self, block: Block, point: Linearisation, weights: np.ndarray) -> np.ndarray:
        with limited_blas(point.full.system.ranks):
            return self._assembled(block, block.pull_back(point.gradient(weights)))

    def _audited(self, block: Block, weights: np.ndarray) -> np.ndarray | None:
        """Return the sketch's gradient, unless it or its outputs are beyond ``max_error``."""
        driver, routes, counts = self._driver, self._routes, self._driver.stream.counts
        limit, before = driver.max_error, dict(counts)
        assert limit is not None
        driver.answer(block, np.empty((1, *weights.shape)), True, None)
        sketched, audited = (counts[key] > before[key] for key in ("sketched", "audited"))
        counts.update(before, audited=counts["audited"])
        if not sketched:
            return None
        found = routes.reduced.solve(block)
        gradient = self._assembled(block, routes.reduced.gradient(block, found, weights))
        signs = routes.indicator(found)
        bound = self._calibration.bounds(signs.features, np.full((1, 1), _USUAL_RATIO))[0, 0]
        if self._schedule.due(1)[0] or not bound * signs.errors[0] <= limit:
            counts["audited"] += not audited
            aim = AUDIT_SHARE * limit / _SLOPE_GAIN
            solved = routes.solve(block, found, aim, of_variation=True)
            if not solved.outcome.errors[0] <= aim:
                return None
            point = Linearisation(routes.full, block, solved.rows[0], solved.coarse, aim, limit)
            better = self._in_full(block, point, weights)
            size = self._norm(block, better)
            error = self._norm(block, gradient - better) / size if size else 0.0
            self._calibration.learn(signs.features, np.array([[error]]) / signs.errors[0])
            if not error <= (1 - AUDIT_SHARE) * limit:
                return None
        counts["sketched"] += 1
        return gradient

    def _on_a_path(self, block: Block) -> bool:
        reference = self._routes.plan.reference
        owned = self._routes.model.reader.owned
        here = block.data[0, :owned] - reference[:owned] if block.xi is None else block.xi[0].copy()
        previous, self._previous = self._previous, here
        ranks = self._routes.full.system.ranks
        if previous is None or ranks.any(previous.shape != here.shape):
            return False
        return 0 < self._norm(block, here - previous) < _SHORT_STEP * self._norm(block, here)

    def _norm(self, block: Block, vector: np.ndarray) -> float:
        reader = self._routes.model.reader
        if block.xi is not None or reader.shape is not None:
            return float(np.linalg.norm(vector))
        return float(np.sqrt(reader.ranks.sum(np.square(vector[: reader.owned]).sum())))

    def _assembled(self, block: Block, part: np.ndarray) -> np.ndarray:
        """Add up the ranks' parts of a derivative, along the last axis, with ghosts updated."""
        model = self._routes.model
        if block.xi is not None:
            return np.asarray(model.system.ranks.sum(part))
        model.assemble_derivative(part)
        return part
