"""What the training fields teach: modes for the basis, and how soft the region means should be."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfem_dolfinx.offline.basis.pod import pod
from rfem_dolfinx.offline.nominal_solution import NominalSolution
from rfem_dolfinx.offline.refine import Refiner
from rfem_dolfinx.reduced.solver import ReducedSolver

_EXAMPLES = 32
_SOFTENINGS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0)


@dataclass(frozen=True)
class Snapshots:
    """The training solutions, in brief.

    Attributes:
        modes: Their leading POD modes, less the lift, with each solution scaled to norm 1.
        fields: The first few training fields.
        solutions: Their solution rows.
    """

    modes: np.ndarray
    fields: np.ndarray
    solutions: np.ndarray


def solve_training(reference: NominalSolution, training: Any, size: int, bar: Any) -> Snapshots:
    """Solve for every training field, a block at a time. This overwrites the solver's matrix."""
    model, system = reference.model, reference.model.system
    lift = reference.whole_lift
    modes = np.zeros((len(lift), 0))
    refiner = Refiner(system, modes, model.improve)
    fields, solutions = np.zeros((0, model.reader.owned)), np.zeros((0, len(lift)))
    # The tolerance is relative to a norm that holds the offset, and the basis does not.
    spread = system.norm(reference.lift + reference.response)
    share = spread / max(system.norm(lift + reference.response), spread, 1e-300)
    for first, block in model.reader.blocks(training, "training field"):
        bar.set_postfix_str(f"training field {first}")
        rows = np.tile(lift, (len(block), 1))
        refiner.refine(block, None, rows, 1e-4 * max(share, 1e-6), first, strict=False)
        wanted = _EXAMPLES - len(fields)
        fields = np.vstack([fields, block[:wanted, : model.reader.owned]])
        solutions = np.vstack([solutions, rows[:wanted]])
        norms = np.array([system.norm(row - system.offset) or 1.0 for row in rows])
        snapshots = np.hstack([modes, (rows - lift).T / norms])
        modes = pod(snapshots, system.mass, system.ranks, 2 * size)
    return Snapshots(modes, fields, solutions)


def fit_softening(
    reference: NominalSolution, solver: ReducedSolver, lessons: Snapshots
) -> ReducedSolver:
    """Return the solver whose region means give the least error on the training examples."""
    system, default = reference.model.system, solver.means.softening
    if not any(default):
        return solver
    rows = np.empty_like(lessons.solutions)
    norms = system.ranks.sum((lessons.solutions - system.offset) ** 2 @ system.mass)

    def error(candidate: ReducedSolver) -> float:
        candidate.expand(candidate.answer(lessons.fields), rows)
        squares = system.ranks.sum((rows - lessons.solutions) ** 2 @ system.mass)
        return float(np.sqrt(squares / np.where(norms > 0, norms, 1.0)).mean())

    choices = [default, *(tuple(value * bool(each) for each in default) for value in _SOFTENINGS)]
    return min(
        (replace(solver, means=replace(solver.means, softening=s)) for s in choices), key=error
    )
