"""Checks on the model as a whole: against DOLFINx's assembly, and for a unique solution."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from rfem_dolfinx.errors import AccuracyWarning, UnsupportedFormError
from rfem_dolfinx.forms.compiling import by_rule
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.forms.variables import StandIns
from rfem_dolfinx.linalg import products

# How far the data are moved from the reference, as shares of their values: the first that keeps
# the weights usable. A large move shows a wrong term best.
_MOVES = (0.3, 0.03, 1e-3, 0.0)
# A load or an output need not be finite near the reference. Then these multiples are tried.
_FACTORS = (1.0, 0.1, 10.0, -1.0, 1e-3, 1e3)
# Assemblies agree if they differ by this share of their size: far above rounding.
_AGREEMENT = 1e-9


def verify(model: Discretisation, row: np.ndarray) -> None:
    """Refuse the forms unless the terms reproduce DOLFINx's assembly near some data. Collective."""
    forms, system = model.forms, model.system
    generator = np.random.default_rng(system.ranks.rank)
    stand_ins = _nearby(model, row, generator)
    weights = system.admissible.weights.of(stand_ins.row)
    trial = fem.Function(forms.space)
    trial.x.array[:] = generator.standard_normal(len(system.free))
    trial.x.scatter_forward()

    def assemble(form: ufl.Form) -> np.ndarray:
        return forms.assemble(stand_ins.put_in(form))

    expected = assemble(ufl.action(forms.a, trial))
    if model.operator.equal:  # The random tensor is not symmetric, and the terms are.
        expected = (expected + assemble(ufl.action(ufl.adjoint(forms.a), trial))) / 2
    pattern = model.assembler.pattern
    values = np.empty((pattern.length, 1))
    model.assembler.stencil.fill([each[None] for each in weights], [0], values)
    matrix = products.as_sparse(pattern, values)
    if model.operator.transport is not None:
        skewed = model.operator.transport.at(stand_ins.row)
        matrix = matrix + ((skewed + skewed.T) / 2 if model.operator.equal else skewed)
    found, size = matrix @ trial.x.array, abs(matrix) @ np.abs(trial.x.array)
    _require_equal(model, found, expected, size, "a")
    if system.terms.loads:
        fixed = system.given_load
        weighted = system.terms.load(weights, len(fixed))
        size = _largest(model, fixed, weighted)
        _require_equal(model, fixed + weighted, assemble(forms.L), size, "the load L")
    _verify_weighted_forms(model, stand_ins)
    for name, form in forms.named().items():
        if len(by_rule(form)) > 1:
            _warn_of_mixed_rules(model, stand_ins.put_in(form), name)


def _verify_weighted_forms(model: Discretisation, near: StandIns) -> None:
    """Check the loads and outputs that have weights. DOLFINx has assembled the others whole."""
    forms, named = model.forms, model.forms.named()
    for linear in filter(None, (model.outputs, model.loads)):
        for form in linear.weighted:
            fixed = linear.matrix[[form.index]].toarray()[0]
            for factor in _FACTORS:
                weighted = form.terms.load(form.weights.of(factor * near.row), len(fixed))
                if not model.system.ranks.any(not np.isfinite(weighted).all()):
                    break
            else:
                continue  # A query reports that.
            data = near
            if factor != 1:
                data = StandIns(model.sources, factor * near.row, forms.space.mesh)
            expected = forms.assemble(data.put_in(named[form.name]))
            size = _largest(model, fixed, weighted)
            _require_equal(model, fixed + weighted, expected, size, form.name)


def _warn_of_mixed_rules(model: Discretisation, form: ufl.Form, name: str) -> None:
    """Warn if DOLFINx's assembly of a form is not the sum of its integrals', as ours is."""

    def assembled(part: ufl.Form) -> Any:
        compiled = model.forms.compile(part)
        if compiled.rank == 2:
            return fem.assemble_matrix(compiled).to_scipy(ghosted=True).tocsr()
        return scipy.sparse.csr_array(fem.assemble_vector(compiled).array[None])

    whole = assembled(form)
    gap = whole - sum(map(assembled, by_rule(form)))
    gap, size = model.system.ranks.max(
        np.array([np.abs(x.data).max(initial=0) for x in (gap, whole)])
    )
    if gap > _AGREEMENT * size:
        warnings.warn(
            f"LinearProblem would give another answer: {name} has a one-point quadrature rule "
            "beside another on the same cells or facets, and FFCx reuses that point's values in "
            "both. Here each integral has its own rule",
            AccuracyWarning,
            stacklevel=2,
        )


def _nearby(model: Discretisation, row: np.ndarray, generator: np.random.Generator) -> StandIns:
    """Return random data near a row, at which the weights are those that DOLFINx would use."""
    sources, admissible = model.sources, model.system.admissible
    steps = generator.uniform(-1.0, 1.0, len(row))
    for index in range(len(sources.objects)):
        base, step = row[sources.part(index)], steps[sources.part(index)]
        step *= np.where(base == 0, np.sign(step) * (np.abs(base).max(initial=0.0) or 1.0), base)
    # Where such a mean is negative, it shows the least of its values instead.
    flagged = [formula[0] == "positive_mean" for formula in admissible.weights.formulas]
    for move in _MOVES:
        stand_ins = StandIns(sources, row + move * steps, model.forms.space.mesh)
        weights = np.where(admissible.support, admissible.weights.of(stand_ins.row), 0.0)
        if not model.system.ranks.any(
            not np.isfinite(weights).all() or (weights[flagged] < 0).any()
        ):
            break
    return stand_ins


def _largest(model: Discretisation, *vectors: np.ndarray) -> np.ndarray:
    """Return, at every dof, the largest entry that some vectors have on any rank."""
    return np.full(len(vectors[0]), model.system.ranks.max(np.abs(vectors).max(initial=0.0)))


def _require_equal(
    model: Discretisation, found: np.ndarray, expected: np.ndarray, size: np.ndarray, name: str
) -> None:
    system, both = model.system, np.column_stack([found - expected, size])
    system.add_to_owners(both)
    gap, size = np.abs(both[: system.owned]).T
    if system.ranks.any(not (gap <= _AGREEMENT * size).all()):
        text = quote(model.forms.named()[name], model.sources)
        raise UnsupportedFormError(
            f"the terms read from {name} = {text} do not reproduce DOLFINx's own assembly of it, "
            "so the form is not supported"
        )


def check_rigid_motions(model: Discretisation, values: np.ndarray) -> None:
    """Refuse a vector problem in which a rigid motion costs no energy and meets no condition."""
    system = model.system
    if system.block == 1:
        return
    motions, pattern = system.motions(), model.assembler.pattern
    root = np.sqrt(np.abs(values[pattern.diagonal]))
    forces = products.as_sparse(pattern, values) @ motions
    # A motion is resisted if it takes a force, or if it moves a Dirichlet dof.
    scaled = motions * root
    resisted = np.vstack([forces / np.where(root > 0, root, 1.0), scaled[~system.free]])
    whiten = np.linalg.pinv(np.linalg.cholesky(system.ranks.sum(scaled.T @ scaled))).T
    factors = system.ranks.gather(np.linalg.qr(resisted @ whiten, mode="r"))
    count = int((np.linalg.svd(np.vstack(factors), compute_uv=False) < 1e-11).sum())
    if count:
        raise UnsupportedFormError(
            f"the boundary conditions leave {count} rigid motion{'s' * (count > 1)} free, so the "
            "solution is not unique. Add Dirichlet conditions that stop "
            "every translation and rotation"
        )
