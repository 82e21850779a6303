"""The queries that a basis is trained on: the user's own, or drawn ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.fields import block_rows
from rfem_dolfinx.forms.discretise import Discretisation

# How many rows of Constants are drawn where the user gives none: about as many as basis vectors.
_DRAWN_CONSTANTS = 96
# A draw that is not admissible is brought half way to the reference, this often at most.
_HALVINGS = 8


def given_blocks(model: Discretisation, training: Any, row: np.ndarray) -> Iterator[Block]:
    """Yield the user's training fields, with the parameters' values of a reference row."""
    variables = model.variables
    start = variables.starts[0]
    for first, fields in model.reader.blocks(training, "training field", len(row)):
        data = np.tile(row, (len(fields), 1))
        variables.coefficient.fill(data[:, :start], fields)
        yield Block.of(data, first)


def prior_blocks(
    model: Discretisation, row: np.ndarray, count: int, generator: np.random.Generator
) -> Iterator[Block]:
    """Yield the admissible ones of ``count`` draws from the prior."""
    expansion, system = model.variables.expansion, model.system
    assert expansion is not None
    size = int(system.ranks.min(block_rows(len(row))))
    draws = generator.standard_normal((count, len(expansion.modes)))
    for first in range(0, count, size):
        xi = draws[first : first + size]
        given = np.tile(row[len(expansion.mean) :], (len(xi), 1))
        block = Block(np.arange(first, first + len(xi)), given, xi, expansion)
        faults = np.array([bool(system.admissible.complaint(each, "")) for each in block.data])
        kept = np.flatnonzero(system.ranks.sum(faults.astype(int)) == 0)
        if not len(kept):
            system.admissible.check(block.data, block.numbers, system.ranks)
        yield block if len(kept) == len(block) else block.take(kept)


def constant_blocks(
    model: Discretisation,
    witnesses: Admissible,
    training: Any,
    row: np.ndarray,
    generator: np.random.Generator,
) -> Iterator[Block]:
    """Yield rows of Constants. Those that the user does not give vary about the reference."""
    if training is None:
        blocks, given = [Block.of(np.tile(row, (_DRAWN_CONSTANTS, 1)))], 0
    else:
        blocks, given = list(given_blocks(model, training, row)), model.variables.starts[0]
    for block in blocks:
        for data in block.data if given < len(row) else ():
            steps = generator.standard_normal(len(row)) * (np.arange(len(row)) >= given)
            for _ in range(_HALVINGS):
                moved = np.where(data == 0, steps, data * np.exp(steps))
                if not witnesses.complaint(moved, ""):
                    data[:] = moved
                    break
                steps /= 2
        yield block
