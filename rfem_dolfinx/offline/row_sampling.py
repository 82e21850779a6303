"""The rows that the paper's sketch draws from, and their scores."""

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.kernels.dense_cholesky import unpack
from rfem_dolfinx.offline.defaults import Sizes
from rfem_dolfinx.offline.reference_solution import ReferenceSolution
from rfem_dolfinx.options import RowSampling
from rfem_dolfinx.reduced.sketches.galerkin import Projection, RowSampler

_CHUNK = 16384


def require_plain_diffusion(model: Discretisation) -> None:
    """Refuse a problem for which the paper does not define its sketch."""
    system, terms = model.system, model.operator.terms
    if system.terms.dofs.shape[1] != system.dimension + 1 or system.block > 1:
        what = "higher degrees, vector spaces, quadrilaterals or hexahedra"
    elif len(terms) > 1:
        what = "tensor coefficients, or more than one weight in a cell"
    elif not terms[0].ignores_constants:
        what = "the coefficient on a reaction or Robin term"
    else:
        return
    raise UnsupportedFormError(
        f"RowSampling is defined for scalar P1 diffusion on simplices, not for {what}: "
        "use RegionSketch or ExactProjection"
    )


def sampler(
    reference: ReferenceSolution,
    projection: Projection,
    choice: RowSampling,
    sizes: Sizes,
    seed: int | None,
) -> RowSampler:
    """Return the sketch that samples the rows of a projection."""
    rows = gradient_rows(reference.model)
    entropy = reference.model.system.ranks.gather(np.random.SeedSequence(seed).entropy)[0]
    return RowSampler(
        projection.survey,
        projection.terms,
        projection.columns,
        projection.fixed,
        rows,
        row_scores(reference, rows, projection.columns, choice.scores),
        sizes.samples,
        np.random.default_rng([entropy, 1]),
        [],
        choice.scores,
    )


def gradient_rows(model: Discretisation) -> np.ndarray:
    """Return rows, ``(cells, gdim, nd)``, whose Gram matrices are the cell matrices.

    They are ``M**0.5 @ D`` for the gradient operator D, where ``K = D' M D``. On a straight cell
    with no fixed factor, M is the cell's volume.
    """
    space, system = model.forms.space, model.system
    middle = np.full((1, system.dimension), 1 / (system.dimension + 1))
    gradient = fem.Expression(ufl.grad(ufl.TrialFunction(space)), middle)
    cells, nd = model.cells.index, system.dimension + 1
    rows = np.empty((len(cells), space.mesh.geometry.dim, nd))
    for first in range(0, len(cells), _CHUNK):
        part = slice(first, first + _CHUNK)
        d = gradient.eval(space.mesh, cells[part]).reshape(rows[part].shape)
        matrices, plain = unpack(system.terms.matrices[0][part], nd), d.transpose(0, 2, 1) @ d
        factor = np.trace(matrices, axis1=1, axis2=2) / np.trace(plain, axis1=1, axis2=2)
        rows[part] = np.sqrt(factor)[:, None, None] * d
        gap = np.abs(matrices - factor[:, None, None] * plain).max(axis=(1, 2))
        if (odd := np.flatnonzero(gap > 1e-12 * np.abs(matrices).max(axis=(1, 2)))).size:
            inverse = np.linalg.pinv(d[odd], rcond=1e-12)
            values, axes = np.linalg.eigh(inverse.transpose(0, 2, 1) @ matrices[odd] @ inverse)
            root = axes * np.sqrt(np.maximum(values, 0.0))[:, None, :] @ axes.transpose(0, 2, 1)
            rows[first + odd] = root @ d[odd]
    return rows


def row_scores(
    reference: ReferenceSolution, rows: np.ndarray, columns: np.ndarray, kind: str
) -> np.ndarray:
    """Return each row's score for unit weight: its squared norm, or its leverage at the reference.

    ``columns`` holds the basis, and then the lift, which counts as one more typical column.
    """
    system = reference.model.system
    gram = system.ranks.sum(columns.T @ system.terms.apply(reference.weights, columns))
    mix = np.eye(len(gram))
    if kind == "leverage":
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        kept = values > 1e-14 * values.max(initial=0.0)
        mix[:-1, :-1] = vectors * kept / np.sqrt(np.where(kept, values, 1.0))
    typical = np.trace((mix.T @ gram @ mix)[:-1, :-1]) / max(1, len(gram) - 1) or 1.0
    mix[-1, -1] = np.sqrt(typical / gram[-1, -1]) if gram[-1, -1] > 0 else 0.0
    mixed, scores = columns @ mix, np.empty(rows.shape[:2])
    for first in range(0, len(rows), 2048):
        part = slice(first, first + 2048)
        scores[part] = np.square(rows[part] @ mixed[system.terms.dofs[part]]).sum(axis=2)
    return scores
