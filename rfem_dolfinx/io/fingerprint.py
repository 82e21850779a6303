"""The marks by which a saved file recognises its problem."""

from typing import Any

import numpy as np

from rfem_dolfinx.discrete.expressions import (
    QUADRATURES,
    Formula,
    evaluate,
    from_lists,
    leaves_in,
)
from rfem_dolfinx.discrete.linear_forms import LinearForms
from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.io.placement import Placement
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of

# Marks agree if they differ by this share of their scale: far above rounding, far below an edit.
_TOLERANCE = 1e-9
# How many last places format 1's probe may move a row: a few for each of two processors' powers,
# times the ratio of a row's absolute sum to its diagonal.
_LAST_PLACES = 16


def difference(
    model: Discretisation,
    placement: Placement,
    facts: dict[str, Any],
    arrays: dict[str, np.ndarray],
    format: int = 1,
) -> str | None:
    """Say how a problem differs from the one that a file was saved for, if it does. Collective."""
    ranks, mine = placement.ranks, placement.dofs[: placement.owned]
    cells, dofs = ranks.sum(np.array([len(placement.cells), placement.owned]))
    marks, saved = mesh_marks(model, format), arrays["mark_mesh"]
    if saved.shape != (cells, marks.shape[1]):
        return f"mesh: one of {len(saved)} cells, where this has {cells}"
    size = model.cells.volumes[:, None] ** (1 / model.system.dimension)
    if ranks.any(
        (np.abs(marks - saved[placement.cells]) > 1e-8 * size + 1e-14 * np.abs(marks)).any()
    ):
        return "mesh: its cells lie elsewhere, or are numbered differently"
    if (saved_dofs := len(arrays["mark_boundary"])) != dofs:
        return f"form: its function space has {saved_dofs} dofs, where this has {dofs}"
    if format == 1 and (model.forms.parameters or model.loads or not model.cells.components):
        return "problem: one with a piecewise constant coefficient, one load and no parameters"
    found = dof_marks(model, placement, format)

    def differs(name: str) -> bool:
        if name not in found:
            return False
        (values, scale), before = found[name], arrays[f"mark_{name}"]
        if before.shape[1:] != values.shape[1:]:
            return True
        return ranks.any(
            not (
                np.abs(values[: len(mine)] - before[mine]) <= _TOLERANCE * scale[: len(mine)]
            ).all()
        )

    count, weights_differ = len(model.operator.terms), _weights_differ(model, facts)
    if differs("variables"):
        return "coefficient, or other parameters: their number, order or sizes differ"
    if differs("operator") or any(weights_differ[:count]) or differs("operator_leaves"):
        return "bilinear form a: its terms, or the data in them, differ"
    if differs("boundary") or differs("lifted"):
        return "boundary condition: the Dirichlet dofs or their values differ"
    if differs("load") or any(weights_differ) or differs("load_leaves"):
        return "load: the form L, or the data in it, differs"
    if differs("loads"):
        return "list of loads: their number, their order or the data in them differ"
    if model.outputs is not None and model.outputs.weighted and differs("outputs"):
        return "output: those that hold the coefficient or a parameter differ"
    return None


def mesh_marks(model: Discretisation, format: int = 1) -> np.ndarray:
    """Return a point in each cell that moves if any of its nodes does."""
    mesh = model.forms.space.mesh
    nodes = geometry_of(mesh)[0][model.cells.index]
    shares = np.linspace(1.0, 2.0, nodes.shape[1]) / (1.5 * nodes.shape[1])
    if format > 1:  # A refined mesh orders a cell's nodes differently on each number of ranks.
        return np.column_stack([np.sort(x[nodes], axis=1) @ shares for x in mesh.geometry.x.T])
    return np.asarray(
        sum(share * mesh.geometry.x.take(n, axis=0) for share, n in zip(shares, nodes.T))
    )


def dof_marks(
    model: Discretisation, placement: Placement, format: int = 1
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return columns that identify the operator, boundary data and load, and their rounding scale.

    They are part of the file format: a change here needs a new format version.
    """
    system, terms, ranks = model.system, model.system.terms, placement.ranks
    probe, weights, errors = _probes(placement, format)
    diagonal = diagonal_of(terms.dofs.shape[1])

    def scattered(vectors: np.ndarray) -> np.ndarray:
        return (
            np.bincount(terms.dofs.ravel(), (vectors * weights[:, None]).ravel(), len(probe)) * 1.0
        )

    products, sizes = [], []
    for matrices in (*terms.matrices, *([] if system.fixed is None else [system.fixed])):
        products.append(np.zeros_like(probe))
        add_product(terms.dofs, matrices, weights, probe, products[-1])
        sizes.append(scattered(np.abs(matrices[:, diagonal])))
    operator, size = np.hstack(products), np.column_stack(sizes)
    load = np.column_stack([system.load, *map(scattered, terms.loads)])
    doubt = scattered(errors[terms.dofs].max(axis=1, keepdims=True) * np.ones(terms.dofs.shape))
    for array in (operator, size, load, doubt):
        system.add_to_owners(array)
    boundary = np.column_stack([system.free, system.boundary - system.offset, system.offset])

    def largest(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(
            ranks.max(np.abs(values[: placement.owned]).max(axis=0, initial=0.0)), values.shape
        )

    # The load has had the offset's share taken out, and carries that subtraction's rounding.
    rounding = 0.0 if system.fixed is None else 1e-5 * size[:, -1:] * np.abs(system.offset[:, None])
    marks = {
        "operator": (
            operator,
            (size.sum(axis=1, keepdims=True) * 1e-4 + size) * (1 + doubt[:, None] / _TOLERANCE),
        ),
        "boundary": (
            boundary,
            largest(boundary) * [0, 1, 1e-5] + [0, 1e-5, 0] * largest(boundary)[:, 2:],
        ),
        "load": (load, largest(load) + rounding),
    }
    if format > 1:
        for name, columns in _variable_marks(model, placement, weights).items():
            marks[name] = columns, largest(columns)
    return marks


def _variable_marks(
    model: Discretisation, placement: Placement, shares: np.ndarray
) -> dict[str, np.ndarray]:
    """Return columns over the dofs that identify all that depends on a query's data."""
    system, sources = model.system, model.sources
    admissible, dofs, size = system.admissible, system.terms.dofs, len(system.free)
    row, sizes = _probe_row(model)
    row = placement.local_values(row)
    by_term = np.zeros((size, len(admissible.support)))
    for term, formula in enumerate(admissible.weights.formulas):
        by_cell = np.zeros(len(dofs))
        for share, leaf in enumerate(leaves_in(formula), start=1):
            values = admissible.weights.leaves.values(leaf, row[None])[0]
            values = np.where(admissible.support[term], np.nan_to_num(values), 0.0)
            # Each is scaled, so that a leaf in small units is not lost beside the others.
            scale = float(system.ranks.max(np.abs(values).max(initial=0.0))) or 1.0
            mixed = np.linspace(1.0, 2.0, len(values)) @ np.sort(values, axis=0) / scale
            by_cell += share * (mixed + np.log(scale) * admissible.support[term])
        by_term[:, term] = np.bincount(dofs.ravel(), (by_cell * shares).repeat(dofs.shape[1]), size)
    count = len(model.operator.terms)
    marks = {
        "operator_leaves": by_term[:, :count].copy(),
        "load_leaves": by_term[:, count:].copy(),
        "loads": _linear_marks(model.loads, row, size),
        "outputs": _linear_marks(model.outputs, row, size)[:, 1:].copy(),
    }
    for columns in marks.values():
        system.add_to_owners(columns)
    marks["lifted"] = np.zeros((size, 1))
    if system.lifted is not None:
        marks["lifted"][system.lifted[0], 0] = row[system.lifted[1]]
    mixed_sizes = _scrambled(np.arange(len(sizes))) @ sizes
    marks["variables"] = np.full((size, 1), sources.coefficients + mixed_sizes)
    marks["loads"] = np.column_stack([marks["loads"], np.full(size, len(model.loads or ()))])
    return marks


def _probe_row(model: Discretisation) -> tuple[np.ndarray, list[int]]:
    """Return a whole row of data, and each variable's size in it."""
    parts, sizes = [np.empty(0)], [0]
    for index, each in enumerate(model.sources.objects):
        if hasattr(each, "function_space"):
            dofmap = each.function_space.dofmap
            sizes.append(dofmap.index_map.size_global * dofmap.index_map_bs)
        else:
            sizes.append(np.size(each.value))
        # Between 0.2 and 0.4, which suits most weights: a fraction, a modulus or Poisson's ratio.
        parts.append(0.2 + 0.2 * _scrambled(np.arange(sizes[-1]) + (index << 40)))
    return np.concatenate(parts), sizes


def _linear_marks(forms: LinearForms | None, row: np.ndarray, size: int) -> np.ndarray:
    """Return two mixtures of some forms' vectors: of their fixed parts, and of the others."""
    columns = np.zeros((size, 2))
    if forms is not None:
        shares = 1 + _scrambled(np.arange(len(forms)))
        columns[:, 0] = forms.matrix.T @ shares
        for form in forms.weighted:
            weights = np.nan_to_num(form.weights.of(row), posinf=0.0, neginf=0.0)
            columns[:, 1] += shares[form.index] * form.terms.load(weights, size)
    return columns


def _probes(placement: Placement, format: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a column over the dofs and a weight for each cell, and each dof's doubt.

    Format 1 takes the cosine of a large power, whose last bit depends on the processor's
    instructions: the doubt is how far that may move a row, as a share of its diagonal.
    Later formats use integers alone.
    """
    if format > 1:
        probe = 2 * _scrambled(placement.dofs) - 1
        return probe[:, None], 0.5 + 2 * _scrambled(placement.cells), np.zeros_like(probe)
    powers = placement.dofs**1.5
    errors = _LAST_PLACES * np.spacing(powers)
    phases = 0.7 * powers % 1000
    # At a multiple of 1000 the last bit makes the phase jump, as it may for every 100th square.
    errors[(powers > 0) & (np.minimum(phases, 1000 - phases) < errors)] = _LAST_PLACES
    return np.cos(phases)[:, None], 1.5 + np.cos(1.0 * placement.cells), errors


def _scrambled(places: np.ndarray) -> np.ndarray:
    """Return numbers in [0, 1) that look random, by the SplitMix64 generator's mixing steps."""
    bits = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((bits >> np.uint64(11)) * 2.0**-53)


def _weights_differ(model: Discretisation, facts: dict[str, Any]) -> list[bool]:
    """Tell, for each term, whether its weight is another function of its leaves."""
    saved, weights = from_lists(facts["formulas"]), model.system.admissible.weights
    if facts.get("components", weights.leaves.components) != weights.leaves.components:
        return [True]
    if saved == weights.formulas:
        return [False]
    sizes = np.concatenate([np.logspace(-15, 15, 301), np.linspace(0.01, 3.0, 300)])
    sizes = np.concatenate([sizes, -sizes])
    generator = np.random.default_rng(0)
    known: dict[Formula, Any] = {}

    def agree(first: Formula, second: Formula) -> bool:
        if first[0] in QUADRATURES or second[0] in QUADRATURES:
            return first[::2] == second[::2] and agree(first[1], second[1])
        with np.errstate(all="ignore"):
            x, y = (
                evaluate(each, lambda _: sizes * generator.uniform(0.2, 1.0, len(sizes)), known)
                for each in (first, second)
            )
        return bool(np.allclose(x, y, rtol=1e-9, atol=0.0, equal_nan=True))

    differ = [not agree(before, now) for before, now in zip(saved, weights.formulas)]
    return differ + [True] * abs(len(saved) - len(weights.formulas))
