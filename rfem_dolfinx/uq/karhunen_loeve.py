"""The Karhunen-Loève modes of a function space: how many to keep, and their values at its dofs."""

import math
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


def karhunen_loeve(
    space: fem.FunctionSpace, length: np.ndarray, nu: float, count: int | None
) -> tuple[np.ndarray, float]:
    """Return the modes of a field of unit variance, and the share of it that they keep. Collective.

    The components are independent, and take the modes in turn.
    """
    comm = space.mesh.comm
    ranks = Ranks(comm)
    elements = dof_points(space)
    components = sum(len(element.dofs) for element in elements)
    values = lengths(space)[1]
    fit = min(MAX_BYTES // (8 * int(ranks.max(values))), MAX_MODES * components)
    if count is not None and count > fit:
        raise ValueError(f"modes={count} is too many: {fit} fit within {_limits()}")
    correlation = Matern(nu)
    parts = {}
    kept = 0.0
    for element in elements:
        scalar = _ScalarField(comm, element, length, correlation)
        if count is None:
            modes = scalar.enough_modes(fit // components, components)
        else:
            modes = scalar.first_modes(math.ceil(count / components))
        shares = scalar.shares(modes)
        for number, dofs in element.dofs.items():
            own = len(modes) if count is None else len(range(number, count, components))
            parts[number] = dofs, modes[:own]
            kept += float(shares[:own].sum()) / components
    return _interleaved(parts, values), min(kept, 1.0)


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
        pieces = comm.gather((self._points, self._weights))
        with self._ranks.together():
            if comm.rank == 0:
                self._cloud = PointCloud.merged(*map(np.concatenate, zip(*pieces)))

    def first_modes(self, count: int) -> np.ndarray:
        """Return so many modes. Those that are lost in rounding are zero."""
        found = self._on_first_rank(nystrom_modes, count, False)
        modes = np.zeros((count, len(self._points)))
        self._evaluate(found, modes, 0, min(count, len(found.eigenvalues)))
        return modes

    def enough_modes(self, most: int, components: int) -> np.ndarray:
        """Return the default number of modes, or refuse if that is above ``most``."""
        share = self._on_first_rank(estimated_share, most)
        if share < SHARE:
            raise _too_rough(most * components, share)
        found = self._on_first_rank(nystrom_modes, most, True)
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
        return modes

    def shares(self, modes: np.ndarray) -> np.ndarray:
        """Return each mode's share of the variance over the whole mesh."""
        return np.asarray(self._ranks.sum(np.array([mode**2 @ self._weights for mode in modes])))

    def _on_first_rank(self, work: Any, *arguments: Any) -> Any:
        result = None
        with self._ranks.together():
            if self._ranks.rank == 0:
                result = work(self._cloud, self._correlation, *arguments)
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
