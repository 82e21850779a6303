"""Answers blocks of fields: by the sketch with audits, or to a tolerance."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from rfem_dolfinx.errors import AccuracyWarning, ConvergenceError, warn_caller
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.offline.refine import Refiner
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.query.audit import Auditor
from rfem_dolfinx.reduced.outputs import reduced_outputs
from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver


def check_rtol(rtol: Any) -> None:
    """Refuse a tolerance outside (0, 1)."""
    if rtol is not None and not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
        raise ValueError(f"rtol must be a number between 0 and 1, both excluded, not {rtol!r}")


class QueryDriver:
    """The online stage of one problem. Every method is collective.

    Attributes:
        full: The full problem.
        reduced: The reduced solver.
        auditor: The audits.
        outputs: Shape ``(rho + 1, m)``: the outputs of each basis vector, then of the lift.
    """

    def __init__(self, full: Discretisation, reduced: ReducedSolver) -> None:
        self.full, self.reduced, self.auditor = full, reduced, Auditor()
        self.outputs: np.ndarray | None = None
        if full.outputs is not None:
            matrix, subspace = full.outputs.matrix, reduced.subspace
            values = np.vstack([(matrix @ subspace.basis).T, matrix @ subspace.lift])
            self.outputs = full.system.ranks.sum(values)

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(self.full.system, self.reduced.subspace.basis, self.full.improve)

    def solve(self, first: int, block: np.ndarray, rows: np.ndarray, rtol: float | None) -> None:
        """Write the solutions of a block, whose first field has the given index, into ``rows``."""
        if rtol is None:
            self.reduced.expand(self._audited(first, block), rows)
            return
        answers = self.reduced.answer(block, first)
        self.reduced.expand(answers, rows)
        with limited_blas(self.reduced.ranks):
            self._refiner.refine(block, answers, rows, float(rtol), first)

    def output(self, first: int, block: np.ndarray, values: np.ndarray, rtol: float | None) -> None:
        """Write the outputs of a block into ``values``."""
        assert self.outputs is not None and self.full.outputs is not None
        if rtol is None:
            values[:] = reduced_outputs(self.outputs, self._audited(first, block).coordinates)
            return
        for start in range(0, len(block), 32):
            part = block[start : start + 32]
            rows = np.empty((len(part), len(self.reduced.subspace.lift)))
            self.solve(first + start, part, rows, rtol)
            values[start : start + 32] = self.full.outputs.evaluate(rows)

    def gradient(self, field: np.ndarray, weights: np.ndarray, rtol: float | None) -> np.ndarray:
        """Return the derivative of ``weights @ output`` in the field's owned values."""
        assert self.outputs is not None and self.full.outputs is not None
        functional, system = self.outputs[:-1] @ weights, self.full.system
        if rtol is None:
            return self.reduced.gradient(field, self._audited(0, field[None]), functional)
        answers = self.reduced.answer(field[None])
        state = self._row(answers, 0)
        adjoint = self.reduced.subspace.basis @ self.reduced.adjoint(answers, functional)
        with limited_blas(system.ranks):
            # The gradient is made of the solution's slopes, so an offset must not loosen rtol.
            share = system.norm(state - system.offset) / (system.norm(state) or 1.0)
            tolerance = max(rtol * min(share, 1.0), min(rtol, 1e-12))
            self._refiner.refine(field[None], answers, state[None], tolerance)
            load = self.full.outputs.matrix.T @ weights
            self._refiner.adjoint(field, answers, load, adjoint, float(rtol))
        by_weight = system.terms.sensitivity(adjoint, state - system.offset)
        return system.admissible.weights.pull_back(field, by_weight)

    def estimate_error(self, field: np.ndarray) -> float:
        """Estimate the relative L2 error of the sketched solution."""
        return self._error(field[None], self.reduced.answer(field[None]), 0, centred=False)

    def solve_exact(self, field: np.ndarray) -> np.ndarray:
        """Return the full finite element solution."""
        system, weights = self.full.system, self.checked_weights(field)
        row = system.boundary.copy()
        with limited_blas(system.ranks):
            error = self.full.improve(
                weights, system.right_side(weights), row, system.offset, 1e-11
            )
        if not error < 0.1:
            raise ConvergenceError(
                f"the full solve of field 0 failed: its error is about {error:.1e}"
            )
        if error > 1e-6:
            message = f"rounding leaves the full solution of field 0 an error of about {error:.0e}"
            warn_caller(
                f"{message}, at a contrast of {system.contrast(weights):.0e}", AccuracyWarning
            )
        return row

    def checked_weights(self, field: np.ndarray) -> np.ndarray:
        """Return the weights of one field, or raise if it is not admissible."""
        admissible = self.full.system.admissible
        with self.reduced.ranks.together():
            admissible.require(field, "field 0")
        return admissible.weights.of(field)

    def _audited(self, first: int, block: np.ndarray) -> ReducedSolution:
        answers = self.reduced.answer(block, first)
        self.auditor.review(
            answers, first, lambda row: self._error(block, answers, row, centred=True)
        )
        return answers

    def _row(self, answers: ReducedSolution, index: int) -> np.ndarray:
        row = np.empty((1, len(self.reduced.subspace.lift)))
        self.reduced.subspace.expand(answers.coordinates[index : index + 1], row)
        return np.asarray(row[0])

    def _error(
        self, block: np.ndarray, answers: ReducedSolution, index: int, centred: bool
    ) -> float:
        with limited_blas(self.reduced.ranks, len(block)):
            row, answer = self._row(answers, index), answers.part(slice(index, index + 1))
            return self._refiner.error(block[index], answer, row, centred)
