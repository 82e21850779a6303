"""Finds the parameters in which a load is linear, and compiles its derivative in them."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import extract_type

from rfem_dolfinx.assembly.load_matrix import LoadMatrix
from rfem_dolfinx.forms.form_parts import incidence
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.lane_compiler import (
    Integrals,
    LaneCompiler,
    derivative,
    integrals_of,
    rewritten,
)
from rfem_dolfinx.forms.naming import terminals
from rfem_dolfinx.forms.variables import Sources


def load_matrix(problem: FullProblem, wanted: Sequence[int]) -> LoadMatrix | None:
    """Return the `LoadMatrix` of as many of some parameters as can have one. Collective.

    Those are the ones that only L, the conditions and the outputs hold, and in which L is jointly
    linear. ``wanted`` lists indices among the sources, and the earlier ones are preferred.
    """
    forms, sources = problem.forms, problem.sources
    others = [each for each in (forms.a, *(forms.loads or ())) if isinstance(each, ufl.Form)]
    wanted = [i for i in wanted if not any(i in sources.held_by(each) for each in others)]
    if forms.constraints or not wanted:
        return None
    compiler = LaneCompiler(forms.space.mesh, sources, forms.form_compiler_options)
    integrals, size = integrals_of(forms.L), problem.length
    blocks = [
        compiler.dofs(space).moved(np.arange(size)[places])
        for space, places in zip(forms.spaces, problem.places)
    ]
    chosen: set[int] = set()
    slopes: list[ufl.Integral] = []
    for index in wanted:
        if index in _in_conditions(integrals, sources):
            continue
        directions = {}
        for each in (x for integral in integrals for x in terminals(integral)):
            if sources.find(each) == index and each not in directions:
                space, dofs = compiler.space_of(each)
                directions[each] = ufl.Argument(space, 1, len(blocks))
                blocks.append(dofs)
        # A component of a Function is a view, in which UFL may differentiate as in the whole.
        is_whole = not any(_is_component(each) for each in directions)
        found = derivative(integrals, directions) if is_whole else []
        if is_whole and not _held_by(found, sources) & {index, *chosen}:
            chosen.add(index)
            slopes += found
    if not chosen:
        return None
    width = sources.starts[-1]
    links = sparse.csr_array((size, width), dtype=bool)
    for rows, columns in compiler.couplings(slopes, blocks):
        links += incidence(rows, size).T @ incidence(columns, width)
    links = sparse.csr_array(links)
    links.sort_indices()
    keys = np.repeat(np.arange(size), np.diff(links.indptr)) * width + links.indices
    form = compiler.compile(
        slopes, len(keys), blocks, lambda i, j: np.searchsorted(keys, i * np.int64(width) + j)
    )
    parts, reads = ([*map(sources.part, sorted(x))] for x in (chosen, _held_by(slopes, sources)))
    held = [x for each in integrals for x in terminals(each) if sources.find(x) in chosen]
    zeros = {each: ufl.zero(each.ufl_shape) for each in held}
    is_all = forms.loads is None and not rewritten(integrals, lambda x: ufl.replace(x, zeros))
    return LoadMatrix(links, form, parts, reads, is_all)


def _held_by(integrals: Integrals, sources: Sources) -> set[int]:
    return set().union(*map(sources.held_by, integrals))


def _in_conditions(integrals: Integrals, sources: Sources) -> set[int]:
    """Return the sources that a condition tests. A jump there has no derivative to show it."""
    tests = [x for each in integrals for x in extract_type(each, ufl.classes.Condition)]
    return _held_by(tests, sources)


def _is_component(terminal: object) -> bool:
    return isinstance(terminal, fem.Function) and bool(terminal.function_space.component())
