"""The objects and results of the paper, each as a function.

Wu, Kamilis and Polydorides, "A row-sampling based randomised finite element method for elliptic
partial differential equations", arXiv 1903.07696. Statements are cited by their numbers there.
"""

from rfem_dolfinx.analysis.distributions import (
    distribution_distance,
    distribution_distance_bound,
    leverage_distribution,
    row_norm_distribution,
)
from rfem_dolfinx.analysis.error_bounds import sample_size, subspace_error_bound, total_error_bound
from rfem_dolfinx.analysis.extraction import operators
from rfem_dolfinx.analysis.least_squares import full_least_squares, projected_least_squares
from rfem_dolfinx.analysis.matrices import Operators
from rfem_dolfinx.analysis.sketch import (
    largest_singular_value_bounds,
    singular_value_lower_bounds,
    sketch_variance,
    sketch_variance_bound,
    sketching_matrix,
)
from rfem_dolfinx.analysis.spectrum import largest_eigenvalue_bounds, smallest_eigenvalue_bound
from rfem_dolfinx.query.error_report import ErrorReport

__all__ = [
    "ErrorReport",
    "Operators",
    "distribution_distance",
    "distribution_distance_bound",
    "full_least_squares",
    "largest_eigenvalue_bounds",
    "largest_singular_value_bounds",
    "leverage_distribution",
    "operators",
    "projected_least_squares",
    "row_norm_distribution",
    "sample_size",
    "singular_value_lower_bounds",
    "sketch_variance",
    "sketch_variance_bound",
    "sketching_matrix",
    "smallest_eigenvalue_bound",
    "subspace_error_bound",
    "total_error_bound",
]
