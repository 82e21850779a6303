"""Gradients and Jacobians: which model gives them, and for how many at once. All is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full import jacobian
from rfem_dolfinx.full.linearisation import Linearisation, require_room
from rfem_dolfinx.parallel.threads import limited_blas, thread_count
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.route import PRECISE, SOLVES_WORTH_A_SKETCH, Route
from rfem_dolfinx.query.wrt import Target, coordinates

# Each thread or rank factorises so many fields before their adjoints follow. Fewer would show
# Python's cost for each call, and more would push the first factors out of the cache.
_FIELDS_IN_TURN = 32


@dataclass(frozen=True)
class Taped:
    """Some queries that have been answered, with all that their derivatives need.

    Attributes:
        values: Returns their solutions or their outputs, with an axis of loads, to be read only.
        pull_back: Takes weights of that shape, or one query's for all, and returns rows of the
            derivative in each target.
    """

    values: Callable[[], np.ndarray]
    pull_back: Callable[[np.ndarray], list[np.ndarray]]


def chunks(driver: Driver, block: Block) -> Iterator[Block]:
    """Yield a block's queries, as many at a time as `tape` takes."""
    step, ranks = driver.full.chunk, driver.full.layout.ranks
    if len(block) > _FIELDS_IN_TURN:
        step = min(step, _FIELDS_IN_TURN * int(ranks.sum(thread_count(ranks))))
    for first in range(0, len(block), step):
        yield block.take(slice(first, first + step))


def tape(
    driver: Driver, block: Block, targets: Sequence[Target], outputs: bool, rtol: float | None
) -> Taped:
    """Answer some queries, and keep their factors as far as memory allows."""
    model, ranks = driver.discretisation, driver.full.layout.ranks
    queries = min(int(block.numbers[-1]) + 1, SOLVES_WORTH_A_SKETCH)
    route = driver.route("derivatives", rtol, queries)
    if route.sketch == "plain":
        if outputs and all(each.variable is model.variables.coefficient for each in targets):
            return _sketched(driver, block.copy(), targets)
        route = driver.route("derivatives", PRECISE, queries)
    at = linearisation(driver, block, route, outputs)
    solved, owned, numbers = at.solved, driver.full.layout.owned, block.numbers
    wrt = [coordinates(model, each, solved.inverse.systems.data) for each in targets]

    def pull_back(weights: np.ndarray) -> list[np.ndarray]:
        with limited_blas(ranks, len(numbers)):
            if outputs:
                return at.gradients(wrt, weights)
            loads = np.zeros_like(solved.rows)
            loads[:, :, :owned] = weights[:, :, :owned]
            return at.of_solutions(wrt, loads)

    def values() -> np.ndarray:
        route.tolerance.require(solved.outcome, numbers)
        return solved.rows[:, :, : model.length] if solved.values is None else solved.values

    return Taped(values, pull_back)


def jacobians(
    driver: Driver,
    block: Block,
    targets: Sequence[Target],
    rtol: float | None,
    of_loads: Any = None,
    of_outputs: Any = None,
) -> list[np.ndarray]:
    """Return the full model's Jacobians at one field, for any mixtures of the loads and outputs."""
    assembler = driver.full.assembler
    loads = assembler.load_count if of_loads is None else len(of_loads)
    outputs = assembler.output_count if of_outputs is None else len(of_outputs)
    require_room(driver.full, loads, outputs, sum(int(np.prod(each.shape)) for each in targets))
    at = linearisation(driver, block, precise_route(driver, rtol), True)
    data = at.solved.inverse.systems.data
    with limited_blas(assembler.layout.ranks):
        wrt = [coordinates(driver.discretisation, each, data) for each in targets]
        return jacobian.jacobians(at, wrt, of_loads, of_outputs)


def precise_route(driver: Driver, rtol: float | None) -> Route:
    """Return the route of a derivative that is always the full model's."""
    return driver.route("derivatives", rtol or driver.request.rtol or PRECISE)


def linearisation(driver: Driver, block: Block, route: Route, outputs: bool) -> Linearisation:
    """Solve the full model for some queries, so that other solves can follow on their factors."""
    driver.balance.check(block)
    if outputs and len(block) == 1:
        solved = driver.solved(block, route)
    else:
        way = route.method, route.tolerance, outputs, driver.guess(block, route)
        solved = driver.full.solve(block.copy(), *way, hold=True)
    route.tolerance.require(solved.first, block.numbers)
    driver.stream.count_full(solved.first.direct)
    driver.differentiated = True
    return Linearisation(driver.full, solved, route.tolerance)


def _sketched(driver: Driver, block: Block, targets: Sequence[Target]) -> Taped:
    """Return the plain sketch's outputs, with their exact derivatives in the coefficient."""
    model, reduced, assembler = driver.discretisation, driver.sketch.build(), driver.full.assembler
    values = np.empty((len(block), assembler.load_count, assembler.output_count))
    driver.answer(block, values, True, None)

    def pull_back(weights: np.ndarray) -> list[np.ndarray]:
        each = (block.take(slice(row, row + 1)) for row in range(len(block)))
        pairs = zip(each, np.broadcast_to(weights, values.shape))
        rows = np.array([reduced.gradient(x, reduced.solve(x), own) for x, own in pairs])
        if block.xi is not None:
            return [model.reader.ranks.sum(rows)] * len(targets)
        model.assemble_derivative(rows)
        starts = model.sources.starts
        return [rows[:, starts[x.sources.start] : starts[x.sources.stop]] for x in targets]

    return Taped(lambda: values, pull_back)
