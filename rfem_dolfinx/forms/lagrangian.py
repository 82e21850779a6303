"""The one function whose derivatives give all the others, differentiated by UFL.

For a load with the state u and the adjoint z, and for weights w, it is
``w @ outputs(u) + z @ (b - A u)``, or with a residual ``w @ outputs(u) - z @ F(u)``. Each integral
keeps the rule of the user's form, so the derivatives are those of the discrete answer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from rfem_dolfinx.assembly.lane_form import Dofs, LaneForm
from rfem_dolfinx.assembly.point import Point, Role
from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.forms.compat import storage_of
from rfem_dolfinx.forms.compiling import with_constants
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.lane_compiler import (
    Integrals,
    LaneCompiler,
    acted,
    derivative,
    integrals_of,
    rewritten,
)
from rfem_dolfinx.forms.naming import terminals
from rfem_dolfinx.forms.validate import is_functional
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.linalg import workers
from rfem_dolfinx.options import PointSources, PointValues
from rfem_dolfinx.parallel.comm import Ranks

# What a derivative is taken in. A range holds the indices of some of the `Sources`.
type Variable = Literal["state", "adjoint"] | range


@dataclass(frozen=True, eq=False)
class Term:
    """One of the user's forms, with functions in place of its arguments.

    Attributes:
        role: Its part in the Lagrangian.
        index: Which of the loads, or of the outputs, it is.
        name: What a message calls it.
        form: What the user wrote.
    """

    role: Role
    index: int
    name: str
    form: ufl.Form


class Lagrangian:
    """Compiles each derivative when it is first needed. Every method is collective.

    Results are this rank's part, and know nothing of boundary conditions or constraints. Loads and
    linear outputs that hold no data are left out: only their vectors count, which `Systems` have.

    Attributes:
        functionals: The outputs that are forms without arguments.
    """

    def __init__(
        self, forms: Forms, sources: Sources, places: Sequence[Any], size: int, ranks: Ranks
    ) -> None:
        """``places`` tells where each space has its dofs in a row of length ``size``."""
        self._forms, self._sources, self._size, self._ranks = forms, sources, size, ranks
        self._places = [np.arange(size)[each] for each in places]
        self._compiler = LaneCompiler(forms.space.mesh, sources, forms.form_compiler_options)
        self._symbols: dict[str, dict[Any, tuple[Any, Dofs]]] = {"state": {}, "adjoint": {}}
        self._made: dict[tuple[Any, ...], ufl.Coefficient] = {}
        self._integrals: dict[Term, Integrals] = {}
        self._compiled: dict[tuple[Any, ...], Any] = {}
        outputs = self._listed("output", forms.outputs)
        self.functionals = tuple(each for each in outputs if is_functional(each.form))

    def value(self, term: Term, point: Point) -> np.ndarray:
        """Return one term by itself, with the point's two axes."""
        return point.assemble(self._vector(term, None), self._ranks)[:, :, 0]

    def tangent(self, term: Term, point: Point) -> np.ndarray:
        """Return one term's derivative in the state, with the point's two axes and the dofs'."""
        return point.assemble(self._vector(term, "state"), self._ranks)

    def slopes(self, point: Point, variable: Variable, roles: Sequence[Role] = ()) -> np.ndarray:
        """Differentiate the terms of some ``roles``, or all. The point's two axes come first."""
        result = np.zeros((*point.shape, self._length(variable)))
        for term in self._terms:
            if term.role in (roles or [term.role]):
                if (shares := point.shares(term.role, term.index)).any():
                    point.add(self._vector(term, variable), shares, result, self._ranks)
        return result

    def output_slopes(self, point: Point, variable: range) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each output that holds some data, and its own derivative in them."""
        for term in self._terms:
            if term.role == "output" and (form := self._vector(term, variable)):
                yield term.index, point.assemble(form, self._ranks)

    def matrices(self, point: Point, first: Variable, second: Variable) -> list[sparse.csr_array]:
        """Return a second derivative, with a row for each entry of ``first``, for each lane."""
        terms = [each for each in self._terms if point.shares(each.role, each.index).any()]
        if (key := (first, second, *terms)) not in self._compiled:
            self._compiled[key] = self._compile_matrix(terms, first, second)
        forms, columns, starts = self._compiled[key]
        size = 8 * point.shape[1] * int(self._ranks.max(len(columns)))
        if size > workers.MEMORY_LIMIT:
            raise TooLargeError(
                f"the derivative of the matrix for {point.shape[1]} loads would take "
                f"{size / 2**30:.1f} GiB, and the limit is {workers.MEMORY_LIMIT / 2**30:g} GiB on "
                "a rank: split the loads among several problems"
            )
        values = np.zeros((*point.shape, len(columns)))
        for term, form in zip(terms, forms):
            point.add(form, point.shares(term.role, term.index), values, self._ranks)
        shape = self._length(first), self._length(second)
        return [sparse.csr_array((each, columns, starts), shape) for each in values[0]]

    @cached_property
    def _terms(self) -> list[Term]:
        forms = self._forms
        found = [Term("residual", 0, "a", forms.a if forms.F is None else forms.F)]
        others = [*self._listed("load", forms.loads or ()), *self._listed("output", forms.outputs)]
        if forms.F is None and isinstance(forms.L, ufl.Form):
            others.append(Term("common", 0, "L", forms.L))
        linear = [each for each in others if not is_functional(each.form)]
        return [*found, *(x for x in linear if self._sources.held_by(x.form)), *self.functionals]

    def _listed(self, role: Role, items: Sequence[Any]) -> Iterator[Term]:
        """Yield the forms among the loads or the outputs."""
        count, width = 0, sum(each.value_size for each in self._forms.spaces)
        on_a_line = self._forms.space.mesh.geometry.dim == 1
        for place, item in enumerate(items):
            if isinstance(item, ufl.Form) and not item.empty():
                yield Term(role, count, f"{role}s[{place}]", item)
            if isinstance(item, PointSources | PointValues):
                points = item.points[..., None] if on_a_line else item.points
                count += len(np.atleast_2d(points)) * (width if role == "output" else 1)
            else:
                count += 1

    def _vector(self, term: Term, variable: Variable | None) -> LaneForm:
        if (term, variable) not in self._compiled:
            variables = [] if variable is None else [variable]
            integrals, blocks = self._differentiated(term, *variables)
            size = 1 if variable is None else self._length(variable)
            self._compiled[term, variable] = self._compiler.compile(integrals, size, blocks)
        return self._compiled[term, variable]  # type: ignore[no-any-return]

    def _compile_matrix(
        self, terms: Sequence[Term], first: Variable, second: Variable
    ) -> tuple[list[LaneForm], np.ndarray, np.ndarray]:
        """Return each term's values on one pattern, and that pattern's columns and row starts."""
        parts, width = [self._differentiated(x, first, second) for x in terms], self._length(second)

        def key(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return np.asarray(rows.astype(np.int64) * width + columns)

        pairs = [each for part in parts for each in self._compiler.couplings(*part)]
        found = [key(rows[:, :, None], columns[:, None]).ravel() for rows, columns in pairs]
        keys = np.sort(np.concatenate([np.empty(0, np.int64), *found]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        forms = [
            self._compiler.compile(x, len(keys), blocks, lambda i, j: keys.searchsorted(key(i, j)))
            for x, blocks in parts
        ]
        starts = keys.searchsorted(width * np.arange(self._length(first) + 1))
        return forms, (keys % max(width, 1)).astype(np.int32), starts.astype(np.int32)

    def _differentiated(self, term: Term, *variables: Variable) -> tuple[Integrals, list[Dofs]]:
        """Return a term's derivative, an argument to each variable, and the arguments' blocks."""
        integrals = self._scalar(term)
        blocks: list[Dofs] = []
        for number, variable in enumerate(variables):
            along = {}
            for each in dict.fromkeys(x for integral in integrals for x in terminals(integral)):
                if found := self._space_of(each, variable):
                    along[each] = ufl.Argument(found[0], number, len(blocks))
                    blocks.append(found[1])
            integrals = derivative(integrals, along)
        return integrals, blocks

    def _space_of(self, terminal: Any, variable: Variable) -> tuple[Any, Dofs] | None:
        """Return the space and the dofs of a terminal's changes, if it is part of a variable."""
        if not isinstance(variable, range):
            return self._symbols[variable].get(terminal)
        is_data = isinstance(terminal, fem.Function | fem.Constant)
        if not (is_data and self._sources.find(terminal) in variable):
            return None
        space, dofs = self._compiler.space_of(terminal)
        return space, Dofs(dofs.table - self._sources.starts[variable.start], dofs.transformations)

    def _scalar(self, term: Term) -> Integrals:
        """Return a term's integrals, in the symbols of the state and the adjoint."""
        if term not in self._integrals:
            integrals, domain = integrals_of(term.form), self._forms.space.mesh
            if is_functional(term.form) or term.form is self._forms.F:
                integrals = rewritten(integrals, self._in_states)
            if term.role in ("load", "output"):  # Those that differ in numbers share their code.
                integrals = rewritten(integrals, lambda each: with_constants(each, domain))
            states, adjoints = self._functions
            integrals = acted(integrals, 0, states if term.role == "output" else adjoints)
            self._integrals[term] = acted(integrals, 1, states)
        return self._integrals[term]

    def _in_states(self, integrand: Any) -> Any:
        swaps = {}
        for each in terminals(integrand):
            for part, unknown in enumerate(self._forms.unknowns):
                if storage_of(each) is storage_of(unknown):  # It may be a view of a component.
                    swaps[each] = self._symbol("state", each.function_space, part)
        return ufl.replace(integrand, swaps)

    @cached_property
    def _functions(self) -> list[list[ufl.Coefficient]]:
        """The state's symbol in each block, and the adjoint's."""
        spaces = list(enumerate(self._forms.spaces))
        return [[self._symbol(name, V, part) for part, V in spaces] for name in self._symbols]

    def _symbol(self, name: str, space: Any, part: int) -> ufl.Coefficient:
        if (key := (name, part, tuple(space.component()))) not in self._made:
            dofs = self._compiler.dofs(space).moved(self._places[part])
            self._made[key] = self._compiler.function(space, 1 + (name == "adjoint"), dofs)
            self._symbols[name][self._made[key]] = space, dofs
        return self._made[key]

    def _length(self, variable: Variable) -> int:
        if not isinstance(variable, range):
            return self._size
        return int(self._sources.starts[variable.stop] - self._sources.starts[variable.start])
