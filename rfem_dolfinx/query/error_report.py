"""The error of one sketched solution, split into the columns of the paper's tables."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from rfem_dolfinx.query.projection import Frame, Projected

if TYPE_CHECKING:
    from rfem_dolfinx.forms.discretise import Discretisation
    from rfem_dolfinx.reduced.solver import ReducedSolution, ReducedSolver

_MEANINGS = {
    "projection": "the part of u outside the basis",
    "subspace": "from the projection of u to the Galerkin solution",
    "simulation": "from the Galerkin solution to the sketched one",
    "total": "from u to the sketched solution",
    "gram": "error of the sketched matrix G^",
    "condition": "condition number of G",
    "sampled_fraction": "rows that the sketch read",
}


@dataclass(frozen=True)
class ErrorReport:
    """Where the error of a sketched solution comes from (Section 4.1, Tables 1 and 2).

    Norms are Euclidean, over the free dofs, and G is taken in an orthonormal basis. With non-zero
    Dirichlet data, Pi u and Psi r include the lift of that data. It prints as a table.

    Attributes:
        projection: norm(Pi u - u) / norm(u), where Pi projects orthogonally onto the basis.
        subspace: norm(Psi r - Pi u) / norm(u), where r solves the exact reduced system.
        simulation: norm(Psi r^ - Psi r) / norm(Psi r), where r^ solves the sketched one.
        total: norm(Psi r^ - u) / norm(u).
        gram: norm(G^ - G) / norm(G), in the Frobenius norm.
        condition: The condition number of G.
        sampled_fraction: The distinct rows drawn over all rows; 1 if the sketch reads them all.
    """

    projection: float
    subspace: float
    simulation: float
    total: float
    gram: float
    condition: float
    sampled_fraction: float

    def __str__(self) -> str:
        lines = []
        for name, value in asdict(self).items():
            shown = f"{value:.4g} " if name == "condition" else f"{100 * value:.3g}%"
            lines.append(f"{name:<16} {shown:>10}  {_MEANINGS[name]}")
        return "\n".join(lines)


def error_report(
    full: Discretisation, reduced: ReducedSolver, weights: np.ndarray, field: np.ndarray
) -> ErrorReport:
    """Solve for one checked field, with these cell weights, in every way. Collective."""
    # Imported here, so that the bounds can be used on plain matrices without DOLFINx.
    from rfem_dolfinx.parallel.threads import limited_blas
    from rfem_dolfinx.query.driver import QueryDriver

    answers = reduced.answer(field[None])
    solution = QueryDriver(full, reduced).solve_exact(field)
    with limited_blas(reduced.ranks):
        frame = Frame(full.system, reduced.subspace)
        return compare(frame, frame.project(weights, solution), reduced, answers)


def compare(
    frame: Frame, exact: Projected, reduced: ReducedSolver, answers: ReducedSolution
) -> ErrorReport:
    """Measure the latest answer of `reduced`, for one field, against the exact results."""
    from rfem_dolfinx.kernels.dense_cholesky import unpack
    from rfem_dolfinx.reduced.sketches.galerkin import RowSampler

    norm, sketch, fraction = np.linalg.norm, reduced.sketch, 1.0
    if isinstance(sketch, RowSampler):
        drawn, rows = reduced.ranks.sum(np.array([len(sketch.drawn[0]), sketch.scores.size]))
        fraction = float(drawn / rows)
    sketched = frame.factor @ answers.coordinates[0]
    gram = frame.inverse.T @ unpack(answers.systems[0], len(sketched)) @ frame.inverse
    return ErrorReport(
        projection=_ratio(exact.outside, exact.norm),
        subspace=_ratio(norm(exact.galerkin - exact.nearest), exact.norm),
        simulation=_ratio(norm(sketched - exact.galerkin), exact.galerkin_norm),
        total=_ratio(math.hypot(exact.outside, norm(sketched - exact.nearest)), exact.norm),
        gram=_ratio(norm(gram - exact.gram), norm(exact.gram)),
        condition=float(np.linalg.cond(exact.gram)) if gram.size else 1.0,
        sampled_fraction=fraction,
    )


def _ratio(error: float | np.floating, size: float | np.floating) -> float:
    """Divide, so that a zero solution that is found exactly has no error."""
    return float(error / size) if size else math.inf if error else 0.0
