"""Chooses the few cells of each region at which a field that is given by ``xi`` is read."""

import numpy as np

from rfem_dolfinx.reduced.sketches.region_means import RegionMeans

# Each region is halved this often. Four points integrate a slope, and cost a tenth of a query.
_HALVINGS = 2


def sample_shares(means: RegionMeans, midpoints: np.ndarray) -> np.ndarray:
    """Return the share of its region that each cell stands for, or 0: ``(terms, cells)``."""
    shares = np.zeros((len(means.quadratures), len(midpoints)))
    chosen: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}  # Terms on the same cells agree.
    for row, quadrature in zip(shares, means.quadratures):
        cells = np.arange(len(midpoints)) if quadrature.cells is None else quadrature.cells
        if not len(cells):
            continue
        if (key := cells.tobytes()) not in chosen:
            weight = quadrature.share.astype(np.float64) + np.finfo(np.float32).tiny
            chosen[key] = _parts(midpoints[cells], weight, quadrature.region)
        part, centres = chosen[key]
        row[cells[centres]] = np.bincount(part, quadrature.share)
    return shares


def _parts(
    points: np.ndarray, weight: np.ndarray, region: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split regions across their widest axes. Return each cell's part, and each part's centre."""
    part = np.unique(region, return_inverse=True)[1]
    for _ in range(_HALVINGS):
        offsets = _offsets(points, weight, part)
        widest = np.argmax([np.bincount(part, weight * axis**2) for axis in offsets.T], axis=0)
        side = offsets[np.arange(len(part)), widest[part]] > 0
        part = np.unique(2 * part + side, return_inverse=True)[1]
    order = np.lexsort((np.square(_offsets(points, weight, part)).sum(axis=1), part))
    return part, order[np.unique(part[order], return_index=True)[1]]


def _offsets(points: np.ndarray, weight: np.ndarray, part: np.ndarray) -> np.ndarray:
    centres = np.array([np.bincount(part, weight * axis) for axis in points.T])
    return np.asarray(points - (centres / np.bincount(part, weight)).T[part])
