"""Loads and outputs: rows of a sparse matrix, and the terms that change with a query's data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from rfem_dolfinx.discrete.expressions import leaves_in
from rfem_dolfinx.discrete.linear_forms import LinearForms, WeightedForm
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.forms.leaf_tables import LeafTables, Setting
from rfem_dolfinx.forms.points import point_rows
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.forms.terms import Term, read_linear, require_finite
from rfem_dolfinx.forms.validate import check_linear_form, is_zero
from rfem_dolfinx.options import PointSources, PointValues


def read_linear_forms(
    items: Sequence[Any], word: str, setting: Setting, dofs: np.ndarray
) -> tuple[LinearForms, bool]:
    """Read the loads or the outputs. Collective.

    Args:
        items: Linear forms, with `PointSources` among loads or `PointValues` among outputs.
        word: ``"loads"`` or ``"outputs"``.
        setting: The problem.
        dofs: Each owned cell's dofs.

    Returns:
        The forms, and whether any of them holds the coefficient.
    """
    space, ranks = setting.forms.space, setting.ranks
    rows: list[Any] = []
    plain: dict[int, list[ufl.Integral]] = {}
    weighted = []
    holds_coefficient = False
    for index, item in enumerate(items):
        name = f"{word}[{index}]"
        if word == "outputs" and isinstance(item, PointValues):
            rows.append(point_rows(item.points, name, space, ranks))
        elif word == "loads" and isinstance(item, PointSources):
            rows.append(_source_rows(item, name, setting))
        else:
            if not (word == "loads" and is_zero(item)):
                check_linear_form(item, name, space, setting.sources)
                tables = LeafTables(setting)
                plain[index], terms = read_linear(item, name, tables)
                if terms:
                    row = sum(each.shape[0] for each in rows)
                    weighted.append(_weighted(row, name, terms, tables, dofs))
                    holds_coefficient |= reads_coefficient(terms, tables)
            rows.append(scipy.sparse.csr_array((1, lengths(space)[1])))
    for index, row in _fixed_rows(plain, setting).items():
        require_finite(row.data, items[index], f"{word}[{index}]", ranks)
        rows[index] = row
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


def _fixed_rows(parts: dict[int, list[ufl.Integral]], setting: Setting) -> dict[int, Any]:
    """Assemble the parts that have no weight, each into a sparse row.

    Forms on tagged parts of the mesh, such as electrodes, would each be compiled afresh, so they
    go into one form with a switch. That would only slow the forms that cover the whole mesh.
    """
    forms = setting.forms
    batches: dict[Any, list[int]] = {}
    for index, integrals in parts.items():
        tags = frozenset((each.integral_type(), id(each.subdomain_data())) for each in integrals)
        local = all(each.subdomain_id() != "everywhere" for each in integrals)
        if integrals:
            batches.setdefault(tags if local else index, []).append(index)
    rows = {}
    for batch in batches.values():
        switch = fem.Constant(forms.space.mesh, 0.0)
        integrals = parts[batch[0]]
        if len(batch) > 1:
            integrals = [
                each.reconstruct(integrand=ufl.conditional(ufl.eq(switch, k), each.integrand(), 0))
                for k, index in enumerate(batch)
                for each in parts[index]
            ]
        compiled = forms.compile(ufl.Form(integrals))
        for k, index in enumerate(batch):
            switch.value = k
            rows[index] = scipy.sparse.csr_array(fem.assemble_vector(compiled).array[None])
    return rows


def _source_rows(sources: PointSources, name: str, setting: Setting) -> Any:
    """Return a row for each point: the basis functions there, times its strength."""
    space, given = setting.forms.space, sources.strengths
    block = space.dofmap.bs
    values = point_rows(sources.points, name, space, setting.ranks)
    count = values.shape[0] // block
    setting.ranks.require_same(f"strengths in {name}", given.tolist())
    shapes = [(), (1,), (count,), (count, 1)] if block == 1 else [(block,), (count, block)]
    if given.shape not in shapes:
        wanted = f"one number or {count}"
        if block > 1:
            wanted = f"a force of shape ({block},) or ({count}, {block}), for a vector solution"
        raise ValueError(f"the strengths of {name} have shape {given.shape}, but must be {wanted}")
    strengths = np.broadcast_to(given.reshape(-1, block), (count, block)).ravel()
    entries = np.arange(count * block)
    return scipy.sparse.csr_array((strengths, (entries // block, entries))) @ values
