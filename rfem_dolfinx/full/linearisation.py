"""The full model's first derivatives, by the adjoint method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rfem_dolfinx.assembly.lane_form import MANY_CELLS
from rfem_dolfinx.assembly.point import Point
from rfem_dolfinx.assembly.protocol import Slopes
from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.model import FullModel, Solved
from rfem_dolfinx.full.outputs import Outputs
from rfem_dolfinx.full.settling import Response, Settling
from rfem_dolfinx.full.tolerance import Tolerance

# The most bytes that a Jacobian may take on a rank.
JACOBIAN_LIMIT = 4 * 2**30
# Adjoints, and other vectors, are solved for so many at a time, or as many as take these bytes.
MOST_VECTORS, _VECTOR_BYTES = 256, 2**28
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

    def gradients(self, wrt: Sequence[Coordinates], mixes: np.ndarray) -> list[np.ndarray]:
        """Differentiate the outputs' weighted sums. Each result has shape ``(x, length)``."""
        return self._pulled_back(wrt, self.adjoint(mixes), mixes)

    def of_solutions(self, wrt: Sequence[Coordinates], weights: np.ndarray) -> list[np.ndarray]:
        """Differentiate ``sum(weights * solutions)``. The weights' ghosts must be zero."""
        loads = self._assembler.folded(weights)
        unweighted = np.zeros((1, weights.shape[1], self._assembler.output_count))
        return self._pulled_back(wrt, Response(lambda _: loads, True), unweighted)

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

        return self.settle.measured([adjoint], measure)

    def gradient_from(
        self,
        wrt: Coordinates,
        states: np.ndarray,
        adjoints: np.ndarray,
        mixes: np.ndarray,
        adjoint: Response | None = None,
    ) -> np.ndarray:
        """Return the gradients that some solutions give. A parameter needs the ``adjoint``."""
        is_large = self.full.layout.unknowns >= MANY_CELLS
        if (
            not self.has_own(wrt)
            or len(adjoints) >= _WORTH_THE_LANES
            or (is_large and self.own.reads_points and adjoints.shape[:2] == (1, 1))
        ):
            slopes = self.slopes(wrt, self.point(states, adjoints, mixes), states, adjoint)
            slopes = slopes[:, 0] if slopes.shape[1] == 1 else slopes.sum(axis=1)
        else:
            slopes = self.own.pull_back(states, adjoints, mixes)
        return self.whole(wrt, slopes)

    def slopes(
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

    def has_own(self, wrt: Coordinates) -> bool:
        """Tell whether the systems' `own` derivatives can serve."""
        return (
            wrt.is_coefficient
            and not self._lagrangian.functionals
            and isinstance(self._systems, Slopes)
        )

    def _outputs_at(self, states: np.ndarray) -> Outputs:
        is_same = states is self.solved.rows or not self._lagrangian.functionals
        return self.outputs if is_same else self.full.outputs(self._systems, states)

    @property
    def own(self) -> Slopes:
        """The systems' own derivatives, if they have any."""
        assert isinstance(self._systems, Slopes)
        return self._systems

    @cached_property
    def outputs(self) -> Outputs:
        """The outputs about the solutions."""
        return self.full.outputs(self._systems, self.solved.rows)


def require_room(full: FullModel, loads: int, outputs: int, length: int) -> None:
    """Refuse a Jacobian above the limit, before anything is solved. Collective."""
    length = int(full.layout.ranks.max(length))
    if (size := 8 * loads * outputs * length) > JACOBIAN_LIMIT:
        raise TooLargeError(
            f"a Jacobian of shape ({loads}, {outputs}, {length}) would take "
            f"{size / 2**30:.1f} GiB, and the limit is {JACOBIAN_LIMIT // 2**30} GiB on a rank: "
            "use linearise, which multiplies by it and never forms it"
        )
