"""The marks by which a saved file recognises its problem."""

from typing import Any

import numpy as np

from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.io.reduced_file import Layout, admissible_from
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of

# Marks agree if they differ by this share of their scale: far above rounding, far below an edit.
_TOLERANCE = 1e-9
# How many last places format 1's probe may move a row: a few for each of two processors' powers,
# times the ratio of a row's absolute sum to its diagonal.
_LAST_PLACES = 16


def difference(
    model: Discretisation,
    layout: Layout,
    facts: dict[str, Any],
    arrays: dict[str, np.ndarray],
    format: int = 1,
) -> str | None:
    """Say how a problem differs from the one that a file was saved for, if it does. Collective."""
    ranks, mine = layout.ranks, layout.dofs[: layout.owned]
    cells, dofs = ranks.sum(np.array([len(layout.cells), layout.owned]))
    marks, saved = mesh_marks(model), arrays["mark_mesh"]
    if saved.shape != (cells, marks.shape[1]):
        return f"mesh: one of {len(saved)} cells, where this has {cells}"
    size = model.cells.volumes[:, None] ** (1 / model.system.dimension)
    if ranks.any((np.abs(marks - saved[layout.cells]) > 1e-8 * size + 1e-14 * np.abs(marks)).any()):
        return "mesh: its cells lie elsewhere, or are numbered differently"
    if len(arrays["lift"]) != dofs:
        return f"form: its function space has {len(arrays['lift'])} dofs, where this has {dofs}"
    found = dof_marks(model, layout, format)

    def differs(name: str) -> bool:
        (values, scale), before = found[name], arrays[f"mark_{name}"]
        if before.shape[1:] != values.shape[1:]:
            return True
        return ranks.any(
            not (
                np.abs(values[: len(mine)] - before[mine]) <= _TOLERANCE * scale[: len(mine)]
            ).all()
        )

    count, weights_differ = facts["operator_terms"], _weights_differ(model, facts, arrays)
    if differs("operator") or any(weights_differ[:count]):
        return "bilinear form a: its terms, or the data in them, differ"
    if differs("boundary"):
        return "boundary condition: the Dirichlet dofs or their values differ"
    if differs("load") or any(weights_differ):
        return "load: the form L, or the data in it, differs"
    return None


def mesh_marks(model: Discretisation) -> np.ndarray:
    """Return a point in each cell that moves if any of its nodes does."""
    mesh = model.forms.space.mesh
    nodes = geometry_of(mesh)[0][model.cells.index]
    shares = np.linspace(1.0, 2.0, nodes.shape[1]) / (1.5 * nodes.shape[1])
    return np.asarray(
        sum(share * mesh.geometry.x.take(n, axis=0) for share, n in zip(shares, nodes.T))
    )


def dof_marks(
    model: Discretisation, layout: Layout, format: int = 1
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return columns that identify the operator, boundary data and load, and their rounding scale.

    They are part of the file format: a change here needs a new format version.
    """
    system, terms, ranks = model.system, model.system.terms, layout.ranks
    probe, weights, errors = _probes(layout, format)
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
            ranks.max(np.abs(values[: layout.owned]).max(axis=0, initial=0.0)), values.shape
        )

    # The load has had the offset's share taken out, and carries that subtraction's rounding.
    rounding = 0.0 if system.fixed is None else 1e-5 * size[:, -1:] * np.abs(system.offset[:, None])
    return {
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


def _probes(layout: Layout, format: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a column over the dofs and a weight for each cell, and each dof's doubt.

    Format 1 takes the cosine of a large power, whose last bit depends on the processor's
    instructions: the doubt is how far that may move a row, as a share of its diagonal.
    Later formats use integers alone.
    """
    if format > 1:
        probe = 2 * _scrambled(layout.dofs) - 1
        return probe[:, None], 0.5 + 2 * _scrambled(layout.cells), np.zeros_like(probe)
    powers = layout.dofs**1.5
    errors = _LAST_PLACES * np.spacing(powers)
    phases = 0.7 * powers % 1000
    # At a multiple of 1000 the last bit makes the phase jump, as it may for every 100th square.
    errors[(powers > 0) & (np.minimum(phases, 1000 - phases) < errors)] = _LAST_PLACES
    return np.cos(phases)[:, None], 1.5 + np.cos(1.0 * layout.cells), errors


def _scrambled(places: np.ndarray) -> np.ndarray:
    """Return numbers in [0, 1) that look random, by the SplitMix64 generator's mixing steps."""
    bits = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((bits >> np.uint64(11)) * 2.0**-53)


def _weights_differ(
    model: Discretisation, facts: dict[str, Any], arrays: dict[str, np.ndarray]
) -> list[bool]:
    """Tell, for each term, whether its weight is another function of the coefficient."""
    saved, weights = admissible_from(facts, arrays).weights, model.system.admissible.weights
    if saved.components != weights.components:
        return [True]
    if saved.formulas == weights.formulas:
        return [False]
    sizes = np.concatenate([np.logspace(-15, 15, 301), np.linspace(0.01, 3.0, 300)])
    shares = np.random.default_rng(0).uniform(0.2, 1.0, (2 * len(sizes), saved.components))
    field = (np.concatenate([sizes, -sizes])[:, None] * shares).ravel()
    before, now = (
        type(saved)(each.formulas, saved.components, len(shares)).of(field)
        for each in (saved, weights)
    )
    same = [np.allclose(x, y, rtol=1e-9, atol=0.0, equal_nan=True) for x, y in zip(before, now)]
    return [not each for each in same] + [True] * abs(len(before) - len(now))
