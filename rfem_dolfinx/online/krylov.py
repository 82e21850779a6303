"""Conjugate gradients on one field or eight, with the basis as a coarse space."""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.online import cholesky, sweeps
from rfem_dolfinx.online.stencil import aligned
from rfem_dolfinx.online.system import FullSystem

_LEAST_RATE, _GREATEST_RATE = 0.6, 0.9995


@dataclass(frozen=True)
class Goal:
    """When to stop: once each lane's estimated error is below the largest of three parts.

    Attributes:
        of_solution: Each lane's allowed share of the solution's L2 norm.
        of_correction: Its allowed share of the correction's norm.
        absolute: Its allowed error.
        budget: The most iterations worth taking.
    """

    of_solution: np.ndarray
    of_correction: np.ndarray
    absolute: np.ndarray
    budget: int


class Krylov:
    """The work arrays of the iteration. Each has a row for each dof and a column for each lane.

    Attributes:
        values: The matrices, which the caller assembles.
        start: The first guesses, which the caller sets.
        residual: The unassembled loads, which the caller sets.
        correction: What `run` has found to add to the first guesses.
    """

    def __init__(self, system: FullSystem, basis: np.ndarray, lanes: int) -> None:
        """Allocate for 1 or 8 lanes. ``basis`` is float32, and may have no columns."""
        self._system, self._basis, self._width = system, basis, (0,) * lanes
        size = len(system.free)
        self.values = aligned(system.stencil.length, lanes)
        self.start, self.residual, self.correction = (aligned(size, lanes) for _ in range(3))
        self._inverse, self._z, self._product, self._direction = (
            aligned(size, lanes) for _ in range(4)
        )
        self._scaled, self._coarse = (aligned(size, lanes, np.float32) for _ in range(2))
        self.iterations = 0

    def run(self, factor: np.ndarray | None, offset: np.ndarray, goal: Goal) -> np.ndarray:
        """Iterate, and tell which lanes met the goal.

        Args:
            factor: The Cholesky factors of the sketched matrices, if there is a basis.
            offset: What the solution has besides ``start + correction``, for its norm.
            goal: When to stop.
        """
        system, width, ranks = self._system, self._width, self._system.ranks
        stencil, direction, product = system.stencil, self._direction, self._product
        self._prepare()
        step, before = np.zeros(len(width)), np.ones(len(width))
        done, lost = np.zeros(len(width), dtype=bool), np.zeros(len(width), dtype=bool)
        moves, energies = [], []
        for self.iterations in range(1, goal.budget + 1):
            size, scale = self._precondition(step, factor)
            keep = _ratio(size, before) if moves else np.zeros_like(size)
            sweeps.turn(product, self._coarse, scale, keep, direction, width)
            system.update_ghosts(direction)
            system.centre(direction)
            curvature = ranks.sum(stencil.multiply(self.values, direction, product))
            system.add_to_owners(product)
            step, before = _ratio(size, curvature), size
            arrays = direction, self.correction, self.start, offset, system.mass
            moved, corrected, solved = np.sqrt(ranks.sum(sweeps.advance(step, *arrays, width)))
            moves.append(moved)
            energies.append(step * size)
            error, rate = _remaining(np.array(moves), np.array(energies))
            allowed = np.maximum(goal.of_solution * solved, goal.of_correction * corrected)
            allowed = np.maximum(allowed, goal.absolute)
            lost |= ~np.isfinite(error + size) | ((curvature <= 0) & (size > 0))
            done = ~lost & ((size == 0) | ((error <= allowed) & (self.iterations > 2)))
            left = goal.budget - self.iterations
            hopeless = (error * rate ** (2 * left) > allowed) & (self.iterations > goal.budget // 4)
            if (done | lost | hopeless).all():
                break
        return done

    def _prepare(self) -> None:
        system = self._system
        self._inverse[:] = self.values[len(system.stencil.columns) :]
        system.add_to_owners(self._inverse)
        np.divide(system.active[:, None], np.maximum(self._inverse, 1e-300), out=self._inverse)
        system.stencil.multiply(self.values, self.start, self._product)
        self.residual -= self._product
        system.assembled(self.residual)
        self.correction[:] = self._direction[:] = self._product[:] = 0.0

    def _precondition(
        self, step: np.ndarray, factor: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update the residual, and apply the smoother and the coarse solve to it.

        Returns:
            The residual's squared norm in the preconditioner, and the scale of the coarse part.
        """
        system, width, residual = self._system, self._width, self.residual
        matrix = system.stencil.starts, system.stencil.columns, self.values, self._inverse
        arrays = system.active, step, self._product, residual, self._z
        size = system.ranks.sum(sweeps.forward(*matrix, *arrays, width))
        scale = np.sqrt(size)  # Keeps the residual in the range of float32, whatever its units.
        shrink = _ratio(np.ones_like(scale), scale)
        sweeps.backward(*matrix, self._product, residual, shrink, self._scaled, width)
        if factor is not None:
            projected = system.ranks.sum(self._basis.T @ self._scaled)
            solved = cholesky.substitute(factor, projected)
            np.matmul(self._basis, solved.astype(np.float32), out=self._coarse)
            size = size * (1.0 + (projected * solved).sum(axis=0))
        return size, scale


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


def _remaining(moves: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each lane's L2 error from the lengths of its steps so far.

    The error is the sum of the steps still to come. They are taken to shrink geometrically, at the
    slowest rate seen lately in either norm, from the largest of the recent ones.

    Returns:
        The error, and that rate.
    """
    count = len(moves)
    rate = np.full(moves.shape[1], _LEAST_RATE)
    for span in {min(count - 1, max(2, count // 4)), count // 2} - {0}:
        rate = np.maximum(rate, _ratio(moves[-1], moves[-1 - span]) ** (1 / span))
        rate = np.maximum(rate, _ratio(energies[-1], energies[-1 - span]) ** (0.5 / span))
    rate = np.minimum(rate, max(0.9, min(_GREATEST_RATE, 1 - 1 / count)))
    ages = np.arange(min(count, 2 + count // 8))[:, None]
    latest = (moves[::-1][: len(ages)] * rate**ages).max(axis=0)
    return latest * rate / (1 - rate), rate
