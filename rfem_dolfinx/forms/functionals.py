"""Loads and outputs: rows of a sparse matrix, and the terms that change with a query's data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from rfem_dolfinx.discrete.expressions import leaves_in
from rfem_dolfinx.discrete.linear_forms import LinearForms, WeightedForm
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.forms.leaf_tables import LeafTables, Setting
from rfem_dolfinx.forms.points import point_rows
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.forms.terms import Term, read_linear
from rfem_dolfinx.forms.validate import (
    check_linear_form,
    has_functional_in_coefficient,
    is_functional,
    is_zero,
)
from rfem_dolfinx.options import PointSources, PointValues
from rfem_dolfinx.parallel.comm import Ranks


def read_linear_forms(
    items: Sequence[Any], word: str, setting: Setting, dofs: np.ndarray
) -> tuple[LinearForms, bool]:
    """Read the loads or the outputs. Collective.

    Args:
        items: Linear forms, with `PointSources` among loads or `PointValues` among outputs.
            A functional gets a row of zeros: the `Lagrangian` evaluates it.
        word: ``"loads"`` or ``"outputs"``.
        setting: The problem.
        dofs: Each owned cell's dofs.

    Returns:
        The forms, and whether any of them holds the coefficient.
    """
    space, ranks, block = setting.forms.space, setting.ranks, setting.forms.space.dofmap.bs
    named = {f"{word}[{index}]": item for index, item in enumerate(items)}
    kind = PointValues if word == "outputs" else PointSources
    points = {name: item.points for name, item in named.items() if isinstance(item, kind)}
    at_points = point_rows(points, space, ranks)
    rows, weighted = [], []
    count, holds_coefficient = 0, has_functional_in_coefficient(setting.forms, setting.sources)
    for name, item in named.items():
        if name in at_points:
            values = at_points[name]
            rows.append(
                values if word == "outputs" else source_rows(item, values, name, block, ranks)
            )
        elif is_zero(item) if word == "loads" else is_functional(item):
            rows.append(scipy.sparse.csr_array((1, lengths(space)[1])))
        else:
            check_linear_form(item, name, [space], setting.sources)
            tables = LeafTables(setting)
            fixed, terms = read_linear(item, name, tables)
            rows.append(scipy.sparse.csr_array(fixed[None]))
            if terms:
                weighted.append(_weighted(count, name, terms, tables, dofs))
                holds_coefficient |= reads_coefficient(terms, tables)
        count += rows[-1].shape[0]
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(rows, format="csr"))
    return LinearForms(matrix, tuple(weighted)), holds_coefficient


def reads_coefficient(terms: Sequence[Term], tables: LeafTables) -> bool:
    """Tell whether the weight of any of these terms changes with the coefficient."""
    read = {tables.source_of(leaf) for term in terms for leaf in leaves_in(term.weight)}
    return bool(read & set(range(tables.setting.sources.coefficients)))


def _weighted(
    row: int, name: str, terms: Sequence[Term], tables: LeafTables, dofs: np.ndarray
) -> WeightedForm:
    cells = np.flatnonzero(np.any([term.support for term in terms], axis=0))
    vectors = AffineOperator(dofs[cells], (), tuple(term.tensors[cells] for term in terms))
    weights = Weights([term.weight for term in terms], tables.leaves(cells))
    return WeightedForm(row, name, cells, vectors, weights)


def source_rows(sources: PointSources, values: Any, name: str, block: int, ranks: Ranks) -> Any:
    """Return a row for each point: the basis functions' values there, times its strength."""
    given, count = sources.strengths, values.shape[0] // block
    ranks.require_same(f"strengths in {name}", given.tolist())
    shapes = [(), (1,), (count,), (count, 1)] if block == 1 else [(block,), (count, block)]
    if given.shape not in shapes:
        wanted = f"one number or {count}"
        if block > 1:
            wanted = f"a force of shape ({block},) or ({count}, {block}), for a vector solution"
        raise ValueError(f"the strengths of {name} have shape {given.shape}, but must be {wanted}")
    strengths = np.broadcast_to(given.reshape(-1, block), (count, block)).ravel()
    entries = np.arange(count * block)
    return scipy.sparse.csr_array((strengths, (entries // block, entries))) @ values
