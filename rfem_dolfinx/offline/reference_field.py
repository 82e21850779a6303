"""Chooses the reference: the row of data about which the offline stage works."""

from collections.abc import Iterator
from itertools import chain, product
from typing import Any

import numpy as np

from rfem_dolfinx.forms.blame import blame
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.forms.leaf_tables import Setting
from rfem_dolfinx.forms.variables import unit_of
from rfem_dolfinx.kernels.dense_cholesky import diagonal_of

# Terms whose sizes are further apart than this are in other units than a made-up value of 1.
_FAR_APART = 1e8
# The most components for which mixtures of large and small values are tried: there are 2**n.
_MOST_MIXED = 6


def choose_reference(
    model: Discretisation, reference: Any, training: Any, centre: Any = None
) -> np.ndarray:
    """Return a whole row of admissible data, ghosts included. Collective.

    Its field is ``reference``, else ``centre``, which is the mean of any ``training`` or of the
    prior, else the present values, else 1. Its parameters have their present values, or 1 where
    those will not do.
    """
    try:
        return _chosen(model, reference, training, centre)
    except ValueError:
        # Where a term is negative and no plain field suits it, the fault is the form's.
        if any(term.flipped for term in model.operator.terms) and _first_admissible(model) is None:
            setting = Setting(model.forms, model.sources, model.cells, model.system.ranks)
            raise blame(setting, "definite") from None
        raise


def _chosen(model: Discretisation, reference: Any, training: Any, centre: Any) -> np.ndarray:
    reader, ranks = model.reader, model.system.ranks
    if training is not None:
        _require_training(model, training)
    if reference is not None:
        name = "the reference field"
    elif training is not None:
        name, reference = "the mean of the training fields", centre
    elif centre is not None:
        name, reference = "the centre of the prior", centre
    elif (row := _first_admissible(model)) is not None:
        return row
    else:
        name, reference = "the reference field", model.variables.coefficient.present()
        if any(term.flipped for term in model.operator.terms) and not ranks.any(reference.any()):
            raise ValueError("no field but zero is admissible")
    with ranks.together():
        if np.isscalar(reference):
            reference = np.full(reader.owned, reference)
        field = reader.one(reference, name)
    return _required(model, field, name)


def _require_training(model: Discretisation, training: Any) -> None:
    reader, admissible, ranks = model.reader, model.system.admissible, model.system.ranks
    for first, block in reader.blocks(training, "training field"):
        if not first:
            row = _required(model, block[0], "training field 0")
        for index, field in enumerate(block, start=first):
            model.variables.coefficient.fill(row[None, : reader.padded], field[None])
            with ranks.together():
                admissible.require(row, f"training field {index}")


def _required(model: Discretisation, field: np.ndarray, name: str) -> np.ndarray:
    """Return an admissible row that has this field, or say what is wrong with the field."""
    rows = list(_rows(model, field))
    row = next((each for each in rows if _suits(model, each)), None)
    if row is None:
        row = rows[min(1, len(rows) - 1)]  # A parameter that is still zero is not to blame.
        with model.system.ranks.together():
            model.system.admissible.require(row, name)
        model.system.admissible.require_held(np.zeros(1, dtype=bool), np.zeros(1, dtype=int))
    return row


def _rows(model: Discretisation, field: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a field beside the present parameters, then with 1 for those unfilled, then for all."""
    sources, ranks = model.sources, model.system.ranks
    row = sources.present()
    model.variables.coefficient.fill(row[None, : sources.length], field[None])
    yield row.copy()
    indices = range(sources.coefficients, len(sources.objects))
    if not indices:
        return
    in_operator = sources.held_by(model.forms.a)
    for index in indices:
        values = row[sources.part(index)]
        unfilled = index in in_operator and not ranks.any(values.any())
        if ranks.any(not np.isfinite(values).all()) or unfilled:
            values[:] = unit_of(sources.objects[index], len(values))
    yield row.copy()
    # A fraction, such as Poisson's ratio, cannot be 1.
    for value in (1.0, 0.25):
        for index in in_operator.intersection(indices):
            values = row[sources.part(index)]
            values[:] = value * unit_of(sources.objects[index], len(values))
        yield row.copy()
    row[sources.length :] = 1.0
    yield row


def _suits(model: Discretisation, row: np.ndarray) -> bool:
    admissible, ranks = model.system.admissible, model.system.ranks
    if ranks.any(
        admissible.complaint(row, "") or not np.isfinite(row[model.sources.length :]).all()
    ):
        return False
    return not admissible.floating or bool(_reactions_felt(model, row).any())


def _reactions_felt(model: Discretisation, row: np.ndarray) -> np.ndarray:
    """Tell, for each term whose weight may be zero, whether that is positive anywhere."""
    admissible = model.system.admissible
    if not (optional := list(admissible.optional)):
        return np.empty(0, dtype=bool)
    felt = (admissible.weights.of(row)[optional] > 0) & admissible.support[optional]
    return np.asarray(model.system.ranks.sum(felt.sum(axis=1)) > 0)


def _first_admissible(model: Discretisation) -> np.ndarray | None:
    """Return the first plain row that will do. One that leaves out a term is the last resort."""
    optional = model.system.admissible.optional
    is_negative = np.array([model.operator.terms[t].flipped for t in optional], dtype=bool)
    present = model.variables.coefficient.present()
    is_filled = model.system.ranks.any(present.any())
    last_resort = None
    for field in chain([present], _made_up_fields(model)):
        for row in _rows(model, field):
            if not _suits(model, row):
                continue
            felt = _reactions_felt(model, row)
            if felt.all() or (field is present and is_filled and felt[is_negative].all()):
                return row if field is present else _in_balance(model, row)
            if last_resort is None and felt[is_negative].all():
                last_resort = row
    return last_resort


def _made_up_fields(model: Discretisation) -> Iterator[np.ndarray]:
    """Yield 1, then what stands for 1 in a tensor or a vector."""
    length, count = model.reader.owned, model.reader.components
    yield np.ones(length)
    if len(getattr(model.forms.coefficient, "ufl_shape", ())) == 2:
        yield unit_of(model.forms.coefficient, length)
    if any(term.flipped for term in model.operator.terms) and count == 1:
        yield from (np.full(length, value) for value in (0.5, -1.0))
    elif count <= _MOST_MIXED:
        for values in product((1.0, 0.25), repeat=count):
            yield np.resize(values, length)


def _in_balance(model: Discretisation, row: np.ndarray) -> np.ndarray:
    """Scale a made-up field, if its terms would swamp the fixed ones or vanish beside them."""
    system, fixed = model.system, model.operator.fixed
    if fixed is None:
        return row
    gap = _imbalance(model, row)
    # A faint reaction does no harm where Dirichlet conditions hold the solution.
    harmless = gap > 0 and not fixed.ignores_constants and system.ranks.any(not system.free.all())
    if harmless or not np.log(_FAR_APART) < abs(gap) < np.inf:
        return row
    for power in (1, -1, 2, 3):  # The weight is taken to be one of these powers of the field.
        scaled = row.copy()
        scaled[: model.sources.length] *= np.exp(-gap / power)
        if _suits(model, scaled) and abs(_imbalance(model, scaled)) < np.log(_FAR_APART) / 2:
            return scaled
    return row


def _imbalance(model: Discretisation, row: np.ndarray) -> float:
    """Return the logarithm of the weighted terms' trace over that of the fixed ones."""
    system, fixed = model.system, model.operator.fixed
    assert fixed is not None
    diagonal = diagonal_of(system.terms.dofs.shape[1])
    # A smooth function's energy in diffusion is less than the trace by the square of the cell size.
    smooth = float(system.ranks.sum(len(system.volumes))) ** (-2 / system.dimension)
    weights = [np.ones(len(system.volumes)), *system.admissible.weights.of(row)]
    traces = [
        weight[term.support]
        @ term.tensors[:, diagonal].sum(axis=1)[term.support]
        * (smooth if term.ignores_constants else 1.0)
        for term, weight in zip((fixed, *model.operator.terms), weights)
    ]
    totals = system.ranks.sum(np.array(traces))
    with np.errstate(all="ignore"):
        return float(np.log(totals[1:].sum() / totals[0]))
