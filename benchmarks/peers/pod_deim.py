"""The pyMOR peer: a POD basis for the solution, and DEIM for the field."""

from collections.abc import Callable

import numpy as np
import pymor
import scipy.linalg
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.algorithms.projection import project
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace

from benchmarks.cache import cached, digest
from benchmarks.case import Case
from benchmarks.peers.operator import StoredOperator
from benchmarks.peers.tuned import Tuned

_MOST_MODES = 64  # beyond these, DEIM's error only grows

type Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


class PodDeim:
    """Reduced models of any size, cut from one that is trained once and kept on disk.

    A field is replaced by the DEIM modes that interpolate it, so A(p) is affine in a few weights.
    Both bases are nested, which is why a smaller model is a slice of a larger one.

    Args:
        case: The problem.
        training: Example fields, one per row.
        centred: Whether DEIM interpolates the departure from the training mean, which suits fields
            that stay near it. Otherwise it learns from the fields scaled to one norm.
    """

    def __init__(self, case: Case, training: np.ndarray, centred: bool) -> None:
        set_log_levels({"pymor": "ERROR"})
        key = digest(training, case.mesh.geometry.x, case.space.dofmap.list, pymor.__version__)
        self.variant = "centred" if centred else "scaled"
        self._trained = cached(
            f"pymor-{self.variant}-{key}", lambda: _train(case, training, centred)
        )

    @property
    def sizes(self) -> tuple[int, int]:
        """The most POD modes and DEIM points that the training gives."""
        return self._trained["basis"].shape[1], len(self._trained["cells"])

    def solver(self, modes: int, points: int) -> Solver:
        """Return a function of a batch of fields that fills `out` with their solutions."""
        trained = self._trained
        matrices = trained["matrices"][: points + 1, :modes, :modes]
        terms = [NumpyMatrixOperator(matrix.copy()) for matrix in matrices]
        weights = [ProjectionParameterFunctional("weights", points, k) for k in range(points)]
        model = StationaryModel(
            LincombOperator(terms, [1.0, *weights]),
            NumpyMatrixOperator(trained["load"][:modes, None]),
        )
        model.disable_caching()
        cells, mean = trained["cells"][:points], trained["mean"][:points]
        interpolation = scipy.linalg.lu_factor(trained["interpolation"][:points, :points])
        basis = np.ascontiguousarray(trained["basis"][:, :modes].T)

        def solve(fields: np.ndarray, out: np.ndarray) -> np.ndarray:
            # Only the reduced solve is made one field at a time.
            batch = scipy.linalg.lu_solve(interpolation, (fields[:, cells] - mean).T).T
            reduced = [model.solve({"weights": row}).to_numpy().ravel() for row in batch]
            return np.matmul(reduced, basis, out=out)

        return solve


def _train(case: Case, training: np.ndarray, centred: bool) -> dict[str, np.ndarray]:
    full, operator = Tuned(case), StoredOperator(case)
    full.use(full.preconditioners["icc"])
    snapshots = np.array([full.solve(field, 1e-10)[operator.free] for field in training])
    snapshots /= np.linalg.norm(snapshots, axis=1, keepdims=True)  # the error is a relative one
    basis, _ = pod(NumpyVectorSpace.from_numpy(snapshots.T), modes=_MOST_MODES)
    if centred:
        mean = training.mean(axis=0)
        examples = training - mean
    else:
        mean = np.zeros(training.shape[1])
        examples = training / np.linalg.norm(training, axis=1, keepdims=True)
    cells, modes, _ = deim(NumpyVectorSpace.from_numpy(examples.T))
    matrices = [
        project(NumpyMatrixOperator(operator.matrix(field)), basis, basis).matrix
        for field in (mean, *modes.to_numpy().T)
    ]
    whole = np.zeros((case.space.dofmap.index_map.size_local, len(basis)))
    whole[operator.free] = basis.to_numpy()
    return {
        "basis": whole,
        "matrices": np.array(matrices),
        "load": operator.load @ basis.to_numpy(),
        "cells": cells,
        "mean": mean[cells],
        "interpolation": modes.dofs(cells),
    }
