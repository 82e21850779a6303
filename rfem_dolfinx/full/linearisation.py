"""The full model's derivatives at one field, by the adjoint method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.errors import ConvergenceError, TooLargeError
from rfem_dolfinx.full.model import (
    LOCAL_ROUNDING,
    LOOSEST_CORRECTION,
    OUTPUT_GAIN,
    TIGHTEST_CORRECTION,
    FullModel,
    Solved,
    is_local,
)
from rfem_dolfinx.full.tolerance import Tolerance

# The most bytes that a Jacobian may take on a rank.
JACOBIAN_LIMIT = 4 * 2**30
# With no more outputs than this, or than twice the loads, every adjoint is solved for once. A few
# products with the Jacobian would take as many solves.
_FEW_OUTPUTS = 32
# The adjoints of a Jacobian are solved for so many at a time, or as many as take these bytes.
_MOST_ADJOINTS, _ADJOINT_BYTES = 256, 2**28
# A row of a Jacobian is measured by its products with so many random directions.
_DIRECTIONS = 8
# Each correction gains a digit and a half at least, so these reach rounding from any tolerance.
_MOST_CORRECTIONS = 10
# A correction that is this small beside the solution is rounding.
_ROUNDING = 1e-14

# Gives some numbers, from the states and the responses, whose last axis must settle in norm.
type _Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Coordinates:
    """What a derivative is taken in: the coefficient's values, or a random field's xi.

    Attributes:
        pull_back: Turns this rank's part of derivatives in the values, along the last axis, into
            whole ones in the coordinates. Collective.
        push_forward: Turns a change in the coordinates into one in the values. Collective.
        draw: Returns a random change in the coordinates, given a seed.
        length: How many coordinates this rank has.
        values: How many values it has.
    """

    pull_back: Callable[[np.ndarray], np.ndarray]
    push_forward: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[int], np.ndarray]
    length: int
    values: int


class Linearisation:
    """One field's derivatives, each within a tolerance of its own norm. All is collective.

    A derivative is a product of the slopes of a state and an adjoint. Where they hardly overlap, as
    for a far detector, it is tiny beside both, and their tolerances say nothing of it. So iterated
    solutions are corrected until the derivative itself stops moving.
    """

    def __init__(
        self, full: FullModel, solved: Solved, tolerance: Tolerance, coordinates: Coordinates
    ) -> None:
        self._assembler, self._ranks = full.assembler, full.layout.ranks
        self._solved, self._tolerance, self._coordinates = solved, tolerance, coordinates
        self._inverse, self._systems = solved.inverse, solved.inverse.systems

    def gradient(self, weights: np.ndarray, repeated: bool = False) -> np.ndarray:
        """Differentiate the outputs' weighted sum. Say if many such calls are to come."""

        def measure(states: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
            by_value = self._systems.pull_back(states, adjoints, weights[None])
            return self._coordinates.pull_back(by_value[0])

        if repeated and self._has_few_outputs:
            states, adjoints = self._every_adjoint
            return measure(states, weights @ adjoints)
        states, adjoints, gradient = self._adjoints(weights[None], measure)
        return measure(states, adjoints) if gradient is None else gradient

    def change(self, direction: np.ndarray) -> np.ndarray:
        """Return the outputs' change, ``(loads, m)``, under a change in the coordinates."""
        direction = self._coordinates.push_forward(direction)
        if self._has_few_outputs:
            states, adjoints = self._every_adjoint
            sides, values = self._systems.push_forward(states, direction)
            return np.asarray(self._ranks.sum(values[0] + sides[0] @ adjoints[0].T))
        sides, values = self._systems.push_forward(self._solved.rows, direction)

        def measure(_: np.ndarray, responses: np.ndarray) -> np.ndarray:
            return np.asarray(self._ranks.sum(values + self._systems.outputs(responses)).ravel())

        states, responses, change = self._settled(sides, None, False, measure)
        return (measure(states, responses) if change is None else change).reshape(values.shape[1:])

    def jacobian(self, of_loads: np.ndarray | None, of_outputs: np.ndarray | None) -> np.ndarray:
        """Return a row for each load and output, or for each pair of their mixtures."""
        assembler, coordinates = self._assembler, self._coordinates
        loads = assembler.load_count if of_loads is None else len(of_loads)
        count = assembler.output_count if of_outputs is None else len(of_outputs)
        per_output = assembler.pattern.size + loads * coordinates.values * (count > _MOST_ADJOINTS)
        if coordinates.length != coordinates.values:
            per_output = assembler.pattern.size + loads * coordinates.values
        step = int(
            np.clip(_ADJOINT_BYTES // self._ranks.max(8 * per_output + 1), 1, _MOST_ADJOINTS)
        )
        result = None if step >= count else np.empty((loads, count, coordinates.length))
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            mixes = part if of_outputs is None else of_outputs[part]
            states, adjoints = self._rows(of_loads, mixes)
            rows = np.zeros((loads, part.stop - first, coordinates.values))
            self._systems.jacobian(states[0], adjoints[0], of_loads, mixes, rows)
            if result is None:
                return coordinates.pull_back(rows)
            result[:, part] = coordinates.pull_back(rows)
        assert result is not None
        return result

    @property
    def _has_few_outputs(self) -> bool:
        return self._assembler.output_count <= max(_FEW_OUTPUTS, 2 * self._assembler.load_count)

    @cached_property
    def _every_adjoint(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rows(None, slice(self._assembler.output_count))

    def _rows(
        self, of_loads: np.ndarray | None, of_outputs: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the adjoints from which some rows of the Jacobian are accurate."""

        def measure(states: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
            changes = []
            for direction in self._directions:
                sides, values = self._systems.push_forward(states, direction)
                own = (
                    values[0][:, of_outputs]
                    if isinstance(of_outputs, slice)
                    else values[0] @ of_outputs.T
                )
                change = own + sides[0] @ adjoints[0].T
                changes.append(change if of_loads is None else of_loads @ change)
            return np.asarray(self._ranks.sum(np.stack(changes, axis=-1)))

        mixes = of_outputs if isinstance(of_outputs, slice) else of_outputs[None]
        return self._adjoints(mixes, measure)[:2]

    @cached_property
    def _directions(self) -> list[np.ndarray]:
        coordinates = self._coordinates
        return [coordinates.push_forward(coordinates.draw(seed)) for seed in range(_DIRECTIONS)]

    def _adjoints(
        self, mixes: np.ndarray | slice, measure: _Measure
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Do as `_settled` for the adjoints of some outputs, or of mixtures of them."""
        known, states = None, self._solved.rows
        if self._assembler.is_reciprocal:
            known = states[:, mixes] if isinstance(mixes, slice) else mixes @ states
            if is_local(self._solved.first):
                return states, np.ascontiguousarray(known), None
        return self._settled(self._systems.output_vectors(mixes), known, True, measure)

    def _settled(
        self, loads: np.ndarray, known: np.ndarray | None, transpose: bool, measure: _Measure
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Solve for some loads, unless their responses are ``known``, until a measure settles.

        Returns:
            The states, the responses, and their measure if it had to be taken.
        """
        inverse, tolerance, states = self._inverse, self._tolerance, self._solved.rows
        word, numbers = (
            "the adjoint of field" if transpose else "the change in field",
            np.zeros(1, int),
        )
        if known is None:
            aim = tolerance.aim / OUTPUT_GAIN
            aim = min(aim, LOCAL_ROUNDING) if inverse.method == "direct" else aim
            responses, outcome = inverse.respond(loads, max(aim, _ROUNDING), "L2", transpose)
            tolerance.require(outcome, numbers, word)
            if is_local(outcome) and is_local(self._solved.first):
                return states, responses, None
        else:
            responses = known.copy()
        states, rtol = states.copy(), LOOSEST_CORRECTION
        result = measure(states, responses)
        for _ in range(_MOST_CORRECTIONS):
            moved = 0.0
            for sides, rows, flipped in (
                (inverse.loads, states, False),
                (loads, responses, transpose),
            ):
                steps, outcome = inverse.correct(sides, rows, rtol, "L2", flipped)
                Tolerance(rtol, 0.5).require(outcome, numbers, word)
                moved = max(moved, self._share(steps, rows))
            before, result = result, measure(states, responses)
            if (gap := self._share(result - before, result)) <= tolerance.aim or moved <= _ROUNDING:
                return states, responses, result
            rtol = float(np.clip(tolerance.aim / gap / 10, TIGHTEST_CORRECTION, LOOSEST_CORRECTION))
        if gap > tolerance.limit and moved > LOCAL_ROUNDING:
            raise ConvergenceError(
                f"the derivative did not reach {tolerance.name}={tolerance.limit:g}: corrections "
                f"still move it by {gap:.1e} of its norm. Ask for a looser tolerance"
            )
        return states, responses, result

    def _share(self, part: np.ndarray, whole: np.ndarray) -> float:
        """Return the largest ratio of two arrays' norms along the last axis."""
        top, bottom = self._ranks.sum(np.array([np.vecdot(each, each) for each in (part, whole)]))
        with np.errstate(all="ignore"):
            return float(np.sqrt(np.max(np.where(top == 0, 0.0, top / bottom))))


def require_room(full: FullModel, loads: int, outputs: int, length: int) -> None:
    """Refuse a Jacobian above the limit, before anything is solved. Collective."""
    length = int(full.layout.ranks.max(length))
    if (size := 8 * loads * outputs * length) > JACOBIAN_LIMIT:
        raise TooLargeError(
            f"a Jacobian of shape ({loads}, {outputs}, {length}) would take "
            f"{size / 2**30:.1f} GiB, and the limit is {JACOBIAN_LIMIT // 2**30} GiB on a rank: "
            "use linearise, which multiplies by it and never forms it"
        )
