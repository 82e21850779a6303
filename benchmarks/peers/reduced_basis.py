"""The pyMOR peer for `Constant`s: its reduced basis method, with the weak greedy algorithm."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)

import numpy as np
import scipy.sparse
from dolfinx import fem
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor


class ReducedBasis:
    """Reduced models of any size, for a form that is affine in its `Constant`s.

    Args:
        arguments: Those of `SketchedProblem`, with one output and boundary values of zero.
        training: Example values of the `Constant`s, one row each.
        most: The most basis vectors.
    """

    def __init__(self, arguments: dict[str, Any], training: np.ndarray, most: int) -> None:
        set_log_levels({"pymor": "ERROR"})
        count = training.shape[1]
        form = fem.form(arguments["a"])
        load, output = (
            fem.assemble_vector(fem.form(each)).array
            for each in (arguments["L"], *arguments["outputs"])
        )
        free = np.ones(len(load), dtype=bool)
        for bc in arguments["bcs"]:
            free[bc.dof_indices()[0]] = False

        def matrix(values: np.ndarray) -> scipy.sparse.csc_matrix:
            for constant, value in zip(arguments["coefficient"], values):
                constant.value = value
            return fem.assemble_matrix(form).to_scipy()[free][:, free].tocsc()

        fixed = matrix(np.zeros(count))
        terms = [fixed, *(matrix(unit) - fixed for unit in np.eye(count))]
        weights = [ProjectionParameterFunctional("mu", count, k) for k in range(count)]
        model = StationaryModel(
            LincombOperator([NumpyMatrixOperator(term) for term in terms], [1.0, *weights]),
            NumpyMatrixOperator(load[free, None]),
            output_functional=NumpyMatrixOperator(output[None, free]),
        )
        energy = NumpyMatrixOperator(matrix(training.mean(axis=0)))
        self._reductor = CoerciveRBReductor(model, product=energy)
        examples = [model.parameters.parse(row) for row in training]
        rb_greedy(model, self._reductor, examples, max_extensions=most)
        self.size = len(self._reductor.bases["RB"])

    def outputs(self, size: int) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from rows of values to rows of outputs."""
        model = self._reductor.reduce(size)
        model.disable_caching()
        return lambda rows: np.array([model.output({"mu": row}).ravel() for row in rows])
