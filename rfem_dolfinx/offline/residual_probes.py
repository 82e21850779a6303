"""Builds the residual bound of an exact sum."""

from typing import Any

import numpy as np

from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.kernels.dense_cholesky import unpack
from rfem_dolfinx.offline.affine_terms import affine_terms
from rfem_dolfinx.offline.reference_solution import ReferenceSolution, solve_reference
from rfem_dolfinx.reduced.linear_forms import ProjectedForms
from rfem_dolfinx.reduced.residual_bound import PROBES, ResidualBound
from rfem_dolfinx.reduced.sketches.affine import AffineSum
from rfem_dolfinx.reduced.solver import ReducedSolver

# Steps of inverse iteration for the least eigenvalue, and a margin for what they leave.
_STEPS, _MARGIN = 6, 1.1
# This share of its trace makes a semidefinite cell matrix definite.
_SHIFT = 1e-12
_CELLS_AT_ONCE = 8192


def residual_bound(
    model: Discretisation, full: FullModel, row: np.ndarray, solver: ReducedSolver
) -> ResidualBound | None:
    """Return the bound for an exact sum of semidefinite terms, else None. Collective."""
    system, sketch, fixed = model.system, solver.sketch, model.operator.fixed
    is_sum = isinstance(sketch, AffineSum) and solver.transport is None
    if not is_sum or (affine := affine_terms(model)) is None:
        return None
    assert isinstance(sketch, AffineSum)
    count = system.admissible.operator_terms
    negative = (sketch.reference < 0)[:count][sketch.witnesses.support[:count]].any()
    # A quadrature rule may have a negative weight, and with it a term.
    negative |= system.ranks.any(any((each[:, 0] < 0).any() for each in system.terms.matrices))
    if system.admissible.signed or negative or (fixed is not None and not fixed.definite):
        return None
    sketch = AffineSum(
        affine.witnesses,
        affine.picks,
        sketch.table,
        sketch.fixed,
        affine.witnesses.weights.of(row),
        sketch.leads,
    )
    try:
        reference = solve_reference(model, full, row)
        probes = reference.solve(_white_loads(reference), 1e-6)
        poincare = _poincare(reference, probes[:, :4])
    finally:
        full.factors.release()
    columns = solver.subspace.columns()
    columns[:, -1] -= system.offset
    forces = np.zeros_like(columns)
    if system.fixed is not None:
        add_product(system.terms.dofs, system.fixed, -np.ones(len(system.fixed)), columns, forces)
    forces[:, -1] += system.load
    table = [system.ranks.sum(probes.T @ forces), *affine.residuals(system, probes, columns)]
    loads, outputs = (
        ProjectedForms.of(forms, probes, system.ranks) if forms else None
        for forms in (model.loads, model.outputs)
    )
    greatest = np.inf if fixed is None else 1.0
    return ResidualBound(sketch, np.array(table), loads, outputs, greatest, poincare)


def _white_loads(reference: ReferenceSolution) -> np.ndarray:
    """Draw loads whose covariance is the reference matrix A, so that A's inverse is the probes'."""
    system = reference.model.system
    terms, nd = system.terms, system.terms.dofs.shape[1]
    generator = np.random.default_rng(system.ranks.rank)
    loads = np.zeros((len(system.free), PROBES))
    for first in range(0, len(terms.dofs), _CELLS_AT_ONCE):
        part = slice(first, first + _CELLS_AT_ONCE)
        packed: Any = sum(
            w[part, None] * k[part] for w, k in zip(reference.weights, terms.matrices)
        )
        matrices = unpack(packed + (0.0 if system.fixed is None else system.fixed[part]), nd)
        shifts = _SHIFT * np.trace(matrices, axis1=1, axis2=2) + np.finfo(float).tiny
        try:
            roots = np.linalg.cholesky(matrices + shifts[:, None, None] * np.eye(nd))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrices)
            roots = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
        forces = roots @ generator.standard_normal((len(roots), nd, PROBES))
        for column, force in zip(loads.T, forces.reshape(-1, PROBES).T):
            column += np.bincount(terms.dofs[part].ravel(), force, len(column))
    return loads


def _poincare(reference: ReferenceSolution, columns: np.ndarray) -> float:
    system = reference.model.system
    for _ in range(_STEPS):
        norms = np.sqrt(system.ranks.sum(system.mass @ np.square(columns)))
        columns = reference.solve(system.mass[:, None] * columns / np.where(norms > 0, norms, 1.0))
    return _MARGIN * float(system.ranks.sum(system.mass @ np.square(columns)).max()) ** 0.25
