"""The Karhunen-Loève modes of a function space: how many to keep, and their values at its dofs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.uq.covariance import Matern
from rfem_dolfinx.uq.dof_points import DofPoints, dof_points
from rfem_dolfinx.uq.nystrom import LOCAL_SHARE, SHARE, NystromModes, estimated_share, nystrom_modes
from rfem_dolfinx.uq.point_cloud import PointCloud

# The most that the modes may take on a rank.
MAX_BYTES = 4 * 2**30
# The most modes for one component. Their eigenproblem takes about 2 GiB, and time as their cube.
MAX_MODES = 4000
# Modes are evaluated this much further at a time, until the mesh itself shows that they suffice.
_GROWTH = 1.25
# The default takes at most this many times the modes that the domain needs, for its worst point.
_LOCAL_EXCESS = 2
# Correlations held at a time.
_BLOCK_VALUES = 2**19


@dataclass(frozen=True)
class KarhunenLoeve:
    """The modes of a field of unit variance, as functions of position. Every rank has them all.

    Attributes:
        length: The correlation length, or one for each axis.
        correlation: The correlation function.
        components: For each, its modes, and how many it has. Those beyond the ones found are zero.
    """

    length: np.ndarray
    correlation: Matern
    components: dict[int, tuple[NystromModes, int]]

    def on(self, space: fem.FunctionSpace) -> tuple[np.ndarray, float]:
        """Return the modes' values in a space, and the share of the variance kept. Collective."""
        elements, values = dof_points(space), lengths(space)[1]
        if (count := sum(len(element.dofs) for element in elements)) != len(self.components):
            raise ValueError(
                f"space has {count} components, but the field has {len(self.components)}"
            )
        size = sum(own for _, own in self.components.values())
        if size > (fit := _modes_that_fit(space, count)):
            raise ValueError(f"{size} modes are too many for space: {fit} fit within {_limits()}")
        parts, kept = {}, 0.0
        for element in elements:
            scalar = _ScalarField(space.mesh.comm, element, self.length, self.correlation)
            for number, dofs in element.dofs.items():
                parts[number] = dofs, scalar.values_of(*self.components[number])
                kept += float(scalar.shares(parts[number][1]).sum()) / count
        return _interleaved(parts, values), min(kept, 1.0)


def karhunen_loeve(
    space: fem.FunctionSpace, length: np.ndarray, nu: float, count: int | None
) -> tuple[KarhunenLoeve, np.ndarray, float]:
    """Find the modes of a field of unit variance. Collective.

    The components are independent, and take the modes in turn.

    Returns:
        The modes, their values in the space, and the share of the variance that they keep.
    """
    elements = dof_points(space)
    components = sum(len(element.dofs) for element in elements)
    fit = _modes_that_fit(space, components)
    if count is not None and count > fit:
        raise ValueError(f"modes={count} is too many: {fit} fit within {_limits()}")
    expansion = KarhunenLoeve(length, Matern(nu), {})
    parts, kept = {}, 0.0
    for element in elements:
        scalar = _ScalarField(space.mesh.comm, element, length, expansion.correlation)
        if count is None:
            found, modes = scalar.enough_modes(fit // components, components)
        else:
            found, modes = scalar.first_modes(math.ceil(count / components))
        shares, found = scalar.shares(modes), found.first(len(modes))
        for number, dofs in element.dofs.items():
            own = len(modes) if count is None else len(range(number, count, components))
            parts[number], expansion.components[number] = (dofs, modes[:own]), (found, own)
            kept += float(shares[:own].sum()) / components
    return expansion, _interleaved(parts, lengths(space)[1]), min(kept, 1.0)


def _modes_that_fit(space: fem.FunctionSpace, components: int) -> int:
    values = int(Ranks(space.mesh.comm).max(lengths(space)[1]))
    return min(MAX_BYTES // (8 * values), MAX_MODES * components)


def _limits() -> str:
    return f"the limit of {MAX_BYTES / 2**30:g} GiB on a rank and {MAX_MODES} modes for a component"


def _interleaved(parts: dict[int, tuple[np.ndarray, np.ndarray]], values: int) -> np.ndarray:
    """Put each component's modes in its own dofs, with the components taking turns."""
    if len(parts) == 1 and len(parts[0][0]) == values:
        return parts[0][1]
    turns = sorted((j, number) for number, (_, modes) in parts.items() for j in range(len(modes)))
    whole = np.zeros((len(turns), values))
    for row, (j, number) in zip(whole, turns):
        dofs, modes = parts[number]
        row[dofs] = modes[j]
    return whole


class _ScalarField:
    """One component. Rank 0 solves its eigenproblem, and each rank evaluates the modes."""

    def __init__(self, comm: Any, element: DofPoints, length: np.ndarray, matern: Matern) -> None:
        self._comm = comm
        self._ranks = Ranks(comm)
        self._correlation = matern
        self._points = element.points / length
        self._weights = element.volumes / self._ranks.sum(element.volumes.sum())

    def first_modes(self, count: int) -> tuple[NystromModes, np.ndarray]:
        """Return so many modes, and their values."""
        found = self._on_first_rank(nystrom_modes, self._cloud(), count, False)
        return found, self.values_of(found, count)

    def values_of(self, found: NystromModes, count: int) -> np.ndarray:
        """Return the values of so many modes. Those that are lost in rounding are zero."""
        modes = np.zeros((count, len(self._points)))
        self._evaluate(found, modes, 0, min(count, len(found.eigenvalues)))
        return modes

    def enough_modes(self, most: int, components: int) -> tuple[NystromModes, np.ndarray]:
        """Return the default number of modes and their values, or refuse if over ``most``."""
        cloud = self._cloud()
        share = self._on_first_rank(estimated_share, cloud, most)
        if share < SHARE:
            raise _too_rough(most * components, share)
        found = self._on_first_rank(nystrom_modes, cloud, most, True)
        available = min(most, len(found.eigenvalues))
        modes = np.empty((available, len(self._points)))  # Rows take memory only once written.
        variance = np.zeros(len(self._points))
        share = 0.0
        needed = np.inf
        stop = int(np.searchsorted(np.cumsum(found.eigenvalues), SHARE))
        evaluated = 0
        for count in range(1, available + 1):
            if count > evaluated:
                stop = min(available, math.ceil(_GROWTH * stop) + 1)
                self._evaluate(found, modes, evaluated, stop)
                evaluated = stop
            variance += modes[count - 1] ** 2
            share = self._ranks.sum(variance @ self._weights)
            if share < SHARE:
                continue
            needed = min(needed, count)
            worst = self._ranks.min(variance.min(initial=1.0))
            if worst >= LOCAL_SHARE or count >= _LOCAL_EXCESS * needed:
                break
        if share < SHARE:
            raise _too_rough(available * components, share)
        modes.resize((count, len(self._points)), refcheck=False)
        return found, modes

    def shares(self, modes: np.ndarray) -> np.ndarray:
        """Return each mode's share of the variance over the whole mesh."""
        return np.asarray(self._ranks.sum(np.array([mode**2 @ self._weights for mode in modes])))

    def _cloud(self) -> PointCloud | None:
        """Return all the ranks' points, on the first."""
        pieces = self._comm.gather((self._points, self._weights))
        with self._ranks.together():
            return pieces and PointCloud.merged(*map(np.concatenate, zip(*pieces)))

    def _on_first_rank(self, work: Any, cloud: PointCloud | None, *arguments: Any) -> Any:
        result = None
        with self._ranks.together():
            if self._ranks.rank == 0:
                result = work(cloud, self._correlation, *arguments)
        return result if self._ranks.size == 1 else self._comm.bcast(result)

    def _evaluate(self, found: NystromModes, modes: np.ndarray, start: int, stop: int) -> None:
        step = _BLOCK_VALUES // len(found.landmarks)
        for first in range(0, len(self._points), step):
            block = slice(first, first + step)
            links = self._correlation(found.landmarks, self._points[block])
            modes[start:stop, block] = found.coefficients[start:stop] @ links


def _too_rough(most: int, share: float) -> ValueError:
    return ValueError(
        f"this covariance is too rough: {SHARE:.0%} of its variance needs more than the {most} "
        f"modes that fit within {_limits()}. Those would keep about {share:.1%} of it, "
        "or somewhat more. Pass modes= to accept less, or raise length or nu"
    )
