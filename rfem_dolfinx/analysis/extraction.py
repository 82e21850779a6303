"""From a `SketchedProblem` to the paper's matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from rfem_dolfinx.analysis.matrices import Operators
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.query.error_report import require_one_load

if TYPE_CHECKING:
    from rfem_dolfinx.forms.discretise import Discretisation
    from rfem_dolfinx.problem import SketchedProblem

_SCOPE = "the paper's operators are defined for scalar P1 diffusion on straight simplices"


def operators(problem: SketchedProblem, p: Any = None) -> Operators:
    """Return the matrices D, Z, Y and X of Sections 2.2 and 2.3. It runs on one rank only.

    Cells come in the order of the field, and unknowns in that of the free dofs in `u.x.array`.
    The basis is the problem's own, made orthonormal. The result's `p` is all that multiplies
    grad(u).grad(v) in the form. With non-zero Dirichlet data, the unknown is the solution less
    the lift of that data, and the load holds for this field alone.

    Args:
        problem: Scalar P1 diffusion on straight simplices, with a Dirichlet condition somewhere.
        p: A field. Default: the coefficient's present values.

    Raises:
        RuntimeError: The mesh is shared by several ranks.
        UnsupportedFormError: The problem is of another kind.
        ValueError: The field is not admissible, or the problem is a pure Neumann one.
    """
    if not hasattr(problem, "_driver"):
        raise TypeError(f"problem must be a SketchedProblem, not a {type(problem).__name__}")
    block, full = problem._one(p)[0], problem._driver.sketch.weighted
    require_one_load(full, "analysis.operators")
    system, dofs = full.system, full.system.terms.dofs
    if system.ranks.size > 1:
        raise RuntimeError(
            f"analysis.operators runs on one rank only, but the mesh is on {system.ranks.size}: "
            "create it on MPI.COMM_SELF, or use error_report, which runs on any number"
        )
    system.admissible.check(block.data, block.numbers, system.ranks)
    weights = system.admissible.weights.of(block.data[0])
    subspace = problem._driver.sketch.build().subspace
    gradients = _gradients(full)
    coefficient = _diffusivity(full, weights, gradients)
    cells, d, corners = gradients.shape
    starts = np.arange(cells * d + 1) * corners
    whole = sparse.csr_array(
        (gradients.ravel(), dofs.repeat(d, axis=0).ravel(), starts), (cells * d, len(system.free))
    )
    flux = np.repeat(coefficient * system.volumes, d) * (whole @ (subspace.lift - system.offset))
    load = system.right_side(weights) - whole.T @ flux
    free = np.flatnonzero(system.free)
    basis = np.linalg.qr(subspace.basis[free].astype(np.float64)).Q
    return Operators(whole[:, free], system.volumes.copy(), coefficient, basis, load[free])


def _gradients(full: Discretisation) -> np.ndarray:
    """Return the gradients of each cell's shape functions, of shape (cells, d, d + 1)."""
    import ufl  # Only now, so that the bounds can be used on plain matrices without DOLFINx.
    from dolfinx import fem

    space, d = full.forms.space, full.system.dimension
    if full.system.terms.dofs.shape[1] != d + 1 or space.value_shape:
        raise UnsupportedFormError(f"{_SCOPE}, not for the element {space.ufl_element()}")
    if space.mesh.geometry.dim != d:
        raise UnsupportedFormError(f"{_SCOPE}, not for a mesh embedded in a higher dimension")
    gradient = fem.Expression(ufl.grad(ufl.TrialFunction(space)), np.full((1, d), 1 / (d + 1)))
    return gradient.eval(space.mesh, full.cells.index).reshape(-1, d, d + 1)


def _diffusivity(full: Discretisation, weights: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the p for which each cell's matrix is p |cell| D'D, or refuse the form."""
    system = full.system
    rows, columns = np.tril_indices(gradients.shape[2])
    plain = (gradients.transpose(0, 2, 1) @ gradients)[:, rows, columns] * system.volumes[:, None]
    actual = np.zeros_like(plain) if system.fixed is None else system.fixed.copy()
    for weight, matrices, support in zip(weights, system.terms.matrices, system.admissible.support):
        actual[support] += weight[support, None] * matrices[support]
    p = actual[:, rows == columns].sum(axis=1) / plain[:, rows == columns].sum(axis=1)
    odd = np.abs(actual - p[:, None] * plain).max(axis=1) > 1e-9 * np.abs(actual).max(axis=1)
    if odd.any():
        raise UnsupportedFormError(
            f"{_SCOPE}, but cell {odd.argmax()} is curved or has a reaction, Robin or tensor term"
        )
    return p
