"""Figure 2: how far row-norm sampling is from leverage sampling, with and without the basis."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from tqdm import tqdm

from benchmarks.case import Case
from paper.problems import sketched_problem
from paper.published import Experiment
from rfem_dolfinx import analysis

FIELDS = 5


@dataclass(frozen=True)
class Curves:
    """Distances between the two distributions, in the Euclidean and the maximum norm.

    Attributes:
        sizes: The basis sizes rho, which end at the number n of unknowns.
        of_x: The distances for X, shape (sizes, 2).
        of_y: The distances for Y, shape (2,).
    """

    sizes: np.ndarray
    of_x: np.ndarray
    of_y: np.ndarray


def leverage_curves(case: Case, seed: int) -> Curves:
    """Average the distances over five fields that are uniform on [0.01, 1]."""
    ops = analysis.operators(sketched_problem(case, Experiment("", 1, 100), seed))
    eigenvectors = np.linalg.eigh((ops.D.T @ ops.D).toarray()).eigenvectors
    sizes = np.unique(np.geomspace(2, len(eigenvectors), 60).round().astype(int))
    rng = np.random.default_rng(seed)
    of_x, of_y = [], []
    for _ in tqdm(range(FIELDS), f"Leverage, n = {sizes[-1]}", unit="field"):
        ops = replace(ops, p=rng.uniform(0.01, 1, ops.p.size))
        of_x.append(nested_distances(ops, eigenvectors, sizes))
        of_y.append(analysis.distribution_distance(ops.Y))
    return Curves(sizes, np.mean(of_x, axis=0), np.mean(of_y, axis=0))


def nested_distances(ops: analysis.Operators, basis: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return `distribution_distance` of Y times the first rho columns of `basis`, for each rho.

    One Cholesky factor orthonormalises all of these matrices at once, since it is triangular.
    """
    basis = np.ascontiguousarray(basis[:, : sizes[-1]])
    factor = np.linalg.cholesky(basis.T @ (ops.A @ basis))
    whitened = np.ascontiguousarray(scipy.linalg.solve_triangular(factor, basis.T, lower=True).T)

    def distributions(columns: np.ndarray) -> np.ndarray:
        blocks = (ops.Y[i : i + 256] @ columns for i in range(0, ops.Y.shape[0], 256))
        groups = [np.add.reduceat(block**2, [0, *sizes[:-1]], axis=1) for block in blocks]
        scores = np.concatenate(groups).cumsum(axis=1)
        return scores / scores.sum(axis=0)

    difference = distributions(whitened) - distributions(basis)
    return np.column_stack([np.linalg.norm(difference, order, axis=0) for order in (2, np.inf)])
