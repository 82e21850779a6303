"""Where the coefficient and the parameters stand in a query's row of data."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.discrete.fields import FieldReader
from rfem_dolfinx.discrete.parameters import ParameterSpace, Variable
from rfem_dolfinx.forms.compat import storage_of, stored_at, values_of
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.naming import has_name, terminals
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.parallel.comm import Ranks


def parts_of(coefficient: Any) -> tuple[Any, ...]:
    """Return the one Function, or the Constants, that make up a coefficient."""
    if coefficient is None:
        return ()
    return tuple(coefficient) if isinstance(coefficient, list | tuple) else (coefficient,)


class Sources:
    """The Functions and Constants that change. Anything that shares one's storage is that one.

    Attributes:
        objects: The coefficient's parts, then the parameters.
        names: What a message calls each.
        starts: Where each one's values start in a row of data, and then the row's length.
        coefficients: How many of them are the coefficient's.
        length: How many entries of a row are the coefficient's.
        constants: The places of all the Constants' entries.
    """

    def __init__(self, coefficient: Any, parameters: Any) -> None:
        parts = parts_of(coefficient)
        self.objects = (*parts, *parameters)
        self.names = ["p"] if len(parts) == 1 else [f"p[{i}]" for i in range(len(parts))]
        self.names += [f"parameters[{i}]" for i in range(len(parameters))]
        self.starts = [0, *np.cumsum([values_of(each).size for each in self.objects]).tolist()]
        self.coefficients = len(parts)
        self.length = self.starts[len(parts)]
        self.constants = tuple(
            place
            for index, each in enumerate(self.objects)
            if isinstance(each, fem.Constant)
            for place in range(self.starts[index], self.starts[index + 1])
        )
        self._storage = [storage_of(each) for each in self.objects]

    def find(self, thing: Any) -> int | None:
        """Return the index of the object whose numbers a Function or a Constant holds, if any."""
        storage = storage_of(thing)
        return next((i for i, each in enumerate(self._storage) if each is storage), None)

    def held_by(self, expression: Any) -> set[int]:
        """Return the indices of those that an expression, an integral or a form holds."""
        return {i for i in map(self.find, terminals(expression)) if i is not None}

    def present(self) -> np.ndarray:
        """Return the row of their present values."""
        return np.concatenate([np.empty(0), *map(values_of, self.objects)])

    @cached_property
    def views(self) -> list[tuple[slice, np.ndarray]]:
        """Each one's part of a row, and a live view of its values."""
        return [(self.part(index), values_of(each)) for index, each in enumerate(self.objects)]

    def part(self, index: int) -> slice:
        """Return where one object's values stand in a row."""
        return slice(self.starts[index], self.starts[index + 1])


class StandIns:
    """Copies of the objects that change, so that forms can be assembled at other values.

    Attributes:
        row: Their values. Functions take their ghosts from the owners, and Constants from rank 0.
    """

    def __init__(self, sources: Sources, row: np.ndarray, mesh: Any) -> None:
        """Make copies that hold a row of data. Collective."""
        self._sources = sources
        self._copies = []
        for index, each in enumerate(sources.objects):
            values = row[sources.part(index)]
            if isinstance(each, fem.Constant):
                copy = fem.Constant(mesh, mesh.comm.bcast(values).reshape(each.ufl_shape))
            else:
                copy = fem.Function(each.function_space)
                copy.x.array[:] = values
                copy.x.scatter_forward()
            self._copies.append(copy)
        self.row = np.concatenate([np.empty(0), *map(values_of, self._copies)])

    def put_in(self, form: ufl.Form) -> ufl.Form:
        """Return a form that holds the copies."""
        swaps = {}
        for each in terminals(form):
            if (index := self._sources.find(each)) is not None:
                copy = self._copies[index]
                is_view = isinstance(each, fem.Function)
                swaps[each] = fem.Function(each.function_space, copy.x) if is_view else copy
        return ufl.replace(form, swaps)


def unit_of(source: Any, length: int) -> np.ndarray:
    """Return what stands for 1 in a Function or a Constant: the identity, if it is a tensor."""
    shape = getattr(source, "ufl_shape", ())
    if len(shape) != 2:
        return np.ones(length)
    if not hasattr(source, "function_space"):
        return np.eye(*shape).ravel()
    space = source.function_space
    identity = np.zeros(space.dofmap.index_map_bs)
    places = [stored_at(space, (i, i)) for i in range(min(shape))]
    if max(places) >= len(identity):  # Its dofs are not the tensor's entries.
        return np.ones(length)
    identity[places] = 1.0
    return np.resize(identity, length)


def parameter_space(
    sources: Sources,
    coefficient: Any,
    components: int,
    ranks: Ranks,
    guard: Callable[[], None] | None,
) -> ParameterSpace:
    """Return the readers of the coefficient and of the parameters. Collective.

    ``components`` is that of `Cells`, or 0 if the coefficient's ghosts are read.
    """
    first = _variable("the coefficient", coefficient, components, ranks, guard)
    others = []
    for index in range(sources.coefficients, len(sources.objects)):
        each = sources.objects[index]
        name = sources.names[index] + (f" ('{each.name}')" if has_name(each) else "")
        others.append(_variable(name, each, 0, ranks, None))
    return ParameterSpace(first, tuple(others))


def _variable(
    name: str, source: Any, components: int, ranks: Ranks, guard: Callable[[], None] | None
) -> Variable:
    """Describe one variable. ``components`` is 0 unless its weights read no ghosts."""
    if isinstance(source, fem.Function):
        space = source.function_space
        size = components or space.dofmap.index_map_bs
        reader = FieldReader(*lengths(space), size, ranks, space, guard)
        update = Halo(space).update_ghosts if ranks.size > 1 and not components else None
        view = values_of(source)
        return Variable(name, reader, lambda: view, update, source)
    views = [values_of(each) for each in parts_of(source)] or [np.empty(0)]
    size = sum(map(len, views))
    shape = source.ufl_shape if isinstance(source, fem.Constant) else (size,)
    reader = FieldReader(size, size, max(size, 1), ranks, None, guard, shape)
    return Variable(name, reader, lambda: np.concatenate(views), None, source)
