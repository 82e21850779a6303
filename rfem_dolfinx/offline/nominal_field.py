"""Chooses the reference field."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from rfem_dolfinx.forms.blame import blame
from rfem_dolfinx.forms.compat import stored_at
from rfem_dolfinx.forms.discretise import Discretisation


def choose_reference(model: Discretisation, reference: Any, training: Any) -> np.ndarray:
    """Return the owned values of the given field, the training mean, the present values or 1."""
    try:
        return _chosen(model, reference, training)
    except ValueError:
        # Where a term is negative and no plain field suits it, the fault is the form's.
        if any(term.flipped for term in model.operator.terms) and _first_admissible(model) is None:
            forms, ranks = model.forms, model.system.ranks
            raise blame(forms.a, forms.coefficient, model.cells, ranks, "definite") from None
        raise


def _chosen(model: Discretisation, reference: Any, training: Any) -> np.ndarray:
    reader, admissible, ranks = model.reader, model.system.admissible, model.system.ranks
    total, count = np.zeros(reader.owned), 0
    for first, block in reader.blocks(() if training is None else training, "training field"):
        with ranks.together():
            for index, field in enumerate(block, start=first):
                admissible.require(field, f"training field {index}")
        total += block[:, : reader.owned].sum(axis=0, dtype=np.float64)
        count += len(block)
    if training is not None and not count:
        raise ValueError("training has no fields")
    if reference is None and not count:
        if (candidate := _first_admissible(model)) is not None:
            return candidate
        reference = model.forms.coefficient
    name = "the mean of the training fields" if reference is None else "the reference field"
    with ranks.together():
        if reference is None:
            reference = total / count
        elif np.isscalar(reference):
            reference = np.full(reader.owned, reference)
        field = np.array(reader.one(reference, name)[: reader.owned], dtype=np.float64)
        admissible.require(field, name)
    return field


def _first_admissible(model: Discretisation) -> np.ndarray | None:
    complaint, ranks = model.system.admissible.complaint, model.system.ranks
    return next((each for each in _candidates(model) if not ranks.any(complaint(each, ""))), None)


def _candidates(model: Discretisation) -> Iterator[np.ndarray]:
    """Yield the present values, then 1, then what stands for 1 in a tensor or a vector."""
    yield model.forms.coefficient.x.array[: model.reader.owned].copy()
    count, cells = model.cells.components, len(model.cells.index)
    yield np.ones(model.reader.owned)
    space = model.forms.coefficient.function_space
    if len(space.value_shape) == 2:
        identity = np.zeros(count)
        identity[[stored_at(space, (i, i)) for i in range(min(space.value_shape))]] = 1.0
        yield np.tile(identity, cells)
    if any(term.flipped for term in model.operator.terms) and count == 1:
        yield np.full(cells, 0.5)
    elif count <= 6:
        for values in product((1.0, 0.25), repeat=count):
            yield np.tile(values, cells)
