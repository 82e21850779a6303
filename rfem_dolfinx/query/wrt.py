"""Reads what derivatives are asked for in, and gives each its coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.expansion import Expansion
from rfem_dolfinx.discrete.parameters import Variable
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.naming import describe
from rfem_dolfinx.forms.variables import parts_of
from rfem_dolfinx.full.coordinates import Coordinates


@dataclass(frozen=True)
class Target:
    """The coefficient, one of its Constants, or a parameter.

    Attributes:
        sources: Its indices among the `Sources`.
        variable: The coefficient or the parameter that it is, or is part of.
        shape: That of one query's derivative.
        expansion: The random field, if the derivative is in ``xi``.
    """

    sources: range
    variable: Variable
    shape: tuple[int, ...]
    expansion: Expansion | None = None


def coefficient_target(model: FullProblem, in_xi: bool, length: int | None = None) -> Target:
    """Return the coefficient as a flat array, of some ``length`` if that has no ghosts."""
    variables, sources = model.variables, range(model.sources.coefficients)
    if in_xi and variables.expansion is not None:
        shape = (len(variables.expansion.modes),)
        return Target(sources, variables.coefficient, shape, variables.expansion)
    return Target(
        sources, variables.coefficient, (model.reader.padded if length is None else length,)
    )


def read_targets(
    model: FullProblem, listed: Any, coefficient: Target, prior: Any, word: str = "wrt"
) -> list[Target]:
    """Return what each entry of the user's list names. Collective."""
    with model.reader.ranks.together():
        if not isinstance(listed, list | tuple):
            raise TypeError(
                f"{word} must be a list of the coefficient and parameters, not a "
                f"{type(listed).__name__}: write {word}=[...]"
            )
        targets = [
            _target(model, each, coefficient, prior, f"{word}[{index}]")
            for index, each in enumerate(listed)
        ]
    model.reader.ranks.require_same(word, [each.sources for each in targets])
    return targets


def _target(model: FullProblem, given: Any, coefficient: Target, prior: Any, name: str) -> Target:
    sources, variables, parts = model.sources, model.variables, parts_of(model.forms.coefficient)
    if given is prior and prior is not None:
        if coefficient.expansion is None:
            raise ValueError(f"{name} is the prior, but the queries are fields: pass xi")
        return coefficient
    if parts and isinstance(given, list | tuple) and list(map(id, given)) == list(map(id, parts)):
        return coefficient
    for index, each in enumerate(parts):
        if each is given and hasattr(given, "function_space"):
            return coefficient
        if each is given:
            return Target(range(index, index + 1), variables.coefficient, given.ufl_shape)
    for index, each in enumerate(variables.parameters, sources.coefficients):
        if each.source is given and index - sources.coefficients in model.states:
            raise ValueError(f"{name} is the first guess u, on which the solution does not depend")
        if each.source is given:
            shape = (each.reader.padded,) if each.reader.shape is None else each.reader.shape
            return Target(range(index, index + 1), each, shape)
    is_data = hasattr(given, "ufl_shape") and (hasattr(given, "value") or hasattr(given, "x"))
    raise ValueError(
        f"{name}, {describe(given) if is_data else f'a {type(given).__name__}'}, is neither the "
        "coefficient nor a parameter: list it in parameters= when the problem is made, and pass "
        "the very object that the forms hold"
    )


def coordinates(model: FullProblem, target: Target, data: np.ndarray) -> Coordinates:
    """Return the coordinates of a target at some rows of data."""
    starts, variable, expansion = model.sources.starts, target.variable, target.expansion
    part, reader = slice(starts[target.sources.start], starts[target.sources.stop]), variable.reader
    length = part.stop - part.start if expansion is None else len(expansion.modes)
    is_shared, ranks = expansion is not None or reader.shape is not None, reader.ranks

    def pull_back(slopes: np.ndarray) -> np.ndarray:
        if expansion is None:
            model.assemble_derivative(slopes, reader)
            return slopes
        if expansion.log:
            slopes *= data[:, part]
        rows = slopes.reshape(int(np.prod(slopes.shape[:-1])), slopes.shape[-1])
        return np.asarray(ranks.sum(rows @ expansion.modes.T)).reshape(*slopes.shape[:-1], length)

    def push_forward(changes: np.ndarray) -> np.ndarray:
        if is_shared:
            ranks.require_same("vector", changes)
        if expansion is not None:
            return np.asarray(changes @ expansion.modes * (data[:, part] if expansion.log else 1.0))
        whole = np.empty((len(changes), reader.padded))
        variable.fill(whole, changes)
        return whole

    def draw(count: int) -> np.ndarray:
        generator = np.random.default_rng(0 if is_shared else ranks.rank)
        return generator.standard_normal((count, length))

    is_coefficient = target.sources == range(model.sources.coefficients)
    is_exponential = expansion is not None and expansion.log
    ways = pull_back, push_forward, draw
    return Coordinates(
        variable.name, target.sources, part, is_coefficient, length, *ways, is_exponential
    )
