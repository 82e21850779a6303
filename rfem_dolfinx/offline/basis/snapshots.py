"""Snapshots: the solutions for the training fields, and their POD modes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.offline.basis.pod import pod
from rfem_dolfinx.offline.reference_solution import ReferenceSolution

# The snapshots that join the modes in one step of the POD: its cost is quadratic in them.
_SNAPSHOTS_AT_ONCE = 256
# A snapshot whose error is larger than this, where rounding allows no better, teaches nothing.
_USELESS = 0.1
# The most adjoint solutions that are taken for one training field.
_MOST_ADJOINTS = 4


@dataclass(frozen=True)
class Examples:
    """Some queries and their solutions, of shape ``(fields, loads, dofs)``."""

    block: Block
    solutions: np.ndarray


def solve_examples(
    reference: ReferenceSolution, full: FullModel, block: Block, rtol: float
) -> Examples:
    """Solve some training fields."""
    rows, method = full.rows(len(block)), full.solvers.cheapest(rtol, full.assembler.load_count)
    tolerance, lift = Tolerance(rtol, _USELESS), reference.whole_lift
    outcome = full.answer(block, method, tolerance, rows, None, lambda _, out: np.copyto(out, lift))
    tolerance.require(outcome, block.numbers, "training field")
    return Examples(block, rows)


def snapshot_modes(
    reference: ReferenceSolution,
    full: FullModel,
    blocks: Iterable[Block],
    modes: np.ndarray,
    count: int,
    rtol: float,
    adjoints: bool = False,
) -> np.ndarray:
    """Return ``count`` POD modes of the earlier ``modes`` and the solutions for some queries.

    Each solution is taken less its lift, and scaled by its norm. With ``adjoints``, those of the
    outputs join them, which squares the outputs' error.
    """
    system = reference.model.system
    for block in _parts(blocks, max(1, _SNAPSHOTS_AT_ONCE // full.assembler.load_count)):
        rows = solve_examples(reference, full, block, rtol).solutions
        norms = np.sqrt(system.ranks.sum(np.square(rows - system.offset) @ system.mass))
        changes = block.constants(reference.places) - reference.row[list(reference.places)]
        rows -= (reference.whole_lift + changes @ reference.prescribed.T)[:, None]
        rows *= system.free / np.where(norms > 0, norms, 1.0)[:, :, None]
        parts = [modes, rows.reshape(norms.size, len(system.free)).T]
        if adjoints and full.assembler.output_count:
            parts.append(_adjoints(full, block, rtol))
        modes = pod(np.hstack(parts), system.mass, system.ranks, count)
    return modes


def _adjoints(full: FullModel, block: Block, rtol: float) -> np.ndarray:
    """Return the adjoint solutions of a few outputs for each field, as columns of norm 1."""
    system, outputs = full.layout, full.assembler.output_count
    count = min(outputs, _MOST_ADJOINTS)
    chosen = (count * block.numbers[:, None, None] + np.arange(count)[:, None]) % outputs
    inverse = full.factors.of(block, full.solvers.cheapest(rtol, count), False)
    loads = inverse.systems.output_vectors(1.0 * (chosen == np.arange(outputs)))
    rows, outcome = inverse.respond(loads, rtol, "L2", transpose=True)
    Tolerance(rtol, _USELESS).require(outcome, block.numbers, "the adjoint of training field")
    columns = rows.reshape(len(rows) * count, len(system.free)).T
    norms = np.sqrt(system.ranks.sum(system.mass @ np.square(columns)))
    return np.asarray(columns / np.where(norms > 0, norms, 1.0))


def _parts(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    for block in blocks:
        yield from (block.take(slice(first, first + size)) for first in range(0, len(block), size))
