"""Forms in blocks, as one form whose test and trial functions carry their block as their part."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.algorithms.compute_form_data import preprocess_form

from rfem_dolfinx.errors import UnsupportedFormError


def joined_operator(a: Any) -> Any:
    """Return a list of lists of bilinear forms as one form. Anything else passes."""
    if not (isinstance(a, list | tuple) and a and all(isinstance(x, list | tuple) for x in a)):
        return a
    if any(len(row) != len(a) for row in a):
        raise UnsupportedFormError("a is in blocks, but it does not have as many rows as columns")
    blocks = [_in_block(x, (i, j), "a") for i, row in enumerate(a) for j, x in enumerate(row)]
    joined = ufl.Form([integral for block in blocks for integral in block])
    if len(spaces_of(joined)) != len(a):
        raise UnsupportedFormError("a is singular: its last row and column of blocks are empty")
    return joined


def joined_linear(form: Any, name: str, spaces: Sequence[fem.FunctionSpace]) -> Any:
    """Return a list with a linear form for each block, or one block's own form, as one form."""
    if isinstance(form, list | tuple):
        if len(form) != len(spaces):
            raise UnsupportedFormError(f"{name} has {len(form)} blocks, but a has {len(spaces)}")
        return ufl.Form([x for i, block in enumerate(form) for x in _in_block(block, (i,), name)])
    if len(spaces) == 1 or not isinstance(form, ufl.Form):
        return form
    swaps = {}
    for each in extract_type(form, ufl.Argument):
        space = each.ufl_function_space()
        if each.part() is None and spaces.count(space) == 1:
            swaps[each] = ufl.Argument(space, each.number(), spaces.index(space))
    return ufl.replace(form, swaps)


def spaces_of(a: Any) -> tuple[fem.FunctionSpace, ...]:
    """Return the space of each of a bilinear form's blocks: one, if it has no blocks."""
    found = extract_type(a, ufl.Argument) if isinstance(a, ufl.Form) else ()
    tests, trials = (
        {each.part() or 0: each.ufl_function_space() for each in found if each.number() == number}
        for number in (0, 1)
    )
    if not (tests and trials) or any(each.number() > 1 for each in found):
        raise UnsupportedFormError(
            "a must be a bilinear UFL form, not yet compiled; "
            "split a residual with ufl.lhs and ufl.rhs"
        )
    parts = range(1 + max(*tests, *trials))
    if empty := [part for part in parts if part not in tests or part not in trials]:
        raise UnsupportedFormError(
            f"a is singular: its row or column {empty[0]} of blocks is empty"
        )
    if any(each.ufl_function_space() != tests[each.part() or 0] for each in found):
        raise UnsupportedFormError(
            "a's test and trial spaces differ, but only forms on one space, or one list of "
            "spaces, are supported"
        )
    return tuple(tests[part] for part in parts)


def blocks_of(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into those with one test function and one trial function, if it has any."""
    found = extract_type(form, ufl.Argument)
    if all(each.part() is None for each in found):
        return [form]
    numbers, lowered = sorted({each.number() for each in found}), preprocess_form(form, False)
    groups = [sorted((x for x in found if x.number() == n), key=ufl.Argument.part) for n in numbers]
    blocks = [
        ufl.replace(lowered, {each: ufl.zero(each.ufl_shape) for each in found - set(kept)})
        for kept in product(*groups)
    ]
    return [each for each in blocks if not each.empty()]


def _in_block(form: Any, parts: tuple[int, ...], name: str) -> Sequence[ufl.Integral]:
    if form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int) and not form):
        return ()
    found = extract_type(form, ufl.Argument) if isinstance(form, ufl.Form) else None
    if found is None or not (
        form.empty() or sorted(x.number() for x in found) == [0, 1][: len(parts)]
    ):
        kind = "bilinear" if len(parts) == 2 else "linear"
        place = "".join(f"[{part}]" for part in parts)
        raise UnsupportedFormError(
            f"{name}{place} must be None or a {kind} UFL form, not yet compiled"
        )
    swaps = {x: ufl.Argument(x.ufl_function_space(), x.number(), parts[x.number()]) for x in found}
    return tuple(ufl.replace(form, swaps).integrals())
