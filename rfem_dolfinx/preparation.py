"""Chooses a problem's assembler: the one from weights if it can serve, else that for any form."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.expansion import Expansion
from rfem_dolfinx.discrete.parameters import ParameterSpace
from rfem_dolfinx.errors import TooLargeError, UnsupportedFormError
from rfem_dolfinx.forms.any_form import AnyForm
from rfem_dolfinx.forms.bilinear_form import read_operator
from rfem_dolfinx.forms.changes import Watch
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.discretise import Discretisation, discretise
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.probes import references, with_probe
from rfem_dolfinx.forms.variables import Sources, parameter_space
from rfem_dolfinx.forms.verify import verify
from rfem_dolfinx.offline.build import OfflineOptions
from rfem_dolfinx.offline.reference_field import choose_reference
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.query.examination import examine, is_regular, singular
from rfem_dolfinx.query.route import Request


def prepare(
    forms: Forms, variables: ParameterSpace, request: Request, plan: OfflineOptions, reference: Any
) -> Driver:
    """Read and examine the forms, and return their driver. Collective.

    Args:
        forms: What the user wrote.
        variables: Readers of its data, with any prior.
        request: The accuracy and the route.
        plan: That of the offline stage, but for its reference.
        reference: The user's reference field, or None.
    """
    field = _typical_field(variables, plan.training) if reference is None else reference
    try:
        model = discretise(forms, partial(read_operator, symmetric=False))
        model = with_prior(model, variables.expansion)
        if not (plan.named or request.route == "sketch"):
            _require_energy(model, next(references(forms, model.sources, variables, field)))
        if model.operator.transport is None:
            row = choose_reference(model, reference, plan.training, field)
    except (UnsupportedFormError, TooLargeError) as error:
        refusal = str(error)
    else:
        if model.operator.transport is not None:
            return _for_any_form(
                forms, variables, request, plan, field, "a is not symmetric", model
            )
        driver = Driver(model, request, replace(plan, reference=row))
        method = driver.method
        try:
            examine(model, driver.full, row, method)
            return driver
        except UnsupportedFormError as error:
            driver.full.solvers.destroy()
            refusal = str(error)
    return _for_any_form(forms, variables, request, plan, field, refusal)


def prepare_nonlinear(
    forms: Forms, variables: ParameterSpace, request: Request, plan: OfflineOptions
) -> Driver:
    """Do as `prepare` for a residual."""
    field = _typical_field(variables, None)
    return _for_any_form(forms, variables, request, plan, field, "it is not linear")


def _for_any_form(
    forms: Forms,
    variables: ParameterSpace,
    request: Request,
    plan: OfflineOptions,
    field: Any,
    refusal: str,
    weighted: Discretisation | None = None,
) -> Driver:
    sources = Sources(forms.coefficient, forms.parameters)
    ranks = variables.coefficient.reader.ranks
    compiled, watch = AnyForm(forms, sources, ranks), Watch(forms, sources)
    readers = parameter_space(sources, forms.coefficient, 0, ranks, watch.check)
    stepping = None if forms.J is None else AnyForm(replace(forms, a=forms.J), sources, ranks)
    for row in references(forms, sources, readers, field):
        probes = with_probe(forms, sources, row)
        problem = FullProblem(
            forms=forms,
            sources=sources,
            assembler=compiled.assembler(probes),
            approximate=stepping.assembler(probes) if stepping else None,
            variables=replace(readers, expansion=variables.expansion),
            watch=watch,
            places=tuple(map(_as_slice, compiled.joint.places)),
            refusal=refusal,
            sketched=weighted if weighted and _holds_at(weighted, row) else None,
        )
        driver = Driver(problem, request, replace(plan, reference=row))
        if is_regular(driver.full, row, driver.method):
            return driver
        driver.full.solvers.destroy()
    if forms.F is not None:  # Its tangent may well be regular at the states that queries reach.
        return driver
    raise singular(problem)


def _holds_at(model: Discretisation, row: np.ndarray) -> bool:
    """Tell whether weighted terms are admissible at a row, and are what DOLFINx assembles."""
    if model.system.ranks.any(model.system.admissible.complaint(row, "")):
        return False
    try:
        verify(model, row)
    except UnsupportedFormError:
        return False
    return True


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    """Return places that are consecutive as a slice, which NumPy copies much faster."""
    is_run = len(places) and (np.diff(places) == 1).all()
    return slice(int(places[0]), int(places[-1]) + 1) if is_run else places


def with_prior(model: Discretisation, expansion: Expansion | None) -> Discretisation:
    """Return the problem whose fields may be given by a random field's ``xi``."""
    return replace(model, variables=replace(model.variables, expansion=expansion))


def _typical_field(variables: ParameterSpace, training: Any) -> np.ndarray | None:
    """Return the mean of the training fields, else the centre of the prior, else None."""
    reader, prior = variables.coefficient.reader, variables.expansion
    if training is None:
        return None if prior is None else prior.expand(np.zeros((1, len(prior.modes))))[0]
    total, count = np.zeros(reader.owned), 0
    for first, block in reader.blocks(training, "training field"):
        with reader.ranks.together():
            for row, entry in np.argwhere(~np.isfinite(block[:, : reader.owned]))[:1]:
                raise ValueError(
                    f"the coefficient must be finite: training field {first + row} has "
                    f"{block[row, entry]} at entry {entry}"
                )
        total += block[:, : reader.owned].sum(axis=0, dtype=np.float64)
        count += len(block)
    if not count:
        raise ValueError("training has no fields")
    return total / count


def _require_energy(model: Discretisation, row: np.ndarray) -> None:
    """Refuse a form with a skew tensor, or a term that is meant to be negative, at the user's data.

    Such a term has a minus sign or is a reaction, as in Helmholtz's equation. A negative
    conductivity is a fault of the data, and is refused as such.
    """
    admissible, terms = model.system.admissible, model.operator.terms
    with np.errstate(all="ignore"):
        weights = admissible.weights.of(row)
    if model.system.ranks.any(admissible.skew(row, weights).any()):
        raise UnsupportedFormError("a is not symmetric: a tensor is not so at the reference")
    negative = ((weights < 0) & admissible.support).any(axis=1)
    found = model.system.ranks.sum(1 * negative[: len(terms)]) > 0
    meant = [
        term.flipped or t in admissible.optional
        for t, term in enumerate(terms)
        if found[t] and term.definite and t not in admissible.coupled
    ]
    if meant and all(meant):
        raise UnsupportedFormError(
            "a is not positive definite: a term is negative at the reference"
        )
