"""Gradients and Jacobians: which model is differentiated, and in what. All is collective."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.linearisation import Coordinates, Linearisation, require_room
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.operator import CheckedOperator
from rfem_dolfinx.query.route import PRECISE


def gradient(driver: Driver, block: Block, weights: np.ndarray, rtol: float | None) -> np.ndarray:
    """Return the derivative of one field's weighted outputs."""
    if driver.route("derivatives", rtol).sketch != "plain":
        with limited_blas(driver.full.layout.ranks):
            return _linearisation(driver, block, rtol).gradient(weights)
    driver.answer(block, np.empty((1, *weights.shape)), True, None)  # It checks, and counts.
    reduced = driver.sketch.build()
    return _added_up(driver, block, reduced.gradient(block, reduced.solve(block), weights))


def jacobian(
    driver: Driver, block: Block, rtol: float | None, of_loads: Any, of_outputs: Any
) -> np.ndarray:
    """Return the full model's Jacobian, for any mixtures of the loads and outputs."""
    assembler = driver.full.assembler
    loads = assembler.load_count if of_loads is None else len(of_loads)
    outputs = assembler.output_count if of_outputs is None else len(of_outputs)
    require_room(driver.full, loads, outputs, _coordinates(driver, block).length)
    with limited_blas(assembler.layout.ranks):
        point = _linearisation(driver, block, rtol or driver.request.rtol or PRECISE)
        return point.jacobian(of_loads, of_outputs)


def operator(
    driver: Driver,
    block: Block,
    rtol: float | None,
    length: int,
    guard: Callable[[], AbstractContextManager[Any]],
) -> CheckedOperator:
    """Return the Jacobian as an operator on vectors of some length, used inside ``guard()``."""
    assembler, ranks = driver.full.assembler, driver.full.layout.ranks
    point = _linearisation(driver, block.copy(), rtol or driver.request.rtol or PRECISE)
    loads, outputs = assembler.load_count, assembler.output_count

    def forward(vector: np.ndarray) -> np.ndarray:
        with guard(), limited_blas(ranks):
            return point.change(vector).ravel()

    def backward(vector: np.ndarray) -> np.ndarray:
        with guard(), limited_blas(ranks):
            ranks.require_same("vector", vector.tobytes())
            return point.gradient(vector.reshape(loads, outputs), repeated=True)[:length]

    return CheckedOperator((loads * outputs, length), forward, backward, ranks)


def _linearisation(driver: Driver, block: Block, rtol: float | None) -> Linearisation:
    driver.balance.check(block)
    route = driver.route("derivatives", rtol)
    solved = driver.solved(block, route)
    route.tolerance.require(solved.first, block.numbers)
    driver.stream.count_full(solved.first.direct)
    driver.differentiated = True
    return Linearisation(driver.full, solved, route.tolerance, _coordinates(driver, block))


def _coordinates(driver: Driver, block: Block) -> Coordinates:
    coefficient = driver.discretisation.variables.coefficient
    reader = coefficient.reader
    length = reader.padded if block.xi is None else block.xi.shape[1]
    is_shared = block.xi is not None or reader.shape is not None

    def push_forward(change: np.ndarray) -> np.ndarray:
        if is_shared and reader.ranks.size > 1:
            reader.ranks.require_same("vector", change.tobytes())
        if block.xi is not None:
            return block.push_forward(change)
        whole = np.empty((1, reader.padded))
        coefficient.fill(whole, change[None])
        return np.asarray(whole[0])

    def draw(seed: int) -> np.ndarray:
        generator = np.random.default_rng([seed, 0 if is_shared else reader.ranks.rank])
        return generator.standard_normal(length)

    def pull_back(by_value: np.ndarray) -> np.ndarray:
        return _added_up(driver, block, block.pull_back(by_value))

    return Coordinates(pull_back, push_forward, draw, length, reader.padded)


def _added_up(driver: Driver, block: Block, part: np.ndarray) -> np.ndarray:
    """Add up the ranks' parts of a derivative, along the last axis, with ghosts updated."""
    if block.xi is not None:
        return np.asarray(driver.full.layout.ranks.sum(part))
    driver.discretisation.assemble_derivative(part)
    return part
