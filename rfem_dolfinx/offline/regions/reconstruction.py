"""The slope of the field in each region, as a linear function of its neighbours' means."""

from dataclasses import dataclass

import numpy as np
import scipy

from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.reduced.sketches.region_sums import RegionQuadrature


@dataclass(frozen=True)
class Slopes:
    """A least squares fit, the same on every rank.

    In region r the field is ``means[r] + (x - centres[r]) @ fit[r] @ means[stencil[r]]``.

    Attributes:
        centres: Shape ``(regions, gdim)``: each region's centre of leverage.
        stencil: Shape ``(regions, k)``: the region itself, then its nearest ones of its material.
            Where there are too few, the region itself fills in.
        fit: Shape ``(regions, gdim, k)``.
    """

    centres: np.ndarray
    stencil: np.ndarray
    fit: np.ndarray


def fit_slopes(
    quadrature: RegionQuadrature, points: np.ndarray, material: np.ndarray, ranks: Ranks
) -> Slopes:
    """Fit the slopes of one term, given the midpoint and the material of each of its cells."""
    regions, dimension = len(quadrature.total), points.shape[1]

    centres = np.column_stack([quadrature.average(axis, ranks) for axis in points.T])
    offsets = (points - centres[quadrature.region]).T
    spread = np.array(
        [[quadrature.average(a * b, ranks) for a in offsets] for b in offsets]
    ).transpose(2, 0, 1)
    kind = np.where(quadrature.total > 0, np.rint(quadrature.average(material, ranks)), -1)
    stencil = np.arange(regions)[:, None].repeat(1 + 4 * dimension, axis=1)
    for each in np.unique(kind[kind >= 0]):
        mine = np.flatnonzero(kind == each)
        count = min(len(mine), stencil.shape[1])
        if count > 1:
            tree = scipy.spatial.KDTree(centres[mine])
            nearest = tree.query(centres[mine], k=np.arange(2, count + 1))[1]
            stencil[mine, 1:count] = mine[nearest]
    steps = centres[stencil] - centres[:, None]
    squares = (steps**2).sum(axis=2, keepdims=True)
    reach = np.sqrt(squares.max(axis=1, keepdims=True) + 1e-300)
    trust = np.divide(
        reach**2, squares, out=np.zeros_like(squares), where=squares > 1e-8 * reach**2
    )
    # Near neighbours count most. A direction in which they hardly spread gets no slope.
    fit = np.linalg.pinv(steps / reach * trust, rcond=0.05) * (trust / reach).transpose(0, 2, 1)
    fit[:, :, 0] = -fit.sum(axis=2)
    # Among much smaller neighbours a slope is an extrapolation, which would amplify their noise.
    gain = np.sqrt(np.abs(np.einsum("rak,rab,rbk->rk", fit, spread, fit))).sum(axis=1)
    return Slopes(centres, stencil, fit / np.maximum(1.0, gain / 1.5)[:, None, None])
