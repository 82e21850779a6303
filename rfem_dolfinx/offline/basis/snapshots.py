"""Snapshots: the solutions for the training fields, and their POD modes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.offline.basis.pod import pod
from rfem_dolfinx.offline.nominal_solution import NominalSolution
from rfem_dolfinx.solvers.full_model import FullModel, require_accuracy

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
    reference: NominalSolution, full: FullModel, block: Block, rtol: float
) -> Examples:
    """Solve some training fields, to ``rtol`` of the part of them that the basis must give."""
    system, lift = full.system, reference.whole_lift
    # A solver's tolerance is relative to a norm that holds the offset, and the basis does not.
    spread = system.norm(reference.lift + reference.responses[:, 0])
    share = spread / max(system.norm(lift + reference.responses[:, 0]), spread, 1e-300)
    rows = np.tile(lift, (len(block), full.load_count, 1))
    outcome = full.solve(block, rows, max(rtol * (share or 1.0), 1e-10))
    require_accuracy(outcome, block.numbers, _USELESS, "training field")
    return Examples(block, rows)


def snapshot_modes(
    reference: NominalSolution,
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
    system = full.system
    for block in _parts(blocks, max(1, _SNAPSHOTS_AT_ONCE // full.load_count)):
        rows = solve_examples(reference, full, block, rtol).solutions
        norms = np.sqrt(system.ranks.sum(np.square(rows - system.offset) @ system.mass))
        changes = block.constants(reference.places) - reference.row[list(reference.places)]
        rows -= (reference.whole_lift + changes @ reference.prescribed.T)[:, None]
        rows *= system.free / np.where(norms > 0, norms, 1.0)[:, :, None]
        parts = [modes, rows.reshape(norms.size, len(system.free)).T]
        if adjoints and full.outputs is not None:
            parts.append(_adjoints(full, block, rtol))
        modes = pod(np.hstack(parts), system.mass, system.ranks, count)
    return modes


def _adjoints(full: FullModel, block: Block, rtol: float) -> np.ndarray:
    """Return the adjoint solutions of a few outputs for each field, as columns of norm 1."""
    system, outputs = full.system, full.outputs
    assert outputs is not None
    count = min(len(outputs), _MOST_ADJOINTS)
    chosen = np.eye(len(outputs))[
        (count * block.numbers[:, None] + np.arange(count)) % len(outputs)
    ]
    with system.ranks.together():
        loads = np.array([outputs.combined(*pair) for pair in zip(chosen, block.data)])
    rows = np.zeros_like(loads)
    outcome = full.respond(block, loads, rows, rtol)
    require_accuracy(outcome, block.numbers, _USELESS, "the adjoint of training field")
    columns = rows.reshape(len(rows) * count, len(system.free)).T
    norms = np.sqrt(system.ranks.sum(system.mass @ np.square(columns)))
    return np.asarray(columns / np.where(norms > 0, norms, 1.0))


def _parts(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    for block in blocks:
        yield from (block.take(slice(first, first + size)) for first in range(0, len(block), size))
