"""Karhunen-Loève modes by Nyström's method, with landmarks from a pivoted Cholesky factorisation.

On a sample of the points, with weights W, the correlation is C ~ F' F, where F has a row for each
pivot, or landmark. With F W F' = U diag(eigenvalues) U', the modes are U' F. At any other point x,
the column of F is L^-1 C(landmarks, x), with L' the landmarks' own columns of F.

The factorisation is that of Harbrecht, Peters and Schneider (2012). Its pivots are chosen a block
at a time from a random pool, so that the work is in matrix products.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from rfem_dolfinx.uq.covariance import Matern
from rfem_dolfinx.uq.point_cloud import PointCloud

# The share of the variance that the default number of modes keeps: over the domain, and at each
# point. Corners lose the most.
SHARE = 0.99
LOCAL_SHARE = 0.955
# Points on which the eigenproblem is posed. More cost time, and bring the modes nearer the best.
_SAMPLE = 2**14
# Landmarks for each mode, and beyond those. Each costs a multiply-add for every value of a mode.
_LANDMARKS_PER_MODE = 1.5
_SPARE_LANDMARKS = 100
# On a small mesh more come cheaply: up to this many, within this many correlations in all.
_CHEAP_LANDMARKS = 1000
_CHEAP_CORRELATIONS = 3 * 10**7
# The default stops adding landmarks once they leave this part of the variance that it may lose.
_MARGIN = 0.1
# A pivot below this is left out: rounding would decide its mode.
_LEAST_PIVOT = 1e-10
# Candidates for a block of pivots, and the most that are taken. A larger pool gives better ones.
_POOL = 512
_BLOCK = 64
# A block ends at a pivot this far below its first, since a new pool is likely to hold a better one.
_PIVOT_DECAY = 0.25
# Weights are disturbed by this much, so that a symmetric mesh has no ties for rounding to break.
_JITTER = 0.01
# Points at which `estimated_share` probes, and the landmarks that it uses at each.
_PROBES = 400
_NEIGHBOURS = 96


@dataclass(frozen=True)
class NystromModes:
    """Modes of unit variance in all, as ``coefficients @ correlation(landmarks, x)``.

    Attributes:
        landmarks: Shape ``(r, gdim)``.
        coefficients: A row for each mode, largest first, and a column for each landmark.
        eigenvalues: Each mode's share of the variance on the sample.
    """

    landmarks: np.ndarray
    coefficients: np.ndarray
    eigenvalues: np.ndarray

    def first(self, count: int) -> "NystromModes":
        """Return the largest modes alone, which free the others' memory."""
        rows = slice(count)
        return NystromModes(self.landmarks, self.coefficients[rows].copy(), self.eigenvalues[rows])


def nystrom_modes(cloud: PointCloud, correlation: Matern, count: int, enough: bool) -> NystromModes:
    """Find at least ``count`` modes, or all that rounding leaves.

    Args:
        cloud: All the points, in units of the correlation length.
        correlation: The correlation function.
        count: The number of modes.
        enough: Whether to stop early, once there are enough for the default shares.
    """
    rng = np.random.default_rng(0)
    # Half the sample follows the points rather than the volume, so that fine parts are seen too.
    sample = cloud.thinned(_SAMPLE, (cloud.weights + 1 / len(cloud.weights)) / 2)
    cheap = min(_CHEAP_LANDMARKS, _CHEAP_CORRELATIONS // len(cloud.weights))
    most = min(max(_landmarks_for(count), cheap), len(sample.weights))
    factor, pivots = _pivoted_cholesky(sample, correlation, most, enough, rng)
    upper = factor[:, pivots]
    factor *= np.sqrt(sample.weights * (1 + _JITTER * rng.uniform(-1, 1, len(sample.weights))))
    eigenvalues, vectors = linalg.eigh(factor @ factor.T, overwrite_a=True, driver="evd")
    vectors = vectors[:, ::-1]
    # Any fixed direction that no mode is orthogonal to will do to fix their signs.
    direction = factor @ (1 + rng.standard_normal(factor.shape[1]))
    vectors = vectors * np.where(direction @ vectors < 0, -1.0, 1.0)
    coefficients = np.ascontiguousarray(linalg.solve_triangular(upper, vectors).T)
    return NystromModes(sample.points[pivots], coefficients, np.maximum(eigenvalues[::-1], 0))


def _landmarks_for(modes: int) -> int:
    return int(_LANDMARKS_PER_MODE * modes) + _SPARE_LANDMARKS


def _pivoted_cholesky(
    sample: PointCloud, correlation: Matern, most: int, enough: bool, rng: np.random.Generator
) -> tuple[np.ndarray, list[int]]:
    """Return F, of at most ``most`` rows, and its pivots."""
    points = sample.points
    factor = np.empty((most, len(points)))
    residual = np.ones(len(points))
    # A point counts for its volume, and for itself, so that no part of the mesh is left out.
    importance = sample.weights * len(points) + 1
    pivots: list[int] = []
    while len(pivots) < most and residual.max() > _LEAST_PIVOT:
        done = factor[: len(pivots)]
        keys = residual * importance / rng.exponential(size=len(points))
        pool = np.argsort(-keys * (residual > _LEAST_PIVOT))[:_POOL]
        pool = pool[residual[pool] > _LEAST_PIVOT]
        known = done[:, pool]
        schur = correlation(points[pool], points[pool]) - known.T @ known
        scale = np.sqrt(importance[pool] * (1 + _JITTER * rng.random(len(pool))))
        block = pool[_best_pivots(schur * np.outer(scale, scale))[: most - len(pivots)]]
        rows = correlation(points[block], points) - done[:, block].T @ done
        lower = np.linalg.cholesky(rows[:, block])
        rows = linalg.blas.dtrsm(1.0, lower, rows.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        factor[len(pivots) : len(pivots) + len(block)] = rows
        pivots += block.tolist()
        residual -= np.einsum("ij,ij->j", rows, rows)
        residual[block] = 0.0
        lost = max(residual @ sample.weights / (1 - SHARE), residual.max() / (1 - LOCAL_SHARE))
        if enough and lost < _MARGIN:
            break
        if enough and lost < 1:
            most = min(most, _landmarks_for(len(pivots)))
    return factor[: len(pivots)], pivots


def _best_pivots(matrix: np.ndarray) -> np.ndarray:
    """Return the first pivots of a small positive semidefinite matrix."""
    floor = _PIVOT_DECAY * matrix.diagonal().max()
    _, order, rank, _ = linalg.lapack.dpstrf(matrix, tol=floor)
    return np.asarray(order[: min(rank, _BLOCK)] - 1)


def estimated_share(cloud: PointCloud, correlation: Matern, count: int) -> float:
    """Estimate quickly the share of the variance that ``count`` modes would keep.

    It is the share that kriging explains, at some random points, from the nearest of as many
    evenly spread landmarks as those modes would be given.
    """
    total = len(cloud.weights)
    if count >= total:
        return 1.0
    if count < 1:
        return 0.0
    spread = min(int(_LANDMARKS_PER_MODE * count), (count + total) // 2)
    landmarks = cloud.thinned(spread, cloud.weights).points
    probes = np.random.default_rng(1).choice(cloud.points, _PROBES, p=cloud.weights)
    nearest = KDTree(landmarks).query(probes, range(1, min(_NEIGHBOURS, len(landmarks)) + 1))[1]
    explained = 0.0
    for probe, near in zip(probes, landmarks[nearest]):
        matrix = correlation(near, near) + _LEAST_PIVOT * np.eye(len(near))
        links = correlation(probe[None], near)[0]
        explained += links @ np.linalg.solve(matrix, links)
    return float(explained / _PROBES)
