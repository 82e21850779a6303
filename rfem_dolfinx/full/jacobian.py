"""One field's derivative of each output: formed, or as products with vectors. All is collective."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rfem_dolfinx.assembly.point import Point
from rfem_dolfinx.full.coordinates import Coordinates
from rfem_dolfinx.full.coupling import OwnCoupling, StoredCoupling
from rfem_dolfinx.full.linearisation import MOST_VECTORS, Linearisation
from rfem_dolfinx.full.model import is_local
from rfem_dolfinx.full.settling import Measure, Response

# With no more outputs than this, or than twice the loads, every adjoint is solved for once. A few
# products with the Jacobian would take as many solves.
_FEW_OUTPUTS = 32
# Up to so many loads, their stored couplings take about the memory of the cell matrices.
_FEW_LOADS = 4
# A row of a Jacobian is measured by its products with so many random directions.
_DIRECTIONS = 8
# Each adjoint has a weight for every output. So many weights, 2 MB, are held at a time.
_MIX_NUMBERS = 2**18


def jacobians(
    at: Linearisation,
    wrt: Sequence[Coordinates],
    of_loads: np.ndarray | None,
    of_outputs: np.ndarray | None,
) -> list[np.ndarray]:
    """Return a row for each load and output, or for each pair of their mixtures."""
    assembler, total = at.full.assembler, at.full.assembler.output_count
    loads = assembler.load_count if of_loads is None else len(of_loads)
    count = total if of_outputs is None else len(of_outputs)
    numbers = assembler.pattern.size * (loads if at.full.lagrangian.functionals else 1)
    if count > MOST_VECTORS or not all(at.has_own(x) and x.length == x.values for x in wrt):
        numbers += loads * sum(each.values for each in wrt)  # They are not the result itself.
    step = min(at.at_once(numbers), max(1, _MIX_NUMBERS // total))
    results = [np.empty((loads, count * (step < count), each.length)) for each in wrt]
    for first in range(0, count, step):
        part = slice(first, min(first + step, count))
        mixes = np.eye(part.stop - first, total, first) if of_outputs is None else of_outputs[part]
        rows = _rows(at, wrt, of_loads, mixes)
        if step >= count:
            return rows
        for result, each in zip(results, rows):
            result[:, part] = each
    return results


class JacobianProducts:
    """Multiplies rows of vectors by the Jacobian, or by its transpose."""

    def __init__(self, at: Linearisation, wrt: Coordinates) -> None:
        self._at, self._wrt, assembler = at, wrt, at.full.assembler
        few = assembler.output_count <= max(_FEW_OUTPUTS, 2 * assembler.load_count)
        self._keeps_adjoints = few and not at.full.lagrangian.functionals

    def forward(self, directions: np.ndarray) -> np.ndarray:
        """Return the change in the outputs, ``(x, loads, m)``, for changes in the coordinates."""
        at, ranks = self._at, self._at.full.layout.ranks
        sides, values = self._coupling.push_forward(self._wrt.push_forward(directions))
        if self._keeps_adjoints:
            return np.asarray(ranks.sum(values + sides @ self._kept[1][:, 0].T))

        def measure(_: np.ndarray, responses: np.ndarray) -> list[np.ndarray]:
            return [ranks.sum(values + at.outputs.of(responses)).reshape(len(values), -1)]

        tangent = Response(lambda _: sides, False)
        return at.settle.measured([tangent], measure, still=True)[0].reshape(values.shape)

    def backward(self, mixes: np.ndarray) -> np.ndarray:
        """Return the gradients of the outputs' sums with weights ``(x, loads, m)``."""
        if self._keeps_adjoints:
            return self._coupling.pull_back(mixes @ self._kept[1][:, 0], mixes)
        if not is_local(self._at.solved.first):  # Each gradient needs its own states.
            return self._at.gradients([self._wrt], mixes)[0]

        def measure(_: np.ndarray, adjoints: np.ndarray) -> list[np.ndarray]:
            return [self._coupling.pull_back(adjoints, mixes)]

        return self._at.settle.measured([self._at.adjoint(mixes)], measure, still=True)[0]

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        """The states and each output's adjoint, from which the Jacobian is accurate."""
        at, mixes = self._at, np.eye(self._at.full.assembler.output_count)
        return at.settle.solutions(
            [at.adjoint(mixes[:, None])], _sampled(at, self._wrt, None, mixes)
        )

    @cached_property
    def _coupling(self) -> OwnCoupling | StoredCoupling:
        at = self._at
        is_own = at.has_own(self._wrt) and at.full.assembler.load_count > _FEW_LOADS
        states = self._kept[0] if self._keeps_adjoints else at.solved.rows
        return (OwnCoupling if is_own else StoredCoupling)(at, self._wrt, states)


def _rows(
    at: Linearisation, wrt: Sequence[Coordinates], of_loads: np.ndarray | None, mixes: np.ndarray
) -> list[np.ndarray]:
    """Return the Jacobians of some mixtures ``(j, m)`` of the outputs."""
    adjoint, data = at.adjoint(mixes[:, None]), at.solved.inverse.systems.data[:, None]
    shares = np.eye(at.full.assembler.load_count) if of_loads is None else of_loads

    def rows(each: Coordinates, states: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        if at.has_own(each):
            slopes = np.zeros((len(shares), len(mixes), each.values))
            at.own.jacobian(states[0], adjoints[:, 0], of_loads, mixes, slopes)
            return each.pull_back(slopes)
        mixed = states if of_loads is None else of_loads @ states
        point = Point(data, mixed, adjoints, shares[None], mixes[:, None])
        slopes = at.slopes(each, point, states, adjoint).swapaxes(0, 1)
        return at.whole(each, np.ascontiguousarray(slopes))

    def measure(*solutions: np.ndarray) -> list[np.ndarray]:
        return [rows(each, *solutions) for each in wrt]

    if len(wrt) == 1 and at.has_own(wrt[0]):
        return measure(*at.settle.solutions([adjoint], _sampled(at, wrt[0], of_loads, mixes)))
    return at.settle.measured([adjoint], measure)


def _sampled(
    at: Linearisation, wrt: Coordinates, of_loads: np.ndarray | None, mixes: np.ndarray
) -> Measure:
    """Return a measure of a Jacobian's rows that does not form them."""

    def measure(states: np.ndarray, adjoints: np.ndarray) -> list[np.ndarray]:
        coupling = (OwnCoupling if at.has_own(wrt) else StoredCoupling)(at, wrt, states)
        sides, values = coupling.push_forward(wrt.push_forward(wrt.draw(_DIRECTIONS)))
        changes = values @ mixes.T + sides @ adjoints[:, 0].T
        changes = changes if of_loads is None else of_loads @ changes
        return [at.full.layout.ranks.sum(changes.transpose(1, 2, 0))]

    return measure
