"""How hard a field makes the problem: its contrast overall, and between neighbouring cells."""

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of, unpack
from rfem_dolfinx.kernels.simd import EIGHT, kernel, load, minimum, read_only, single, splat, store

# A lone soft cell counts as this much stiffer than it is, in case it is part of a wall after all.
_LONE = 30
# So many cells are sampled for their shape. The thinnest hundredth are slivers, which do no harm.
_SHAPE_SAMPLE = 500
_SHAPE_QUANTILE = 0.99
# The eigenvalues of an ordinary cell's matrix lie within this factor, times its dofs squared.
_ORDINARY_SPREAD = 2.0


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
        self._fixed = None if fixed is None else fixed[:, diagonal].sum(axis=1) * scale
        self._apart = _apart(dofs)
        # A wall of tetrahedra is sure to hold four that are listed in a row. Lone soft cells,
        # which noise is full of, are harmless. A wall of other cells may be crossed one at a time.
        self._run = 4 if dimension == 3 and dofs.shape[1] in (4, 10, 12, 20, 30, 60) else 1

    def measure(self, weights: list[np.ndarray], row: int) -> np.ndarray:
        """Measure this rank's part of a field, such that the greatest over the ranks is wanted.

        Returns:
            The greatest stiffness, the negated least one, the same without lone soft cells, and the
            greatest jump between neighbours.
        """
        admissible, cells = self._admissible, len(self._apart)
        stiffness = np.empty(cells) if self._fixed is None else self._fixed.copy()
        for term, traces in enumerate(self._traces):
            keep = term > 0 or self._fixed is not None
            _add_stiffness(read_only(weights[term][row]), traces, stiffness, keep)
        softness = stiffness
        if admissible.coupled:  # A tensor is as soft as its weakest direction.
            mine = np.array([block[row, :cells] for block in weights], dtype=np.float64)
            largest = np.abs(mine[list(admissible.coupled)]).max(axis=0)
            with np.errstate(all="ignore"):
                even = np.clip(4 * admissible.least_eigenvalue(mine) / largest, 1e-16, 1.0)
            softness = stiffness * np.where(admissible.support[admissible.coupled[0]], even, 1)
        high, low = stiffness.max(initial=0.0), softness.min(initial=np.inf)
        if cells < 32:
            return np.array([high, -low, -low, high / max(low, 1e-30 * high, 1e-300)])
        lone, wall, floor = _drops(stiffness, softness, 1 / high, self._apart, self._run)
        jump = 1 / max(min(wall, _LONE * lone), 1e-30)
        return np.array([high, -low, -min(floor * high, _LONE * low), jump])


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
def _add_stiffness(weights: np.ndarray, traces: np.ndarray, out: np.ndarray, keep: bool) -> None:
    for cell in range(len(out)):
        part = weights[cell] * traces[cell] if traces[cell] != 0.0 else 0.0
        out[cell] = out[cell] + part if keep else part


@kernel
def _drops(
    stiffness: np.ndarray, softness: np.ndarray, scale: float, apart: np.ndarray, run: int
) -> tuple[float, float, float]:
    """Return the least ratio to a neighbour of one cell, and of the stiffest in a run of cells.

    The third result is the least stiffness of a run, over the greatest of all. The neighbours are
    those next to each other in the list, which is a large sample of them all.
    """
    lone = wall = floor = splat(np.float32(1.0), EIGHT)
    for cell in range(3, len(apart) - 11, 8):
        gap = load(apart, cell + 1, EIGHT)
        for side in (-1, 1):  # From the earlier cell to the later one, and back.
            soft = cell + (side > 0)
            inverse = 1.0 / single(load(stiffness, soft - side, EIGHT) * scale)
            least = load(softness, soft, EIGHT) * -scale
            lone = minimum(gap - inverse * least, lone)
            for step in range(1, run):
                least = minimum(least, load(softness, soft + side * step, EIGHT) * -scale)
            wall = minimum(gap - inverse * least, wall)
            floor = minimum(floor, 0.0 - least)
    ends = np.empty((3, 8))
    store(ends, 0, lone)
    store(ends, 8, wall)
    store(ends, 16, floor)
    return ends[0].min(), ends[1].min(), ends[2].min()
