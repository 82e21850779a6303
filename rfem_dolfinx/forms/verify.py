"""Checks on the model as a whole: against DOLFINx's assembly, and for a unique solution."""

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import SolverFailedError, UnsupportedFormError, warn_caller
from rfem_dolfinx.forms.affine_decomposition import quote
from rfem_dolfinx.forms.dirichlet import rigid_motions
from rfem_dolfinx.forms.discretise import Discretisation


def check_assembly(model: Discretisation, reference: np.ndarray) -> None:
    """Refuse the forms unless the terms reproduce DOLFINx's own assembly at a random field."""
    forms, system = model.forms, model.system
    weights, generator = system.admissible.weights, np.random.default_rng(system.ranks.rank)
    base = weights.by_cell(reference)
    noise = generator.uniform(-0.3, 0.3, base.shape)
    nearby = base + noise * np.where(base == 0, np.abs(base).max(initial=0.0) or 1.0, base)
    usable = np.isfinite(weights.of(nearby.ravel())).all(axis=0)
    field, trial = fem.Function(forms.coefficient.function_space), fem.Function(forms.space)
    field.x.array[: base.size] = np.where(usable[:, None], nearby, base).ravel()
    trial.x.array[:] = generator.standard_normal(len(system.free))
    field.x.scatter_forward()
    trial.x.scatter_forward()

    def assemble(form: ufl.Form) -> np.ndarray:
        return np.array(
            fem.assemble_vector(fem.form(ufl.replace(form, {forms.coefficient: field}))).array
        )

    expected = assemble(ufl.action(forms.a, trial))
    if model.operator.equal:  # The random tensor is not symmetric, and the terms are.
        expected = (expected + assemble(ufl.action(ufl.adjoint(forms.a), trial))) / 2
    cell_weights = weights.of(field.x.array)
    values, column = system.values(cell_weights), trial.x.array[:, None].copy()
    found, size = np.zeros_like(column), np.zeros_like(column)
    system.stencil.multiply(values, column, found)
    system.stencil.multiply(np.abs(values), np.abs(column), size)
    _require_equal(model, found[:, 0], expected, size[:, 0], f"a = {quote(forms.a)}")
    if system.terms.loads:
        found = system.right_side(cell_weights)
        if system.fixed is not None:
            shift = np.zeros_like(column)
            fixed = system.stencil.values_of(system.fixed)
            system.stencil.multiply(fixed, system.offset[:, None].copy(), shift)
            found = found + shift[:, 0]
        size = np.abs(found) + system.ranks.max(np.abs(system.load).max(initial=0.0))
        size += system.ranks.max(np.abs(found).max(initial=0.0))
        _require_equal(model, found, assemble(forms.L), size, f"L = {quote(forms.L)}")


def _require_equal(
    model: Discretisation, found: np.ndarray, expected: np.ndarray, size: np.ndarray, name: str
) -> None:
    system, both = model.system, np.column_stack([found - expected, size])
    system.add_to_owners(both)
    gap, size = np.abs(both[: system.owned]).T
    if system.ranks.any(not (gap <= 1e-9 * size).all()):
        raise UnsupportedFormError(
            f"the terms read from {name} do not reproduce DOLFINx's own assembly of it, "
            "so the form is not supported"
        )


def check_rigid_motions(model: Discretisation, values: np.ndarray) -> None:
    """Refuse a vector problem in which a rigid motion costs no energy and meets no condition."""
    system = model.system
    if system.block == 1:
        return
    motions = rigid_motions(model.forms.space)
    root = np.sqrt(np.abs(values[len(system.stencil.columns) :]))
    forces = np.zeros((motions.shape[1], len(motions), 1))
    for motion, force in zip(motions.T, forces, strict=True):
        system.stencil.multiply(values, motion[:, None].copy(), force)
    # A motion is resisted if it takes a force, or if it moves a Dirichlet dof.
    scaled = motions * root
    resisted = np.vstack([forces[:, :, 0].T / np.where(root > 0, root, 1.0), scaled[~system.free]])
    whiten = np.linalg.pinv(np.linalg.cholesky(system.ranks.sum(scaled.T @ scaled))).T
    factors = system.ranks.gather(np.linalg.qr(resisted @ whiten, mode="r"))
    count = int((np.linalg.svd(np.vstack(factors), compute_uv=False) < 1e-11).sum())
    if count:
        raise UnsupportedFormError(
            f"the boundary conditions leave {count} rigid motion{'s' * (count > 1)} free, so the "
            "solution is not unique. Add Dirichlet conditions that stop "
            "every translation and rotation"
        )


def check_definite(model: Discretisation, values: np.ndarray) -> None:
    """Refuse a singular operator, by one step of inverse iteration with the matrix now set."""
    system, diagonal = model.system, values[len(model.system.stencil.columns) :]
    noise = np.random.default_rng(system.ranks.rank).standard_normal(diagonal.shape)
    try:
        mode = model.solver.solve((1 + noise) * np.sqrt(np.abs(diagonal)), 1e-3)
        energy = system.ranks.sum(system.stencil.multiply(values, mode, np.zeros_like(mode)))[0]
        definite = energy >= 1e-15 * system.ranks.sum(np.vdot(mode * diagonal, mode))
    except SolverFailedError:
        definite = False
    if not definite:
        raise UnsupportedFormError(
            f"the operator a = {quote(model.forms.a)} is singular at the reference field, so the "
            "solution is not unique. Every connected part of the mesh needs a term that covers it, "
            "and a boundary condition that stops its constants and rigid motions"
        )


def check_balance(model: Discretisation, weights: np.ndarray) -> None:
    """Warn if the load of a pure Neumann problem is out of balance by more than 1%."""
    system = model.system
    if system.mean is None:
        return
    load = system.right_side(weights).copy()
    system.add_to_owners(load)
    own = load[: system.owned]
    net, gross = system.ranks.sum(np.array([own.sum(), np.abs(own).sum()]))
    if abs(net) > 0.01 * gross:
        warn_caller(
            f"the load of this pure Neumann problem is out of balance by {abs(net) / gross:.1%}: "
            f"its sources and fluxes add up to {net:.3g}. "
            "That excess is taken out evenly over the domain",
            UserWarning,
        )
