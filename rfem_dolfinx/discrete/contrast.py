"""How hard a field makes the problem: its contrast overall, and between neighbouring cells."""

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of, unpack
from rfem_dolfinx.kernels.simd import (
    EIGHT,
    FOUR,
    ONE,
    Width,
    kernel,
    load,
    maximum,
    minimum,
    read_only,
    splat,
    store,
)

# A lone soft cell counts as this much stiffer than it is, in case it is part of a wall after all.
_LONE = 30
# So many cells are sampled for their shape. The thinnest hundredth are slivers, which do no harm.
_SHAPE_SAMPLE = 500
_SHAPE_QUANTILE = 0.99
# The eigenvalues of an ordinary cell's matrix lie within this factor, times its dofs squared.
_ORDINARY_SPREAD = 2.0
# So many cells give the unit of stiffness, and a cell counts as no more than so many units.
_UNIT_SAMPLE, _GREATEST = 64, 1e35


def cell_anisotropy(terms: AffineOperator, block: int) -> float:
    """Return how much stiffer thin cells are across than along, or 1 if the cells are ordinary.

    It hides errors from an iteration as a contrast does.
    """
    cells, size = terms.dofs.shape
    rigid = block * (block + 1) // 2
    if not cells or size <= rigid:
        return 1.0
    sample = np.unique(np.random.default_rng(0).integers(cells, size=_SHAPE_SAMPLE))
    parts = np.array([unpack(matrices[sample], size) for matrices in terms.matrices])
    # The terms off a tensor's diagonal are indefinite, and are left out.
    spectra = np.linalg.eigvalsh(parts)
    definite = spectra[..., 0] >= -1e-8 * spectra[..., -1]
    spectra = np.linalg.eigvalsh(np.einsum("tc,tcij->cij", definite, parts))
    spectra = spectra[spectra[:, -1] > 0]
    spreads = spectra[:, -1] / np.maximum(spectra[:, rigid], 1e-16 * spectra[:, -1])
    spread = np.quantile(spreads, _SHAPE_QUANTILE) if len(spreads) else 1.0
    return max(1.0, float(spread) / (_ORDINARY_SPREAD * size**2))


class ContrastGauge:
    """Compares cells by the traces of their matrices, their sizes aside."""

    def __init__(
        self,
        terms: AffineOperator,
        fixed: np.ndarray | None,
        volumes: np.ndarray,
        dimension: int,
        admissible: Admissible,
    ) -> None:
        """Take the traces, and note which cells touch the next in the list."""
        dofs, self._admissible = terms.dofs, admissible
        diagonal = diagonal_of(dofs.shape[1])
        scale = volumes ** (2 / dimension - 1)
        self._traces = [matrices[:, diagonal].sum(axis=1) * scale for matrices in terms.matrices]
        self._fixed = []
        if fixed is not None:
            self._fixed = [(read_only(np.ones(len(dofs))), fixed[:, diagonal].sum(axis=1) * scale)]
        self._apart = _apart(dofs)
        # A wall of tetrahedra is sure to hold four that are listed in a row. Lone soft cells,
        # which noise is full of, are harmless. A wall of other cells may be crossed one at a time.
        self._run = FOUR if dimension == 3 and dofs.shape[1] in (4, 10, 12, 20, 30, 60) else ONE

    def measure(self, weights: list[np.ndarray], row: int) -> np.ndarray:
        """Measure this rank's part of a field, such that the greatest over the ranks is wanted.

        Returns:
            The greatest stiffness, the negated least one, the same without lone soft cells, and the
            greatest jump between neighbours.
        """
        admissible, cells = self._admissible, len(self._apart)
        terms = [(read_only(block[row]), traces) for block, traces in zip(weights, self._traces)]
        terms += self._fixed
        # In a unit that is typical of the field, float32 holds any contrast that matters.
        unit = max(_sampled_stiffness(*term) for term in terms) or 1.0
        stiffness = np.zeros(cells, dtype=np.float32)
        for term in terms:
            _add_stiffness(*term, 1 / unit, stiffness)
        softness = stiffness
        if admissible.coupled:  # A tensor is as soft as its weakest direction.
            mine = np.array([block[row, :cells] for block in weights], dtype=np.float64)
            largest = np.abs(mine[list(admissible.coupled)]).max(axis=0)
            with np.errstate(all="ignore"):
                even = np.clip(4 * admissible.least_eigenvalue(mine) / largest, 1e-16, 1.0)
            coupled = admissible.support[admissible.coupled[0]]
            softness = np.multiply(stiffness, np.where(coupled, even, 1), dtype=np.float32)
        high, low = float(stiffness.max(initial=0.0)), float(softness.min(initial=np.inf))
        floor, jump = low, high / max(low, 1e-30 * high, 1e-300)
        if cells >= 32:
            lone, wall, floor = _drops(stiffness, softness, self._apart, self._run)
            floor, jump = min(floor, _LONE * low), 1 / max(min(wall, _LONE * lone), 1e-30)
        return np.array([high * unit, -low * unit, -floor * unit, jump])


@kernel
def _apart(dofs: np.ndarray) -> np.ndarray:
    """Return 0 for each cell that shares a dof with the one before it, else infinity."""
    result = np.full(len(dofs), np.inf, dtype=np.float32)
    for cell in range(1, len(dofs)):
        for dof in dofs[cell]:
            for other in dofs[cell - 1]:
                if dof == other:
                    result[cell] = 0.0
    return result


@kernel
def _sampled_stiffness(weights: np.ndarray, traces: np.ndarray) -> float:
    greatest = 0.0
    for cell in range(0, len(traces), 1 + len(traces) // _UNIT_SAMPLE):
        if traces[cell] != 0.0:
            greatest = max(greatest, abs(weights[cell] * traces[cell]))
    return greatest


@kernel
def _add_stiffness(weights: np.ndarray, traces: np.ndarray, scale: float, out: np.ndarray) -> None:
    for cell in range(len(out)):
        part = weights[cell] * traces[cell] * scale
        part = part if part < _GREATEST else _GREATEST
        out[cell] += np.float32(part if traces[cell] != 0.0 else 0.0)


@kernel
def _drops(
    stiffness: np.ndarray, softness: np.ndarray, apart: np.ndarray, run: Width
) -> tuple[float, float, float]:
    """Return the least ratio to a neighbour of one cell, and of the stiffest in a run of cells.

    The third result is the least stiffness of a run. The neighbours are those next to each other
    in the list, which is a large sample of them all.
    """
    lone = wall = splat(np.float32(1.0), EIGHT)
    floor = splat(np.float32(np.inf), EIGHT)
    for cell in range(3, len(apart) - 11, 8):
        gap = load(apart, cell + 1, EIGHT)
        for later in range(2):  # From the later cell to the earlier one, and back.
            soft, side = cell + later, 2 * later - 1
            inverse = 1.0 / load(stiffness, soft - side, EIGHT)
            stiffest = load(softness, soft, EIGHT)
            lone = minimum(gap + inverse * stiffest, lone)
            for step in range(1, len(run)):
                stiffest = maximum(stiffest, load(softness, soft + side * step, EIGHT))
            wall = minimum(gap + inverse * stiffest, wall)
            floor = minimum(floor, stiffest)
    ends = np.empty((3, 8))
    store(ends, 0, lone)
    store(ends, 8, wall)
    store(ends, 16, floor)
    return ends[0].min(), ends[1].min(), ends[2].min()
