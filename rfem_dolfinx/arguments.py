"""Checks the constructor's arguments, and puts them in one shape."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from enum import Enum
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.discrete.fields import FieldReader
from rfem_dolfinx.discrete.parameters import ParameterSpace
from rfem_dolfinx.errors import TooLargeError, UnsupportedFormError
from rfem_dolfinx.forms.blocks import joined_linear, joined_operator, spaces_of
from rfem_dolfinx.forms.compat import storage_of
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.naming import quote, terminals
from rfem_dolfinx.forms.residual import read_residual
from rfem_dolfinx.forms.spaces import ranks_of
from rfem_dolfinx.forms.validate import check_functional, is_functional, solution_space
from rfem_dolfinx.forms.variables import Sources, parameter_space
from rfem_dolfinx.offline.build import OfflineOptions
from rfem_dolfinx.options import (
    Basis,
    EnrichedBasis,
    PointSources,
    PointValues,
    RegionSketch,
    Sketch,
)
from rfem_dolfinx.query.route import MAX_ERROR, ROUTES, Request

# The most outputs; and the most numbers in one field's solutions, or outputs, over all its loads.
MOST_OUTPUTS, MOST_NUMBERS = 10**6, 2**27

# As many as PETSc's SNES allows.
_NEWTON_STEPS = 50


class Default(Enum):
    """Stands for an argument that was left out, where giving its usual value asks for more."""

    MAX_ERROR = "0.1, if a sketch is the default"

    def __repr__(self) -> str:
        return f"<{self.value}>"


def read_forms(
    a: Any,
    L: Any,
    coefficient: Any,
    bcs: Any,
    outputs: Any,
    parameters: Any,
    loads: Any,
    constraints: Any = None,
    u: Any = None,
    **options: Any,
) -> Forms:
    """Return the user's forms, or say why they are not supported."""
    if isinstance(coefficient, list | tuple | np.ndarray):
        coefficient = tuple(coefficient)
    if isinstance(parameters, Mapping):
        raise TypeError(
            "parameters must be a list of Constants and Functions; rows go to solve_many"
        )
    parameters, loads = as_tuple(parameters), None if loads is None else as_tuple(loads)
    a, outputs, constraints = joined_operator(a), as_tuple(outputs), as_tuple(constraints)
    spaces = spaces_of(a)
    L = joined_linear(L, "L", spaces)
    outputs = tuple(joined_linear(x, f"outputs[{i}]", spaces) for i, x in enumerate(outputs))
    loads = loads and tuple(joined_linear(x, f"loads[{i}]", spaces) for i, x in enumerate(loads))
    space = solution_space(a, L, coefficient, parameters, loads)
    for name, value in options.items():
        kind = str if name == "petsc_options_prefix" else Mapping
        if not isinstance(value, kind | None):
            raise TypeError(f"{name} must be a {'str' if kind is str else 'dict'}, not {value!r}")
    copies: dict[str, Any] = {
        name: dict(each) if isinstance(each, Mapping) else each for name, each in options.items()
    }
    _require_room(space, loads, outputs)
    forms = Forms(
        a, L, coefficient, as_tuple(bcs), outputs, space, parameters, loads, constraints, **copies
    )
    return _with_unknowns(forms, u) if any(map(is_functional, outputs)) else forms


def read_nonlinear_forms(
    F: Any,
    u: Any,
    J: Any,
    coefficient: Any,
    bcs: Any,
    outputs: Any,
    parameters: Any,
    constraints: Any,
    **options: Any,
) -> Forms:
    """Return the forms of Newton's step, whose last parameters are the solution's blocks."""
    unknowns, outputs = as_tuple(u), as_tuple(outputs)
    F, tangent = read_residual(F, unknowns)
    if not isinstance(parameters, Mapping):
        listed = as_tuple(parameters)
        parameters = (*listed, *(x for x in unknowns if all(x is not each for each in listed)))
    u = unknowns if len(unknowns) > 1 else unknowns[0]
    forms = read_forms(
        tangent, -F, coefficient, bcs, outputs, parameters, None, constraints, u, **options
    )
    J = joined_operator(J)
    if isinstance(J, ufl.Form) and len(unknowns) == 1 and J.equals(ufl.derivative(F, u)):
        J = None
    if J is not None:
        is_bilinear = isinstance(J, ufl.Form) and {x.number() for x in J.arguments()} == {0, 1}
        if not is_bilinear or spaces_of(J) != forms.spaces:
            raise UnsupportedFormError("J must be a bilinear UFL form on u's space, not compiled")
        solution_space(J, -F, forms.coefficient, forms.parameters)
    given = forms.petsc_options or {}
    steps = str(given.get("snes_max_it", _NEWTON_STEPS))
    if not steps.isdecimal() or not int(steps):
        raise ValueError(f"snes_max_it must be a positive int, not {steps}")
    return replace(
        forms,
        outputs=tuple(x if is_functional(x) else y for x, y in zip(outputs, forms.outputs)),
        unknowns=unknowns,
        F=F,
        J=J,
        newton_steps=int(steps),
        petsc_options={k: v for k, v in given.items() if not str(k).startswith("snes_")},
    )


def _with_unknowns(forms: Forms, u: Any) -> Forms:
    """Put Functions of our own for ``u`` in the functionals, since each solve overwrites that."""
    spaces, sources = forms.spaces, Sources(forms.coefficient, forms.parameters)
    given = [_listed(each, len(spaces) > 1) for each in _listed(u, forms.loads is not None)]
    parts = {
        id(storage_of(each)): part
        for functions in given
        for part, (each, space) in enumerate(zip(functions, spaces))
        if isinstance(each, fem.Function) and each.function_space == space
    }
    unknowns, outputs = tuple(fem.Function(each, name="u") for each in spaces), list(forms.outputs)
    for index, form in enumerate(outputs):
        if not is_functional(form):
            continue
        check_functional(form, f"outputs[{index}]", sources)
        swaps = {}
        for each in terminals(form):
            if (part := parts.get(id(storage_of(each)))) is not None:
                is_view = bool(each.function_space.component())
                own = unknowns[part]
                swaps[each] = fem.Function(each.function_space, own.x, "u") if is_view else own
        may_be_forgotten = u is None and any(
            getattr(x, "function_space", None) in spaces and sources.find(x) is None
            for x in terminals(form)
        )
        if not swaps and (may_be_forgotten or not sources.held_by(form)):
            raise UnsupportedFormError(
                f"outputs[{index}] = {quote(form, sources)} is neither linear in a TestFunction "
                "nor a functional of the solution: pass the Function that stands for that as u="
            )
        outputs[index] = ufl.replace(form, swaps)
    return replace(forms, outputs=tuple(outputs), unknowns=unknowns)


def _require_room(space: fem.FunctionSpace, loads: Any, outputs: tuple[Any, ...]) -> None:
    """Refuse too many loads or outputs, before any of them is read."""

    def count(items: tuple[Any, ...], components: int) -> int:
        points = (each.points for each in items if isinstance(each, PointSources | PointValues))
        return len(items) + sum(len(np.atleast_2d(each)) * components - 1 for each in points)

    k, m = count(loads or (), 1), count(outputs, math.prod(space.value_shape))
    dofs = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
    with ranks_of(space.mesh).together():
        if m > MOST_OUTPUTS:
            raise TooLargeError(
                f"there are {m} outputs, and the limit is {MOST_OUTPUTS}: take whole solutions "
                "from solve_many instead"
            )
        for size, word in (dofs, "dofs"), (m, "outputs"):
            if k > 1 and k * size > MOST_NUMBERS:
                raise TooLargeError(
                    f"{k} loads with {size} {word} each are over the limit of {MOST_NUMBERS} "
                    f"numbers for one field: make problems of {max(1, MOST_NUMBERS // size)} loads"
                )


def check_share(name: str, value: Any) -> float | None:
    """Return a tolerance as a float, or refuse one outside (0, 1). None passes."""
    if value is not None and not (isinstance(value, float | Real) and not value <= 0 and value < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, both excluded, not {value!r}")
    return None if value is None else float(value)


def read_request(forms: Forms, rtol: Any, max_error: Any, route: Any, norm: Any) -> Request:
    """Return the accuracy and the route that the user asks for. Collective."""
    ranks, stated = ranks_of(forms.space.mesh), max_error is not Default.MAX_ERROR
    with ranks.together():
        limits = (
            check_share("rtol", rtol),
            check_share("max_error", max_error if stated else MAX_ERROR),
        )
        for name, value, known in (
            ("route", route, (None, *ROUTES)),
            ("norm", norm, ("L2", "energy")),
        ):
            if not (isinstance(value, str | None) and value in known):
                listed = ", ".join(map(repr, known[:-1]))
                raise ValueError(f"{name} must be {listed} or {known[-1]!r}, not {value!r}")
    ranks.require_same("rtol and max_error", (limits, stated))
    ranks.require_same("route and norm", (route, norm))
    return Request(*limits, stated, route, norm)


def solution_functions(model: FullProblem, u: Any, name: str = "u") -> Any:
    """Return the user's Function for the solution, or a new one.

    If the forms are in blocks it is a list with one for each. With loads, it is a list of those.
    """
    spaces, ranks = model.forms.spaces, model.reader.ranks
    count = model.assembler.load_count * (model.forms.loads is not None)
    in_blocks = len(spaces) > 1
    ranks.require_same("choice of u", u is None)
    if u is None:
        names = [f"{name}{part}" for part in range(len(spaces))] if in_blocks else [name]
        first = [fem.Function(space, name=each) for space, each in zip(spaces, names)]
        # Copies share the first one's communicators, of which MPI has few.
        given = [[each.copy() for each in first] for _ in range(count)] or [first]
        for load, functions in enumerate(given[:count]):
            for function, each in zip(functions, names):
                function.name = f"{each}_{load}"
    else:
        given = [_listed(each, in_blocks) for each in _listed(u, count)]
    with ranks.together():
        if count and len({id(each[0]) for each in given if each}) != count:
            raise ValueError(f"with {count} loads, u must be a list of {count} Functions")
        for functions in given:
            if len(functions) != len(spaces):
                raise ValueError(f"with {len(spaces)} blocks, u must have a Function for each")
            for each, space in zip(functions, spaces):
                suits = isinstance(each, fem.Function) and each.function_space == space
                if not (suits and each.dtype == np.float64):
                    raise ValueError("u must be a real Function in the trial space of a")
    solutions = given if in_blocks else [each for (each,) in given]
    return solutions if count else solutions[0]


def _listed(items: Any, several: Any) -> list[Any]:
    return list(items) if several and isinstance(items, list | tuple) else [items]


def read_variables(forms: Forms, prior: Any) -> ParameterSpace:
    """Return readers of the data, whose fields may be given by a prior's ``xi``. Collective."""
    ranks, sources = ranks_of(forms.space.mesh), Sources(forms.coefficient, forms.parameters)
    variables = parameter_space(sources, forms.coefficient, 0, ranks, None)
    space = variables.coefficient.reader.space
    ranks.require_same("choice of prior", prior is None)
    if prior is None:
        return variables
    with ranks.together():
        if not hasattr(prior, "_expansion"):
            raise TypeError(f"prior must be a RandomField, not a {type(prior).__name__}")
        if space is None:
            raise ValueError(
                "a prior needs a coefficient that is a Function, not Constants or none"
            )
        if prior.space.mesh is not space.mesh or prior.space.ufl_element() != space.ufl_element():
            raise ValueError("prior must be a RandomField on the coefficient's function space")
    return replace(variables, expansion=prior._expansion)


def check_choices(forms: Forms, basis: Any, sketch: Any) -> None:
    """Refuse what is not a basis or a sketch, or is not the same on every rank."""
    ranks = ranks_of(forms.space.mesh)
    with ranks.together():
        if not isinstance(basis, Basis | None):
            raise TypeError(
                f"basis must be EnrichedBasis(...) or LaplacianBasis(...), not {basis!r}"
            )
        if not isinstance(sketch, Sketch | None):
            raise TypeError(
                "sketch must be RegionSketch(...), RowSampling(...) or ExactProjection(), "
                f"not {sketch!r}"
            )
    ranks.require_same("basis", basis)
    ranks.require_same(
        "sketch", "tags" if hasattr(getattr(sketch, "regions", 0), "dim") else sketch
    )


def make_plan(
    reader: FieldReader, basis: Any, sketch: Any, reference: Any, training: Any, seed: Any
) -> OfflineOptions:
    """Return the plan of the offline stage, which has yet to get its reference. Collective."""
    ranks = reader.ranks
    with ranks.together():
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**63)
        if seed is not None and not (isinstance(seed, Integral) and int(seed) >= 0):
            raise ValueError(f"seed must be a non-negative int or a NumPy Generator, not {seed!r}")
    ranks.require_same("choice of reference and training", (reference is None, training is None))
    seed = ranks.gather(None if seed is None else int(seed))[0]
    if training is not None and ranks.any(not hasattr(training, "shape")):
        # They are read more than once, which a generator does not allow.
        blocks = [
            block[:, : reader.owned] for _, block in reader.blocks(training, "training field")
        ]
        training = np.vstack([np.empty((0, reader.owned)), *blocks])
    return OfflineOptions(
        basis or EnrichedBasis(),
        sketch or RegionSketch(),
        np.empty(0),
        training,
        seed,
        trained=training is not None,
        named=basis is not None or sketch is not None,
    )


def as_tuple(items: Any) -> tuple[Any, ...]:
    """Return several items, one or None as a tuple."""
    if items is None:
        return ()
    several = isinstance(items, Iterable) and not hasattr(items, "ufl_shape")
    return tuple(items) if several else (items,)
