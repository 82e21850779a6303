"""Rows of data at which a form that has no weights is examined."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.parameters import ParameterSpace
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.variables import Sources, StandIns, unit_of

# What stands in for values that are still zero: 1, then zero itself, then a fraction.
_STAND_INS = (1.0, 0.0, 0.25)
# A probe moves each value by up to this share: far above rounding, and seldom out of its range.
_MOVE = 0.01


def references(
    forms: Forms, sources: Sources, variables: ParameterSpace, field: Any
) -> Iterator[np.ndarray]:
    """Yield rows that may be typical, the likeliest first. Collective.

    They hold the present values, but for a ``field`` if one is given, and for those of a's data
    that are not finite or have yet to be filled.
    """
    reader, row = variables.coefficient.reader, sources.present()
    if field is not None:
        with reader.ranks.together():
            field = np.full(reader.owned, field) if np.isscalar(field) else field
            field = reader.one(field, "the reference field")
            if not np.isfinite(field[: reader.owned]).all():
                raise ValueError("the reference field must be finite")
        variables.coefficient.fill(row[None, : sources.length], field[None])
    in_a, unfilled = sources.held_by(forms.a), []
    for index in range(0 if field is None else sources.coefficients, len(sources.objects)):
        values = row[sources.part(index)]
        is_zero = not reader.ranks.any(values.any())
        if reader.ranks.any(not np.isfinite(values).all()) or (is_zero and index in in_a):
            unfilled.append(index)
    rows = []
    for value in _STAND_INS if unfilled else [0.0]:
        for index in unfilled:
            values = row[sources.part(index)]
            values[:] = value * unit_of(sources.objects[index], len(values))
        rows.append(StandIns(sources, row, forms.space.mesh).row)
        yield rows[-1]
    yield with_probe(forms, sources, rows[0])[1]  # A uniform field may be at a resonance.


def with_probe(forms: Forms, sources: Sources, row: np.ndarray) -> np.ndarray:
    """Return a row and a random one near it, in which nothing holds by chance. Collective."""
    domain = forms.space.mesh
    steps = _MOVE * np.random.default_rng(domain.comm.rank).uniform(0.1, 1.0, len(row))
    for index in range(len(sources.objects)):
        base, step = row[sources.part(index)], steps[sources.part(index)]
        # Away from zero, and down from elsewhere, as suits a fraction.
        step *= np.where(base == 0, np.abs(base).max(initial=0.0) or 1.0, -base)
    return np.array([row, StandIns(sources, row + steps, domain).row])
