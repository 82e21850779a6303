"""Compiles any integrals into a `LaneForm`, and differentiates them.

Integrals come *pinned*: each has its quadrature rule written in, so that its parts, its action and
its derivatives are exactly those of what DOLFINx assembles.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives, extract_type

from rfem_dolfinx.assembly.entries import Slots
from rfem_dolfinx.assembly.lane_form import Dofs, Kernel, LaneForm, Library, Terminal, written_by
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.blocks import blocks_of
from rfem_dolfinx.forms.compat import geometry_of, values_of
from rfem_dolfinx.forms.lane_code import lane_code
from rfem_dolfinx.forms.naming import quote, terminals
from rfem_dolfinx.forms.quadrature import pinned_integrals
from rfem_dolfinx.forms.spaces import transformation, unrolled_dofs
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.kernels import native

type Integrals = Sequence[ufl.Integral]

# Entries whose slots are found at once, which bounds the memory of that search.
_ENTRIES_AT_ONCE = 2**20
# A dof transformation's entries are of order 1. One below this is a rounded zero.
_ROUNDED_ZERO = 1e-14
# The libraries that this process has loaded, by their form's signature and options.
_libraries: dict[str, Library | None] = {}


def integrals_of(form: Any) -> list[ufl.Integral]:
    """Return a form's pinned integrals. Each has one block's test and trial functions."""
    if not isinstance(form, ufl.Form) or form.empty():
        return []
    return [each for block in blocks_of(form) for each in pinned_integrals(block)]


def rewritten(integrals: Integrals, change: Callable[[Any], Any]) -> list[ufl.Integral]:
    """Return the integrals of ``change(integrand)``, but for those that are zero."""
    changed = [each.reconstruct(integrand=change(each.integrand())) for each in integrals]
    return [each for each in changed if not isinstance(each.integrand(), ufl.classes.Zero)]


def acted(integrals: Integrals, number: int, functions: Sequence[Any]) -> list[ufl.Integral]:
    """Put functions, one for each block, in place of the test (0) or the trial (1) functions."""

    def act(integrand: Any) -> Any:
        found = [each for each in extract_type(integrand, ufl.Argument) if each.number() == number]
        return ufl.replace(integrand, {each: functions[each.part() or 0] for each in found})

    return rewritten(integrals, act)


def derivative(integrals: Integrals, directions: Mapping[Any, Any]) -> list[ufl.Integral]:
    """Differentiate in some Functions and Constants, each along an argument or a function.

    A direction lies in its terminal's `LaneCompiler.space_of`.
    """
    found = []
    for integral in integrals:
        two_sided = integral.integral_type() == "interior_facet"
        for terminal in filter(directions.__contains__, terminals(integral)):
            integrand, along = integral.integrand(), directions[terminal]
            if isinstance(terminal, ufl.Constant):  # UFL differentiates in variables only.
                variable = ufl.variable(terminal)
                slope = ufl.diff(ufl.replace(integrand, {terminal: variable}), variable)
                change = ufl.inner(slope, along("+") if two_sided else along)
            else:
                change = ufl.derivative(integrand, terminal, along)
            found.append(integral.reconstruct(integrand=change))
    return rewritten(found, expand_derivatives)


class LaneCompiler:
    """Compiles integrals on one mesh. Input 0 of each result is the queries' data.

    Its methods are collective the first time that they meet a kind of entity or an element.
    """

    def __init__(self, domain: Any, sources: Sources, options: dict[str, Any] | None) -> None:
        self._mesh, self._sources, self._options = domain, sources, dict(options or {})
        self._terminals: dict[Any, Terminal] = {}
        self._dofs: list[tuple[Any, Dofs]] = []
        self._entities: dict[Any, tuple[Any, np.ndarray]] = {}

    def function(self, space: Any, source: int, dofs: Dofs) -> ufl.Coefficient:
        """Return a symbol for a function whose dofs are in the rows of another input."""
        symbol = ufl.Coefficient(space)
        self._terminals[symbol] = Terminal(source, 0, dofs)
        return symbol

    def constant(self, shape: tuple[int, ...], source: int) -> ufl.Constant:
        """Return a symbol for a constant whose entries are the rows of another input."""
        symbol = ufl.Constant(self._mesh.ufl_domain(), shape)
        self._terminals[symbol] = Terminal(source)
        return symbol

    def space_of(self, terminal: Any) -> tuple[Any, Dofs]:
        """Return the space of changes to a part of the data, and its dofs in a row of data."""
        start = self._terminal(terminal).start
        if isinstance(terminal, fem.Function):
            dofs = self.dofs(terminal.function_space)
            return terminal.function_space, Dofs(start + dofs.table, dofs.transformations)
        shape, cells = terminal.ufl_shape, len(geometry_of(self._mesh)[0])
        element = basix.ufl.element("DG", self._mesh.basix_cell(), 0, shape=shape or None)
        places = np.arange(start, start + element.dim, dtype=np.int32)
        return ufl.FunctionSpace(self._mesh.ufl_domain(), element), Dofs(
            np.tile(places, (cells, 1))
        )

    def dofs(self, space: fem.FunctionSpace) -> Dofs:
        """Return a space's dofs in ``Function.x.array``."""
        for known, dofs in self._dofs:
            if known == space:
                return dofs
        self._dofs.append((space, Dofs(unrolled_dofs(space), _transformations(space))))
        return self._dofs[-1][1]

    def entities(self, integral: ufl.Integral) -> np.ndarray:
        """Return the owned entities of an integral, as ``form_loop.h`` takes them."""
        kind = integral.integral_type()
        tag = integral.subdomain_id()
        data = integral.subdomain_data()
        key = kind, tag, None if tag == "everywhere" else id(data)
        if key not in self._entities:
            self._entities[key] = data, _entities(self._mesh, kind, tag, data)
        return self._entities[key][1]

    def compile(
        self,
        integrals: Integrals,
        size: int = 1,
        blocks: Sequence[Dofs] = (),
        slots: Slots | None = None,
    ) -> LaneForm:
        """Compile a functional, a vector or a matrix.

        Args:
            integrals: Pinned ones.
            size: The length of the result.
            blocks: The dofs of the test and trial functions, by their part.
            slots: For a matrix: takes rows and columns, and returns their places, or -1 to skip.
        """
        kernels, (nodes, _) = [], geometry_of(self._mesh)
        for piece in self._pieces(integrals):
            spaces, form = [blocks[part] for part in piece.parts], piece.form
            arrays = piece.entities, nodes, self._mesh.geometry.x, piece.slots(spaces, slots)
            read = [self._terminal(each) for each in (*form.coefficients(), *form.constants())]
            on_cells = form.integrals()[0].integral_type() == "cell"
            kernels.append(Kernel(piece.library, arrays, spaces, read, on_cells))
        return LaneForm(tuple(kernels), size)

    def couplings(self, integrals: Integrals, blocks: Sequence[Dofs]) -> Iterator[list[np.ndarray]]:
        """Yield pairs of arrays, with a row for each entity: dofs, and those they are coupled to.

        Blocks that are zero for all data are left out, such as the pressures' in Stokes' equations.
        """
        for piece in self._pieces(integrals):
            rows, columns = (blocks[part].on(piece.entities) for part in piece.parts)
            written = np.zeros((rows.shape[1], columns.shape[1]), dtype=bool)
            written.flat[written_by(piece.library)] = True
            for kept in np.unique(written, axis=0):
                yield [rows[:, (written == kept).all(axis=1)], columns[:, kept]]

    def _pieces(self, integrals: Integrals) -> Iterator["_Piece"]:
        merged: dict[Any, list[ufl.Integral]] = {}
        for each in integrals:
            rule = repr({name: np.asarray(x).tolist() for name, x in each.metadata().items()})
            parts = tuple(x.part() or 0 for x in _arguments(each))
            merged.setdefault((id(self.entities(each)), rule, parts), []).append(each)
        for (_, rule, parts), (first, *others) in merged.items():
            integrand = sum((each.integrand() for each in others), first.integrand())
            plain = {
                x: ufl.Argument(x.ufl_function_space(), n) for n, x in enumerate(_arguments(first))
            }
            measure = ufl.Measure(
                first.integral_type(), self._mesh, metadata=dict(first.metadata())
            )
            form = ufl.replace(integrand, plain) * measure
            if (library := _library(form, rule, self._options)) is not None:
                yield _Piece(form, library, self.entities(first), parts)

    def _terminal(self, thing: Any) -> Terminal:
        if thing not in self._terminals:
            dofs = self.dofs(thing.function_space) if isinstance(thing, fem.Function) else None
            if (index := self._sources.find(thing)) is None:
                self._terminals[thing] = Terminal(values_of(thing), 0, dofs)
            else:
                self._terminals[thing] = Terminal(0, self._sources.starts[index], dofs)
        return self._terminals[thing]


@dataclass(frozen=True)
class _Piece:
    """The integrals that share entities, a rule, and the blocks of their arguments."""

    form: ufl.Form
    library: Library
    entities: np.ndarray
    parts: tuple[int, ...]

    def slots(self, spaces: Sequence[Dofs], slots: Slots | None) -> np.ndarray:
        dofs, written = [each.on(self.entities) for each in spaces], written_by(self.library)
        places = np.zeros((len(self.entities), len(written)), dtype=np.int32)
        if len(dofs) == 1:
            places[:] = dofs[0][:, written]
        elif dofs:
            assert slots is not None
            (i, j), step = divmod(written, dofs[1].shape[1]), 1 + _ENTRIES_AT_ONCE // len(written)
            for first in range(0, len(places), step):
                part = slice(first, first + step)
                places[part] = slots(dofs[0][part, i], dofs[1][part, j])
        return places


def _arguments(integral: ufl.Integral) -> list[ufl.Argument]:
    return sorted(extract_type(integral, ufl.Argument), key=ufl.Argument.number)


def _library(form: ufl.Form, rule: str, options: dict[str, Any]) -> Library | None:
    if form.empty():
        return None
    if (key := repr((form.signature(), rule, options))) not in _libraries:
        try:
            code = lane_code(form, options)
        except (RuntimeError, ValueError, TypeError) as error:
            term = quote(form)
            raise UnsupportedFormError(f"FFCx cannot compile the term {term}: {error}") from error
        _libraries[key] = code and cache(lambda cells: native.compiled("form", code(cells)))
    return _libraries[key]


def _entities(domain: Any, kind: str, tag: Any, data: Any) -> np.ndarray:
    topology, integral_type = domain.topology, fem.IntegralType[kind]
    top = topology.dim
    dimension = {"cell": top, "vertex": 0, "ridge": top - 2}.get(kind, top - 1)
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, top)
    topology.create_connectivity(top, dimension)
    sides = 1 + (kind == "interior_facet")
    if sides == 2:
        topology.create_entity_permutations()
        shared = topology.interprocess_facets()
        cells = np.diff(topology.connectivity(dimension, top).offsets)
        if domain.comm.allreduce(int((cells[shared] < 2).sum())):
            raise ValueError(
                "on several ranks, an integral over interior facets needs ghost cells: make the "
                "mesh with ghost_mode=GhostMode.shared_facet"
            )
    if tag != "everywhere":
        lists = fem.forms.get_integration_domains(integral_type, data, [tag])
        found = next((each for name, each in lists if name == tag), np.empty(0))
    else:
        every = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
        if kind == "exterior_facet":
            every = mesh.exterior_facet_indices(topology)
        found = fem.compute_integration_domains(integral_type, topology, every)
    known = np.reshape(found, (-1, sides, 1 + (kind != "cell")))
    entities = np.zeros((len(known), sides, 3), dtype=np.int32)
    entities[:, :, : known.shape[2]] = known
    if sides == 2:
        facets = domain.ufl_cell().num_facets
        places = entities[:, :, 0] * facets + entities[:, :, 1]
        entities[:, :, 2] = topology.get_facet_permutations().ravel()[places]
    return entities


def _transformations(space: fem.FunctionSpace) -> tuple[np.ndarray, ...]:
    """Return the transformation less the identity, sparse, for each orientation of a cell."""
    if not space.element.needs_dof_transformations:
        return ()
    topology = space.mesh.topology
    topology.create_entity_permutations()
    ways, kinds = np.unique(topology.get_cell_permutation_info(), return_inverse=True)
    pairs, factors = [np.empty((2, 0), dtype=int)], [np.empty(0)]
    for way in ways:
        matrix = transformation(space.ufl_element(), int(way))
        matrix -= np.eye(len(matrix))
        kept = np.abs(matrix) > _ROUNDED_ZERO
        pairs.append(np.array(np.nonzero(kept)))
        factors.append(matrix[kept])
    indices = kinds, np.cumsum([len(each) for each in factors]), *np.hstack(pairs)
    return *(each.astype(np.int32) for each in indices), np.concatenate(factors)
