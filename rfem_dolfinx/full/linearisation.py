"""The full model's first derivatives, by the adjoint method."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rfem_dolfinx.assembly.point import Point
from rfem_dolfinx.assembly.protocol import Slopes
from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.model import FullModel, Solved
from rfem_dolfinx.full.outputs import Outputs
from rfem_dolfinx.full.settling import Measure, Response, Settling
from rfem_dolfinx.full.tolerance import Tolerance

# The most bytes that a Jacobian may take on a rank.
JACOBIAN_LIMIT = 4 * 2**30
# With no more outputs than this, or than twice the loads, every adjoint is solved for once. A few
# products with the Jacobian would take as many solves.
_FEW_OUTPUTS = 32
# Adjoints, and other vectors, are solved for so many at a time, or as many as take these bytes.
MOST_VECTORS, _VECTOR_BYTES = 256, 2**28
# A row of a Jacobian is measured by its products with so many random directions.
_DIRECTIONS = 8
# From so many gradients on, a pass of the Lagrangian's lanes is quicker than `Slopes` for each.
_WORTH_THE_LANES = 4


class Linearisation:
    """The derivatives at some fields, each within a tolerance of its own norm. All is collective.

    *Mixes* are weights of the outputs, of shape ``(x, loads, m)``. Their first axis runs over the
    fields, or has length 1 if those share them. For one field it runs over any number of vectors.

    Attributes:
        full: The model.
        solved: The fields' solutions and factors.
        settle: The way to further solves.
    """

    def __init__(self, full: FullModel, solved: Solved, tolerance: Tolerance) -> None:
        self.full, self.solved = full, solved
        self._assembler, self._ranks = full.assembler, full.layout.ranks
        self._systems, self._lagrangian = solved.inverse.systems, full.lagrangian
        self.settle = Settling(solved, tolerance, self._ranks)
        self._kept: list[np.ndarray] = []
        self._stored: list[Any] = []

    def gradients(self, wrt: Sequence[Coordinates], mixes: np.ndarray) -> list[np.ndarray]:
        """Differentiate the outputs' weighted sums. Each result has shape ``(x, length)``."""
        return self._pulled_back(wrt, self.adjoint(mixes), mixes)

    def of_solutions(self, wrt: Sequence[Coordinates], weights: np.ndarray) -> list[np.ndarray]:
        """Differentiate ``sum(weights * solutions)``. The weights' ghosts must be zero."""
        loads = self._assembler.folded(weights)
        unweighted = np.zeros((1, weights.shape[1], self._assembler.output_count))
        return self._pulled_back(wrt, Response(lambda _: loads, True), unweighted)

    def transposed(self, wrt: Coordinates, mixes: np.ndarray) -> np.ndarray:
        """Do as `gradients` for one field, at which many such calls are to come."""
        if not self._keeps_every_adjoint(wrt):
            return self.gradients([wrt], mixes)[0]
        states, adjoints = self._every_adjoint(wrt)
        return self.gradient_from(wrt, states, mixes @ adjoints[:, 0], mixes)

    def changes(self, wrt: Coordinates, directions: np.ndarray) -> np.ndarray:
        """Return one field's change in the outputs, ``(x, loads, m)``, for rows of changes."""
        directions = wrt.push_forward(directions)
        if self._keeps_every_adjoint(wrt):
            states, adjoints = self._every_adjoint(wrt)
            sides, values = self._own_changes(states, directions)
            return np.asarray(self._ranks.sum(values + sides @ adjoints[:, 0].T))
        if self._has_own(wrt):
            sides, values = self._own_changes(self.solved.rows, directions)
        else:
            sides, values = self._general_changes(wrt, directions)

        def measure(states: np.ndarray, responses: np.ndarray) -> list[np.ndarray]:
            return [self._ranks.sum(values + self._outputs.of(responses)).reshape(len(values), -1)]

        rows, found = self.settle([Response(lambda _: sides, False)], measure, still=True)
        return (found or measure(*rows))[0].reshape(values.shape)

    def jacobians(
        self, wrt: Sequence[Coordinates], of_loads: np.ndarray | None, of_outputs: np.ndarray | None
    ) -> list[np.ndarray]:
        """Return one field's row for each load and output, or for each pair of their mixtures."""
        loads = self._assembler.load_count if of_loads is None else len(of_loads)
        total = self._assembler.output_count
        count = total if of_outputs is None else len(of_outputs)
        in_place = count <= MOST_VECTORS and all(x.length == x.values for x in wrt)
        numbers = self._assembler.pattern.size * (loads if self._lagrangian.functionals else 1)
        step = self.at_once(
            numbers + loads * sum(x.values for x in wrt) * self._ranks.any(not in_place)
        )
        results = [np.empty((loads, count * (step < count), each.length)) for each in wrt]
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            mixes = (
                np.eye(part.stop - first, total, first) if of_outputs is None else of_outputs[part]
            )
            rows = self._rows(wrt, of_loads, mixes)
            if step >= count:
                return rows
            for result, each in zip(results, rows):
                result[:, part] = each
        return results

    def at_once(self, numbers: int) -> int:
        """Return how many vectors to take together, if each needs so many numbers on this rank."""
        return int(np.clip(_VECTOR_BYTES // self._ranks.max(8 * numbers + 1), 1, MOST_VECTORS))

    def adjoint(self, mixes: np.ndarray) -> Response:
        """Return the solve for the adjoints of the outputs' weighted sums."""
        known = mixes @ self.solved.rows if self._assembler.is_reciprocal else None
        return Response(lambda states: self._outputs_at(states).vectors(mixes), True, known)

    def point(self, states: np.ndarray, adjoints: np.ndarray, mixes: np.ndarray) -> Point:
        """Return the Lagrangian's arguments. Their second axis runs over the loads."""
        loads = np.eye(self._assembler.load_count)[None]
        return Point(self._systems.data[:, None], states, adjoints, loads, mixes)

    def _pulled_back(
        self, wrt: Sequence[Coordinates], adjoint: Response, mixes: np.ndarray
    ) -> list[np.ndarray]:
        def measure(states: np.ndarray, adjoints: np.ndarray) -> list[np.ndarray]:
            return [self.gradient_from(x, states, adjoints, mixes, adjoint) for x in wrt]

        rows, found = self.settle([adjoint], measure)
        return measure(*rows) if found is None else found

    def gradient_from(
        self,
        wrt: Coordinates,
        states: np.ndarray,
        adjoints: np.ndarray,
        mixes: np.ndarray,
        adjoint: Response | None = None,
    ) -> np.ndarray:
        """Return the gradients that some solutions give. A parameter needs the ``adjoint``."""
        if not self._has_own(wrt) or len(adjoints) >= _WORTH_THE_LANES:
            slopes = self._slopes(wrt, self.point(states, adjoints, mixes), states, adjoint)
            slopes = slopes[:, 0] if slopes.shape[1] == 1 else slopes.sum(axis=1)
        elif len(adjoints) == len(states):
            slopes = self._own.pull_back(states, adjoints, mixes)
        else:
            pairs = zip(adjoints[:, None], mixes[:, None])
            slopes = np.concatenate([self._own.pull_back(states, *each) for each in pairs])
        return self.whole(wrt, slopes)

    def _slopes(
        self, wrt: Coordinates, point: Point, states: np.ndarray, adjoint: Response | None
    ) -> np.ndarray:
        """Return this rank's part of the derivative in each of a point's lanes."""
        slopes, layout = self._lagrangian.slopes(point, wrt.sources), self.full.layout
        if self._assembler.lifted is None or wrt.is_coefficient:
            return slopes
        dofs, places = self._assembler.lifted
        mine = (dofs < layout.owned) & (places >= wrt.part.start) & (places < wrt.part.stop)
        if self._ranks.any(mine.any()):
            # A boundary value's derivative is what the adjoint's equation leaves on its row.
            assert adjoint is not None
            left = self._assembler.folded(self._lagrangian.slopes(point, "state", ["residual"]))
            left += adjoint.loads(states)
            layout.add_to_owners(left.transpose(2, 0, 1))
            np.add.at(slopes.T, places[mine] - wrt.part.start, left.T[dofs[mine]])
        return slopes

    def whole(self, wrt: Coordinates, slopes: np.ndarray) -> np.ndarray:
        """Return derivatives in the coordinates, or say that the forms have none."""
        result = wrt.pull_back(slopes)
        if self._ranks.any(not np.isfinite(result.sum())):
            numbers = self._systems.numbers
            bad = self._ranks.sum(1 * ~np.isfinite(result.reshape(len(numbers), -1).sum(axis=1)))
            raise ValueError(
                f"the derivative in {wrt.name} is NaN or infinite for field "
                f"{numbers[(bad > 0).argmax()]}: a form has no slope there, as a root at zero"
            )
        return result

    def _rows(
        self, wrt: Sequence[Coordinates], of_loads: np.ndarray | None, mixes: np.ndarray
    ) -> list[np.ndarray]:
        """Return the Jacobians of some mixtures ``(j, m)`` of the outputs."""
        adjoint = self.adjoint(mixes[:, None])
        shares = np.eye(self._assembler.load_count) if of_loads is None else of_loads

        def rows(each: Coordinates, states: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
            if self._has_own(each):
                slopes = np.zeros((len(shares), len(mixes), each.values))
                self._own.jacobian(states[0], adjoints[:, 0], of_loads, mixes, slopes)
                return each.pull_back(slopes)
            mixed = states if of_loads is None else of_loads @ states
            data = self._systems.data[:, None]
            point = Point(data, mixed, adjoints, shares[None], mixes[:, None])
            slopes = self._slopes(each, point, states, adjoint).swapaxes(0, 1)
            return self.whole(each, np.ascontiguousarray(slopes))

        def measure(*solutions: np.ndarray) -> list[np.ndarray]:
            return [rows(each, *solutions) for each in wrt]

        if len(wrt) == 1 and self._has_own(wrt[0]):
            return measure(*self.settle([adjoint], self._sampled(wrt[0], of_loads, mixes))[0])
        solutions, found = self.settle([adjoint], measure)
        return measure(*solutions) if found is None else found

    def _sampled(self, wrt: Coordinates, of_loads: np.ndarray | None, mixes: np.ndarray) -> Measure:
        """Return a measure of a Jacobian's rows that does not form them."""

        def measure(states: np.ndarray, adjoints: np.ndarray) -> list[np.ndarray]:
            sides, values = self._own_changes(states, wrt.push_forward(wrt.draw(_DIRECTIONS)))
            changes = values @ mixes.T + sides @ adjoints[:, 0].T
            changes = changes if of_loads is None else of_loads @ changes
            return [self._ranks.sum(changes.transpose(1, 2, 0))]

        return measure

    def _keeps_every_adjoint(self, wrt: Coordinates) -> bool:
        most = max(_FEW_OUTPUTS, 2 * self._assembler.load_count)
        return self._has_own(wrt) and self._assembler.output_count <= most

    def _every_adjoint(self, wrt: Coordinates) -> list[np.ndarray]:
        """Return the states and each output's adjoint, from which the Jacobian is accurate."""
        if not self._kept:
            mixes = np.eye(self._assembler.output_count)
            measure = self._sampled(wrt, None, mixes)
            self._kept += self.settle([self.adjoint(mixes[:, None])], measure)[0]
        return self._kept

    def _own_changes(self, states: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
        """Return the changes in the loads less the matrix's products, and in the outputs."""
        pairs = [self._own.push_forward(states, each) for each in directions]
        return [np.concatenate(each) for each in zip(*pairs)]

    def _general_changes(self, wrt: Coordinates, directions: np.ndarray) -> list[np.ndarray]:
        """Do as `_own_changes`, by the Lagrangian."""
        if not self._stored:
            point = self.point(self.solved.rows, np.zeros((1, 1, 0)), np.zeros((1, 1, 0)))
            self._stored += [
                self._lagrangian.matrices(point, "adjoint", wrt.sources),
                list(self._lagrangian.output_slopes(point, wrt.sources)),
            ]
        sides = self._assembler.folded(products(self._stored[0], directions[:, None]))
        values = np.zeros((*sides.shape[:2], self._assembler.output_count))
        for index, slopes in self._stored[1]:
            values[:, :, index] = directions @ slopes[0].T
        return [sides, values]

    def _has_own(self, wrt: Coordinates) -> bool:
        return wrt.is_coefficient and self._is_weighted

    def _outputs_at(self, states: np.ndarray) -> Outputs:
        is_same = states is self.solved.rows or not self._lagrangian.functionals
        return self._outputs if is_same else self.full.outputs(self._systems, states)

    @cached_property
    def _is_weighted(self) -> bool:
        return isinstance(self._systems, Slopes) and not self._lagrangian.functionals

    @property
    def _own(self) -> Slopes:
        assert isinstance(self._systems, Slopes)
        return self._systems

    @cached_property
    def _outputs(self) -> Outputs:
        return self.full.outputs(self._systems, self.solved.rows)


def products(matrices: Sequence[sparse.sparray], rows: np.ndarray) -> np.ndarray:
    """Multiply rows ``(x, loads or 1, columns)`` by each load's matrix."""
    result = np.empty((len(rows), len(matrices), matrices[0].shape[0]))
    for load, matrix in enumerate(matrices):
        result[:, load] = (matrix @ rows[:, load % rows.shape[1]].T).T
    return result


def require_room(full: FullModel, loads: int, outputs: int, length: int) -> None:
    """Refuse a Jacobian above the limit, before anything is solved. Collective."""
    length = int(full.layout.ranks.max(length))
    if (size := 8 * loads * outputs * length) > JACOBIAN_LIMIT:
        raise TooLargeError(
            f"a Jacobian of shape ({loads}, {outputs}, {length}) would take "
            f"{size / 2**30:.1f} GiB, and the limit is {JACOBIAN_LIMIT // 2**30} GiB on a rank: "
            "use linearise, which multiplies by it and never forms it"
        )
