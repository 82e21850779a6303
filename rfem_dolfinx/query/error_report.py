"""The error of one sketched solution, split into the columns of the paper's tables."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.query.projection import Frame, Projected

if TYPE_CHECKING:
    from rfem_dolfinx.discrete.block import Block
    from rfem_dolfinx.forms.discretise import Discretisation
    from rfem_dolfinx.query.driver import Driver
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


def error_report(driver: Driver, block: Block) -> ErrorReport:
    """Solve for one field in every way. Collective."""
    # Imported here, so that the bounds can be used on plain matrices without DOLFINx.
    from rfem_dolfinx.parallel.threads import limited_blas

    model = driver.sketch.weighted
    require_one_load(model, "error_report")
    reduced = driver.sketch.build()
    answers, solution = reduced.solve(block), driver.solve_exact(block)[0]
    with limited_blas(reduced.ranks):
        frame = Frame(model.assembler, reduced.subspace)
        exact = frame.project(block, solution)
        return compare(frame, exact, reduced, answers)


def require_one_load(model: Discretisation, name: str) -> None:
    """Refuse a problem whose right-hand side is not of the paper's kind."""
    if model.loads is not None or model.system.lifted is not None:
        what = "loads" if model.loads is not None else "parameters in bcs"
        raise UnsupportedFormError(
            f"{name} follows the paper, which has one load and fixed boundary values, but this "
            f"problem has {what}: use estimate_error"
        )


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
    sketched = frame.factor @ answers.coordinates[0, 0]
    gram = frame.inverse.T @ unpack(answers.sketched.systems[0], len(sketched)) @ frame.inverse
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
